"""A study's result as a report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortigrasp.errors import listing
from cortigrasp.features.ica import EYE_CORRELATION, Cleaning
from cortigrasp.report.classification import report_classification
from cortigrasp.report.continuous import report_continuous
from cortigrasp.report.maps import ElectrodeLayout, draw_map_rows, layout_in
from cortigrasp.report.movements import report_movements
from cortigrasp.report.onset import report_onset
from cortigrasp.report.page import (
    BASELINE,
    DECODED,
    MEASURED,
    Plot,
    Report,
    Section,
    Table,
    TaskReport,
    panels,
)
from cortigrasp.report.scores import (
    conclude,
    held_out_sections,
    in_use_sections,
    learning_sections,
    with_frozen,
)
from cortigrasp.report.steps import inputs_in_words, leaks_in_words
from cortigrasp.tasks.findings import Findings
from cortigrasp.training.plan import LossCurve

_FINAL = ("final",)
_OF_A_FOLD = {"train/loss": ("training", DECODED, ".-"), "val/loss": ("validation", BASELINE, ".-")}
_OF_THE_SAVED = {
    "train/loss": ("training of the saved decoder", MEASURED, ".-"),
    "val/loss": ("its validation", MEASURED, ".:"),
}
_TASKS: dict[str, Callable[[Findings], TaskReport]] = {
    "continuous": report_continuous,
    "classification": report_classification,
    "movements": report_movements,
    "onset": report_onset,
}


def pooling_caution(result: Findings) -> list[str]:
    """Warn where the folds mix sessions or subjects, and the score is therefore not that of a new one."""
    counts = result.metrics["recordings"]
    held_out = result.held_out["by"] if result.held_out else "block"
    if result.has_test_set or held_out == "subject":
        return []
    if counts["subjects"] > 1:
        level = "subject"
    elif counts["sessions"] > 1 and held_out != "session":
        level = "session"
    elif counts["files"] > 1 and held_out == "block" and not counts["sessions"]:
        level = "file"
    else:
        return []
    return [
        f"{counts[f'{level}s']} {level}s were pooled, and the folds did not hold them out whole. The scores "
        f"show how well the decoder does on more data of the {level}s that it was fitted on. They do not "
        f"show how it would do on a new {level}, which is usually worse: cv.by={level} measures that."
    ]


def drift_sections(result: Findings) -> list[Section]:
    """Show the channels that moved most, and those that were lost, where a run looked at either."""
    moved = result.metrics.get("moved_channels")
    if not moved:
        return []
    if result.has_test_set:
        compared = "Each test file is compared with the training data."
    elif result.metrics["recordings"]["files"] > 1:
        compared = "Each later file is compared with the first."
    else:
        compared = "The last third of the recording is compared with the first third."
    text = [compared]
    for file, channels in result.metrics.get("absent_channels", {}).items():
        text.append(f"Dead or missing in {file}, and gone without: {listing(channels)}.")
    columns = {
        "channel": [drift["channel"] for drift in moved],
        "file": [drift["file"] for drift in moved],
        "shift (SDs)": [drift["shift"] for drift in moved],
        "gain": [drift["gain"] for drift in moved],
    }
    caption = "Each channel's most changed feature, before any adaptation. Gain is the ratio of the SDs."
    return [Section("Channels that moved most", text, tables=[Table("moved_channels", caption, columns)])]


def ica_section(cleaning: Cleaning, channels: Sequence[str], layout: ElectrodeLayout | None) -> Section:
    """Show the removed components, and the nearest that were kept."""
    likeliest = np.argsort(-cleaning.eye_correlation).tolist()
    shown = [*cleaning.removed, *(index for index in likeliest if index not in cleaning.removed)]
    shown = shown[: min(len(cleaning.removed) + 3, 8)]
    labels = [f"{index} ({'removed' if index in cleaning.removed else 'kept'})" for index in shown]
    patterns = (cleaning.patterns / np.abs(cleaning.patterns).max(axis=0)).T[None, shown]
    excerpt = cleaning.sources[: round(30 * cleaning.sfreq), shown]

    def sources(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 0.45 * len(shown), left=1.1)
        scaled = excerpt / np.ptp(excerpt, axis=0) - np.arange(len(shown))
        ax.plot(np.arange(len(excerpt)) / cleaning.sfreq, scaled, color=MEASURED, lw=0.6)
        ax.set_yticks(-np.arange(len(shown)), labels)
        ax.set_xlabel("seconds")

    text = [
        f"{len(cleaning.removed)} of {cleaning.patterns.shape[1]} components were removed. Unless "
        f"features.ica_exclude names them, those go that correlate above {EYE_CORRELATION} with "
        f"{' or '.join(cleaning.guides) or 'the eyes'}."
    ]
    plots = [
        Plot(
            "ica_patterns",
            "The components most like the eyes.",
            lambda f: draw_map_rows(f, patterns, ["pattern"], labels, channels, layout),
            shows=(patterns, labels, channels, layout),
        ),
        Plot(
            "ica_sources",
            "Their time courses, over the first of the pieces that ICA was fitted on.",
            sources,
            shows=(excerpt, labels, cleaning.sfreq),
        ),
    ]
    columns = {
        "component": np.arange(len(likeliest)),
        "eye_correlation": cleaning.eye_correlation,
        "removed": [int(index in cleaning.removed) for index in range(len(likeliest))],
    }
    return Section("Eye components", text, plots=plots, tables=[Table("ica", "", columns)])


def loss_sections(result: Findings) -> list[Section]:
    """Return one section where the run has trained networks, else none."""
    curves = [curve for curve in result.losses if curve.epochs]
    if not curves:
        return []
    loss = "cross entropy" if result.settings.task.classifies else "mean squared error, standardised"
    caption = "One line a fit. The training loss is of augmented batches, and no loss here is a test score."
    rows = [(curve, epoch) for curve in curves for epoch in curve.epochs]
    columns = {
        "fit": [curve.fit[0] for curve, _ in rows],
        "network": [curve.network for curve, _ in rows],
        "epoch": [int(epoch["epoch"]) for _, epoch in rows],
        **{name: [epoch.get(name, np.nan) for _, epoch in rows] for name in ("train/loss", "val/loss")},
    }
    plot = Plot("losses", caption, lambda figure: _draw(figure, curves, loss))
    return [Section("Training", plots=[plot], tables=[Table("losses", "", columns)])]


def _draw(figure: Figure, curves: Sequence[LossCurve], loss: str) -> None:
    networks = list(dict.fromkeys(curve.network for curve in curves))
    axes = dict(zip(networks, panels(figure, len(networks), 3, 2.3), strict=True))
    lines = {}
    for curve in curves:
        ax, is_final = axes[curve.network], curve.fit == _FINAL
        for name, (label, colour, line) in (_OF_THE_SAVED if is_final else _OF_A_FOLD).items():
            points = [(epoch["epoch"], epoch[name]) for epoch in curve.epochs if name in epoch]
            if points:
                (lines[label],) = ax.plot(*np.transpose(points), line, color=colour, alpha=0.7, markersize=3)
    for network, ax in axes.items():
        ax.set(title=network, xlabel="epoch, from 0")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[networks[0]].set_ylabel(loss)
    figure.legend(lines.values(), lines.keys(), loc="upper left", ncols=4, bbox_to_anchor=(0.06, 1.0))


def make_report(result: Findings, hashes: Mapping[str, str]) -> Report:
    """Word the findings. `hashes` has each input's SHA-256. No figure is drawn yet."""
    settings, chain = result.settings, result.chain
    task = _TASKS[settings.task.kind](result)
    conclusion = conclude(result, task)
    conclusion = replace(conclusion, text=[*conclusion.text, *_cautions(result)])
    first, *others = task.sections
    sections = [
        first,
        *in_use_sections(result),
        *held_out_sections(result),
        *others,
        *learning_sections(result, task.lessons),
    ]
    sections += [*loss_sections(result), *drift_sections(result)]
    if result.cleaning:
        channels = chain.channel_names
        sections.append(ica_section(result.cleaning, channels, layout_in(result.inputs, channels)))
    if not settings.save.figures:
        sections = [replace(section, plots=()) for section in sections]
    steps = [inputs_in_words(result), *chain.front_end.steps, *task.steps]
    sections += [Section("What was done to the data", items=steps), _provenance(result, hashes)]
    source = listing((PurePath(name).name for name in hashes), 1) if hashes else "a simulated recording"
    title = f"cortigrasp · {settings.study} · {source}"
    return Report(title, conclusion, with_frozen(task.summary, result.frozen), sections, steps)


def _cautions(result: Findings) -> list[str]:
    cautions = pooling_caution(result)
    if result.settings.search.part == "ranking":
        cautions.append(
            "This is one trial of a search. The best of many scores is optimistic, so report that of the run "
            "folder best beside this one."
        )
    elif result.settings.search.part:
        cautions.append(
            "A search chose these settings, and none of its trials saw the data that are scored here."
        )
    if result.leaks:
        steps = "; ".join(leaks_in_words(result))
        cautions.append(f"Published protocol, so optimistic. These steps saw test data: {steps}.")
    if not result.chain.causal:
        cautions.append(
            "The filters are zero-phase and see the future. For a decoder that can run live, set "
            "features.causal=true."
        )
    if not result.settings.save.figures:
        cautions.append("The figures were left out (save.figures=false).")
    return cautions


def _provenance(result: Findings, hashes: Mapping[str, str]) -> Section:
    settings = result.settings
    items = [
        f"Protocol {settings.protocol}, seed {settings.seed}, device {result.device}. config.yaml has every "
        "setting.",
        ", ".join(f"{name} {number}" for name, number in result.metrics["versions"].items()),
        *(f"{name}: SHA-256 {digest}" for name, digest in hashes.items()),
    ]
    return Section("Provenance", items=items)
