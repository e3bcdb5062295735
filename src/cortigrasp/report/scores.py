"""What the report says of any task's scores: the verdict, the held-out groups and the learning curve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.report.page import (
    BASELINE,
    DECODED,
    OTHER,
    Conclusion,
    Plot,
    Section,
    Table,
    TaskReport,
    legend,
    name_ticks,
    panels,
)
from cortigrasp.tasks.findings import Findings, Scores, over_outputs

CHANCE_SKIPPED = "Chance was skipped (chance.surrogates=0)."
MEASURE_NAMES = {
    "r": "r",
    "fvaf": "FVAF",
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced",
    "bits": "bits",
    "hit_rate": "hit rate",
    "false_per_minute": "false a minute",
}
_IN_A_SENTENCE = MEASURE_NAMES | {
    "balanced_accuracy": "balanced accuracy",
    "false_per_minute": "false activations a minute",
}
_HEADLINES = {
    "correlated only": "The predictions correlate above chance, "
    "but their error is no better than the baseline's.",
    "not above baseline": "The decoder beats chance but not the baseline.",
    "not tested": "Chance was not tested, so these scores may be accidents.",
    "one class": "The tested trials are all of one class, so chance cannot be tested.",
    "too few trials": "There are too few trials to test against chance.",
}
SOURCE_NAMES = {"eyes": "the eyes", "muscles": "the muscles", "cue": "the response to the cue"}
_HEADLINES |= {
    "too many false": "Onsets were detected, but with far more false activations than the limit.",
    "not throughout": (
        "Most folds are decoded, but over all held-out samples the error is no better than the mean's."
    ),
    "unknown source": (
        "It was not shown to be the brain: nothing was decoded from the cleaned motor channels."
    ),
    **{
        source: f"The source is {words}, not the brain: nothing was clearly decoded without it."
        for source, words in SOURCE_NAMES.items()
    },
}
_FEW_GROUPS = 10


def conclude(findings: Findings, task: TaskReport) -> Conclusion:
    """Put the verdict into words."""
    outcome, text = findings.verdict.outcome, [*task.text, *_sources_in_words(findings)]
    text = [*_mix_ups_in_words(findings), *text]
    if findings.held_out:
        text.append(_spread_in_words(findings.held_out, findings.scores))
    if findings.unsupervised:
        text.append(
            beside_in_words("Without learning in use", findings.unsupervised.overall, findings.scores)
        )
    if findings.frozen:
        text.append(beside_in_words("Without adaptation", findings.frozen.overall, findings.scores))
    tone = (
        "good"
        if findings.verdict.decoded
        else "mixed"
        if outcome in (*_HEADLINES, "rest only") and outcome not in SOURCE_NAMES
        else "none"
    )
    return Conclusion({**_HEADLINES, **task.headlines}.get(outcome, "Nothing was decoded."), tone, text)


def beside_in_words(opening: str, other: Mapping[str, Any], scores: Scores) -> str:
    """Set `other` scores of each output, by measure, beside the run's own."""
    theirs = [f"{_IN_A_SENTENCE[name]} {over_outputs(np.array(other[name])):.2f}" for name in scores.by_fold]
    own = [f"{over_outputs(scores.overall[name]):.2f}" for name in scores.by_fold]
    over = " on average over the targets" if len(scores.outputs) > 1 else ""
    return f"{opening}: {' and '.join(theirs)}{over}, against {' and '.join(own)} here."


def with_frozen(summary: Table, frozen: Scores | None) -> Table:
    """Add the scores without adaptation, before any column of verdicts."""
    if frozen is None:
        return summary
    added = {f"frozen {MEASURE_NAMES[name]}": frozen.overall[name].tolist() for name in frozen.by_fold}
    if "accuracy" in frozen.overall:
        added = {"frozen": added["frozen accuracy"]}
    columns = {name: values for name, values in summary.columns.items() if name != "verdict"}
    return replace(summary, columns=columns | added | dict(summary.columns))


def folds_in_words(findings: Findings, pooled: str) -> str:
    """`pooled` says how the task makes its folds where no group is held out."""
    if start := findings.metrics.get("start"):
        if not start["updated"]:
            return "The saved decoder is scored as it is. Each file of test.path is a fold."
        where = (
            "all of data.path"
            if findings.has_test_set
            else f"all but one of {len(findings.scores.folds)} folds in turn"
        )
        return f"The saved decoder goes on learning from {where}, and is then tested."
    if findings.has_test_set:
        return "The decoder is fitted once, on all of data.path. Each file of test.path is a fold."
    count = len(findings.scores.folds)
    if findings.held_out:
        return f"Each of the {count} {findings.held_out['by']}s is tested once, by a fit on the others."
    return f"{count} folds{pooled}."


def held_out_sections(findings: Findings) -> list[Section]:
    if findings.held_out is None:
        return []
    by, scores, frozen = findings.held_out["by"], findings.scores, findings.frozen
    columns: dict[str, Any] = {by: scores.folds}
    for name, values in scores.by_fold.items():
        series = {
            "": values,
            "baseline ": scores.beside.get(f"baseline_{name}"),
            "frozen ": frozen.by_fold[name] if frozen else None,
        }
        columns |= {
            kind + MEASURE_NAMES[name]: over_outputs(own).tolist()
            for kind, own in series.items()
            if own is not None
        }
    for name in ("trials", "onsets", "p"):
        if name in scores.beside:
            columns[name] = scores.beside[name][:, 0].astype(float if name == "p" else int).tolist()

    def draw(figure: Figure) -> None:
        axes = panels(figure, len(scores.by_fold), 2, 2.0, below=1.0)
        marks = (("", "o", DECODED), ("frozen ", "s", OTHER), ("baseline ", "_", BASELINE))
        for ax, name in zip(axes, scores.by_fold, strict=True):
            for kind, marker, colour in marks:
                if kind + MEASURE_NAMES[name] in columns:
                    shown = np.maximum(columns[kind + MEASURE_NAMES[name]], -1)
                    ax.plot(shown, marker, ms=7, color=colour, label=kind or "decoder")
            ax.set(ylabel=MEASURE_NAMES[name], xlim=(-0.5, len(scores.folds) - 0.5))
            name_ticks(ax, scores.folds)
        legend(figure, axes[0])

    caption = f"Each {by} by itself."
    if len(scores.outputs) > 1:
        caption += " These are means over the targets, and tables/scores_by_fold.csv has each one's."
    if "p" in columns:
        caption += " Its p is not corrected for their number."
    plot = Plot(
        "held_out",
        "A score below -1 is drawn at -1." if "fvaf" in scores.by_fold else f"One marker a {by}.",
        draw,
    )
    return [Section(f"Each held-out {by}", plots=[plot], tables=[Table("held_out", caption, columns)])]


def in_use_sections(findings: Findings) -> list[Section]:
    course = findings.in_use
    if course is None:
        return []
    styles = {"supervised": ("o-", DECODED), "unsupervised": ("s--", OTHER), "frozen": ("^:", BASELINE)}
    unit, measure, names = (
        course["unit"],
        MEASURE_NAMES[course["measure"]],
        [name for name in styles if name in course],
    )

    def draw(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 2.3)
        for name in names:
            ax.plot(
                course["after"],
                np.maximum(course[name], -1),
                styles[name][0],
                color=styles[name][1],
                label=name,
            )
        ax.set(xlabel=f"{unit} of use", ylabel=measure)
        ax.set_xlim(left=0)
        legend(figure, ax)

    text = [
        "Each tested trial or block was predicted first, and learnt from afterwards. Every person and fold "
        "began from the fitted decoder, and that is the one that is saved."
    ]
    plot = Plot("in_use", "Each point is the stretch since the one before, over all people and folds.", draw)
    columns = {unit: course["after"]} | {name: course[name] for name in names}
    return [
        Section("Learning in use", text, plots=[plot], tables=[Table("in_use", f"The {measure}.", columns)])
    ]


def learning_sections(findings: Findings, lessons: str) -> list[Section]:
    curve = findings.learning_curve
    if curve is None:
        return []
    units = [unit for unit in ("minutes", "trials") if unit in curve]
    measures, amounts = [name for name in MEASURE_NAMES if name in curve], curve[units[0]]

    def draw(figure: Figure) -> None:
        axes = panels(figure, len(measures), 2, 2.0)
        for ax, name in zip(axes, measures, strict=True):
            ax.plot(amounts, np.maximum(curve[f"{name}_folds"], -1).T, color=DECODED, alpha=0.25, lw=0.8)
            ax.plot(amounts, np.maximum(curve[name], -1), "o-", color=DECODED, label="held out")
            ax.set(xlabel=f"{units[0]} of training data", ylabel=MEASURE_NAMES[name])
            ax.set_xlim(left=0)
        legend(figure, axes[0])

    text = [f"{lessons} A curve that still rises at its end says that a longer calibration would pay."]
    plot = Plot("learning_curve", "Thin lines are single folds or test files.", draw)
    columns = {unit: curve[unit] for unit in units} | {MEASURE_NAMES[name]: curve[name] for name in measures}
    table = Table(
        "learning_curve",
        "Means over the targets." if len(findings.scores.outputs) > 1 else "The held-out scores.",
        columns,
    )
    return [Section("Learning curve", text, plots=[plot], tables=[table])]


def _spread_in_words(held_out: Mapping[str, Any], scores: Scores) -> str:
    by, names = held_out["by"], scores.folds
    if len(names) == 1:
        return f"The scores are of one {by}, {names[0]}, so they do not show how much others would differ."
    words = f"{len(names)} {by}s were held out, each whole."
    for name in scores.by_fold:
        spread = held_out[name]
        if spread["sd"] is not None:
            words += (
                f" Their {_IN_A_SENTENCE[name]} runs from {spread['min']:.2f} to {spread['max']:.2f} (mean "
                f"{spread['mean']:.2f}, SD {spread['sd']:.2f})."
            )
    if len(names) < _FEW_GROUPS:
        words += f" The p is for these {by}s. So few say little about the next one."
    return words


def _sources_in_words(findings: Findings) -> list[str]:
    """Say what each source gives alone, which could not be checked, and what is left without them."""
    verdict = findings.verdict
    measure = _IN_A_SENTENCE[
        findings.metrics.get("classification", {}).get("measure") or next(iter(findings.scores.by_fold))
    ]
    known = [
        f"{SOURCE_NAMES[name]} {control.score:.2f}" for name, control in verdict.controls.items() if control
    ]
    unknown = [SOURCE_NAMES[name] for name, control in verdict.controls.items() if not control]
    text = []
    if known:
        text.append(f"From other sources alone, {measure} is: {', '.join(known)}.")
    if unknown:
        text.append(
            f"This recording cannot tell what {' or '.join(unknown)} would give: no channel is known to show "
            "that. Record an EOG and a wider cap, or if the electrodes have no names, give "
            "data.channel_names."
        )
    if verdict.cleaned:
        text.append(
            f"On the cleaned channels alone, {measure} is {verdict.cleaned.score:.2f}, against "
            f"{verdict.score:.2f} here."
        )
    explained = [name for name, headline in verdict.headlines.items() if headline.source]
    if explained and len(explained) < len(verdict.headlines):
        text.append(f"Not shown to come from the brain: {listing(explained)}.")
    return text


def _mix_ups_in_words(findings: Findings) -> list[str]:
    found = findings.metrics.get("mix_ups")
    if not found:
        return []
    names, files = (listing(dict.fromkeys(each[key] for each in found), 4) for key in ("target", "file"))
    cause = (
        "another target's output, or the own one with its sign reversed, predicts it far better, so "
        "columns or sensors"
    )
    if findings.settings.task.classifies:
        cause = "they are mostly taken for one another, so labels or electrodes"
    return [f"Check {names} in {files}: {cause} may be swapped. The notices give the details."]
