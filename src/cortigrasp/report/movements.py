"""Whole movements and their spatiotemporal synergies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.evaluation.movements import trial_correlations
from cortigrasp.report.maps import ElectrodeLayout, draw_map_rows, layout_in
from cortigrasp.report.page import (
    DECODED,
    MEASURED,
    OTHER,
    Plot,
    Section,
    Table,
    TaskReport,
    evenly,
    legend,
    name_ticks,
    panels,
    short,
)
from cortigrasp.report.scores import CHANCE_SKIPPED, folds_in_words
from cortigrasp.report.steps import targets_in_words, trials_in_words
from cortigrasp.report.targets import Entries, folds_section, targets_report
from cortigrasp.settings.kinds import MovementSettings
from cortigrasp.tasks.findings import Findings
from cortigrasp.tasks.movements import MovementDetails

_MOST_SYNERGIES, _MOST_JOINTS, _MOST_EXAMPLES, _MOST_COUNTED = 6, 4, 3, 20


def report_movements(result: Findings) -> TaskReport:
    details: MovementDetails = result.details
    settings, entries = result.settings, result.metrics["targets"]
    task = cast(MovementSettings, settings.task)
    n_windows = details.correlation.shape[1]
    chance = CHANCE_SKIPPED
    if settings.chance.surrogates:
        chance = (
            "Chance comes from refitting with each trial given another's movement, so it includes the mean "
            "movement."
        )
    layout = layout_in(result.inputs, details.channels)
    starts = np.arange(n_windows, dtype=np.float64) * task.step
    sections = [
        _examples(details),
        _synergies(details),
        _errors(details),
        folds_section(entries, [chance]),
        _maps(details.correlation, details.weight_norms, starts, details.channels, layout),
    ]
    source = "all trials" if result.leaks else "each fold's training trials"
    counts = ", ".join(map(str, result.metrics["synergies"]["count_folds"]))
    steps = [
        *targets_in_words(settings.targets, details.treatment),
        trials_in_words(result),
        f"Mean power in {n_windows} windows of {task.window:g} s over the {task.duration:g} s from each "
        "onset.",
        f"{folds_in_words(result, ', stratified by object')} Scaling and synergies ({counts} by fold) come "
        f"from {source}; each synergy's penalty is chosen inside the training trials.",
        "The saved decoder is refitted on all training trials. It gives the weights of the movement that "
        f"began {task.duration:g} s before; tables/synergies.csv has the synergies.",
    ]
    report = targets_report(result, "the mean movement", sections, steps)
    return replace(report, text=[*report.text, _both_protocols(entries, settings.published)])


def _both_protocols(entries: Entries, published: bool) -> str:
    def mean(protocol: str, key: str) -> float:
        return float(np.nanmean([entry[protocol][key] for entry in entries.values()]))

    return (
        f"Over the joints, r against the recorded movement is {mean('strict', 'r'):.2f} (mean movement: "
        f"{mean('strict', 'baseline_r'):.2f}). The published score, |r| against the synergies' own "
        f"reconstruction, is {mean('published', 'r'):.2f} (mean movement: "
        f"{mean('published', 'baseline_r'):.2f}). The tables give the {'second' if published else 'first'}."
    )


def _examples(view: MovementDetails) -> Section:
    trials = np.unique(view.labels, return_index=True)[1][:_MOST_EXAMPLES]
    joints = evenly(len(view.joints), _MOST_JOINTS)
    lines = (
        (view.recorded, MEASURED, "recorded"),
        (view.reconstructed, OTHER, "from synergies"),
        (view.decoded, DECODED, "decoded"),
    )

    def draw(figure: Figure) -> None:
        axes = panels(figure, len(trials) * len(joints), len(joints), 1.2, left=0.55, below=0.4)
        for ax, (trial, joint) in zip(
            axes, ((trial, joint) for trial in trials for joint in joints), strict=True
        ):
            for values, colour, label in lines:
                ax.plot(view.time, values[trial, :, joint], color=colour, label=label)
            ax.set_title(f"{short(view.labels[trial], 12)} {short(view.joints[joint], 14)}".strip())
        legend(figure, axes[0])

    caption = "Some objects' first trial, held out and not picked for its score, by seconds from the onset."
    return Section("Recorded, reconstructed and decoded", plots=[Plot("movements", caption, draw)])


def _synergies(view: MovementDetails) -> Section:
    components, explained = view.synergies.components, view.synergies.variance[:_MOST_COUNTED].cumsum()
    counts = np.arange(1, len(explained) + 1)
    error = (1 - explained).clip(0)

    def against_count(figure: Figure) -> None:
        for ax, values, label in zip(
            panels(figure, 2, 2, 1.9),
            (explained, error),
            ("share of the variance", "reconstruction error"),
            strict=True,
        ):
            ax.plot(counts, values, "o-", ms=3, color=DECODED)
            ax.axvline(len(components), color=MEASURED, ls="dashed")
            ax.set(xlabel="synergies", ylabel=label, xticks=counts[::2])

    def shapes(figure: Figure) -> None:
        axes = panels(figure, min(len(components), _MOST_SYNERGIES), 3, 1.9, left=1.0)
        for number, ax in enumerate(axes):
            limit = np.abs(components[number]).max()
            extent = (0, view.time[-1], len(view.joints) - 0.5, -0.5)
            ax.imshow(
                components[number].T,
                "RdBu_r",
                vmin=-limit,
                vmax=limit,
                aspect="auto",
                extent=extent,
                interpolation="nearest",
            )
            ax.set_yticks(range(len(view.joints)), [short(joint, 14) for joint in view.joints], size=7)
            ax.set(title=f"synergy {number + 1}", xlabel="seconds")

    sample, joint = np.indices(components.shape[1:]).reshape(2, -1)
    columns = {
        "time": view.time[sample],
        "joint": np.array(view.joints)[joint],
        "mean": view.synergies.mean.ravel(),
    }
    columns |= {f"synergy_{number + 1}": component.ravel() for number, component in enumerate(components)}
    plots = [
        Plot(
            "synergy_count",
            "The error is the squared residual as a share of the squared movement. The line marks those "
            "kept.",
            against_count,
        ),
        Plot("synergies", "Each synergy over time and joints. Red is positive, blue negative.", shapes),
    ]
    tables = [
        Table("synergies", "", columns),
        Table("synergy_count", "", {"synergies": counts, "variance": explained, "error": error}),
    ]
    text = [
        f"On all trials, {len(components)} synergies hold "
        f"{view.synergies.variance[: len(components)].sum():.0%} of the variance."
    ]
    return Section("Synergies", text, plots=plots, tables=tables)


def _errors(view: MovementDetails) -> Section:
    errors = np.ma.masked_invalid(1 - trial_correlations(view.decoded, view.recorded))
    objects = sorted(set(view.labels))
    by_joint = errors.mean(axis=0).filled(np.nan)
    by_object = [float(errors[np.array(view.labels) == label].mean()) for label in objects]

    def draw(figure: Figure) -> None:
        for ax, names, values in zip(
            panels(figure, 2, 2, 1.8, below=1.0), (view.joints, objects), (by_joint, by_object), strict=True
        ):
            ax.bar(np.arange(len(names)), values, color=DECODED)
            ax.set_ylabel("1 - r")
            name_ticks(ax, names)

    columns = {
        "by": ["joint"] * len(by_joint) + ["object"] * len(objects),
        "name": view.joints + objects,
        "error": [*by_joint, *by_object],
    }
    plot = Plot("errors", "Mean of 1 - r within a held-out trial, decoded against recorded.", draw)
    return Section("Error by joint and by object", plots=[plot], tables=[Table("errors", "", columns)])


def _maps(
    correlation: Array, measure: Array, starts: Array, channels: Sequence[str], layout: ElectrodeLayout | None
) -> Section:
    """`correlation` is (synergies, windows, channels), and `measure` is (synergies, channels)."""
    names = [f"synergy {number + 1}" for number in range(min(len(measure), _MOST_SYNERGIES))]
    windows = [f"from {start:g} s" for start in starts]
    plots = [
        Plot(
            "correlations",
            "Each synergy's weight against each window's power: r over trials.",
            lambda f: draw_map_rows(f, correlation[: len(names)], names, windows, channels, layout),
        ),
        Plot(
            "channel_measure",
            "The norm of each channel's regression weights over the windows.",
            lambda f: draw_map_rows(f, measure[None, : len(names)], ["norm"], names, channels, layout),
        ),
    ]
    table = Table(
        "channel_measure",
        "",
        {"channel": channels, **{f"synergy_{n + 1}": row for n, row in enumerate(measure)}},
    )
    return Section(
        "Synergies on the scalp",
        ["These come from all trials, and are not tested against chance."],
        plots=plots,
        tables=[table],
    )
