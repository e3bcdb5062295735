"""A classifier's time course."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cortigrasp.evaluation import TimeCourse
from cortigrasp.report._page import Plot, Section, Table, TaskReport, Verdict
from cortigrasp.report.figures._layout import ElectrodeLayout, layout_in
from cortigrasp.report.figures._maps import draw_map_rows
from cortigrasp.report.figures._style import (
    BASELINE,
    CHANCE,
    DECODED,
    evenly,
    legend,
    name_ticks,
    panels,
    short,
)
from cortigrasp.report.sections._scores import CHANCE_SKIPPED, LEVEL, too_few
from cortigrasp.report.sections._steps import trials_in_words
from cortigrasp.study import ClassificationDetails, ClassificationSettings, StudyResult

Array = NDArray[np.float64]
_MOST_HEADS = 9


def report_classification(result: StudyResult) -> TaskReport:
    details: ClassificationDetails = result.details
    course, times, channels = details.course, details.times, details.channels
    settings = result.settings
    task = cast(ClassificationSettings, settings.task)
    source = "all trials" if settings.published else "each fold's training trials"
    steps = [
        trials_in_words(result),
        f"At each time, the last {task.n_lags} samples of {len(channels)} features, standardised on "
        f"{source}.",
        f"{settings.cv.folds} folds, stratified by class. The penalty is chosen inside each fold's training "
        "trials.",
        f"The saved classifier is refitted on all trials at the peak, {times[course.peak]:g} s. It gives "
        "each class's probability at every sample; read it that long after an onset.",
    ]
    sections = class_sections(course, times, details.groups, channels, layout_in(result.inputs, channels))
    return TaskReport(class_verdict(course, times), class_summary(course, times), sections, steps)


def class_verdict(course: TimeCourse, times: Array) -> Verdict:
    peak, chance = course.peak, course.chance
    text = [
        f"Held-out accuracy over {len(course.classes)} classes peaks at {course.accuracy[peak]:.0%} "
        f"({course.bits[peak]:.2f} bits), {times[peak]:g} s from the onset. Always naming the most common "
        f"class gets {course.baseline:.0%}. The peak is the best of {len(times)} times, so expect less on "
        "new trials."
    ]
    if not chance or too_few(len(chance.peaks)):
        return Verdict("Chance was not tested, so this accuracy may be an accident.", "mixed", text)
    text.append(
        f"Shuffled labels peak at {chance.peak_95:.0%} or more one time in twenty (p = {chance.p:.2g})."
    )
    if chance.p >= LEVEL:
        return Verdict("Nothing was decoded.", "none", text)
    if course.accuracy[peak] <= course.baseline:
        return Verdict("The classifier beats chance but not the baseline.", "mixed", text)
    return Verdict("The class was decoded above chance and baseline.", "good", text)


def class_summary(course: TimeCourse, times: Array) -> Table:
    peak, chance = course.peak, course.chance
    row = {
        "peak (s)": times[peak],
        "accuracy": course.accuracy[peak],
        "balanced": course.balanced_accuracy[peak],
        "bits": course.bits[peak],
        "chance": chance.peak_95 if chance else None,
        "p": chance.p if chance else None,
        "baseline": course.baseline,
    }
    caption = "At the most accurate time. Chance is the 95th percentile of the shuffles' own peaks."
    return Table("scores", caption, {name: [value] for name, value in row.items()})


def class_sections(
    course: TimeCourse,
    times: Array,
    groups: Mapping[str, list[int]],
    channels: Sequence[str],
    layout: ElectrodeLayout | None,
) -> list[Section]:
    """`groups` gives each kernel group's places in `channels`."""
    scores = {"accuracy": course.accuracy, "balanced_accuracy": course.balanced_accuracy, "bits": course.bits}

    def over_time(figure: Figure) -> None:
        axes = panels(figure, 3, 3, 2.3)
        for ax, (name, values) in zip(axes, scores.items(), strict=True):
            if course.chance:
                ax.fill_between(
                    times, *getattr(course.chance, name)[::2], color=CHANCE, alpha=0.5, lw=0, label="chance"
                )
            ax.plot(times, values, "o-", ms=3, color=DECODED, label="held out")
            ax.set(xlabel="seconds from the onset", title=name.replace("_", " "))
        axes[0].axhline(course.baseline, color=BASELINE, ls="dashed", label="baseline")
        legend(figure, axes[0])

    def confusion(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 3.0, left=1.5, below=0.9)
        counts, classes = course.confusion[course.peak], [str(label) for label in course.classes]
        shares = counts / counts.sum(axis=1, keepdims=True)
        ax.imshow(shares, "Blues", vmin=0, vmax=1)
        for (row, column), count in np.ndenumerate(counts):
            ax.text(
                column,
                row,
                f"{count:g}",
                ha="center",
                va="center",
                color="w" if shares[row, column] > 0.6 else "k",
            )
        ax.set_yticks(range(len(classes)), map(short, classes))
        ax.set(xlabel="predicted", ylabel="true")
        name_ticks(ax, classes)

    bits = (
        "As published, bits are counted in each fold and averaged, which is mostly bias with few test trials."
        if course.protocol == "published"
        else "Bits are counted over all held-out trials, less what shuffled labels give."
    )
    text = [bits, course.chance.description if course.chance else CHANCE_SKIPPED]
    band = "The band spans the 5th to the 95th percentile of shuffled labels at each time."
    table = Table("time_course", "", {"time": times, **scores})
    return [
        Section("Time course", text, plots=[Plot("time_course", band, over_time)], tables=[table]),
        Section(
            "Confusion",
            plots=[Plot("confusion", f"Held-out trials at the peak, {times[course.peak]:g} s.", confusion)],
        ),
        _weights_section(course, times, groups, channels, layout),
    ]


def _weights_section(
    course: TimeCourse,
    times: Array,
    groups: Mapping[str, list[int]],
    channels: Sequence[str],
    layout: ElectrodeLayout | None,
) -> Section:
    weights, labels = course.kernel_weights.sum(axis=2), [f"{time:g} s" for time in times]
    caption = "Each region's kernel weight, summed over widths and averaged over folds."
    plots = [
        Plot(
            "kernel_weights",
            caption,
            lambda f: draw_map_rows(f, weights.T[None], ["weight"], list(groups), labels, None),
        )
    ]
    if layout:
        member = np.array([np.isin(np.arange(len(channels)), group) for group in groups.values()])
        shown = np.union1d(evenly(len(times), _MOST_HEADS), course.peak)
        heads = (weights @ member / member.sum(axis=0).clip(1))[None, shown]
        columns = [labels[index] for index in shown]
        plots.append(
            Plot(
                "kernel_heads",
                "The same on the head.",
                lambda f: draw_map_rows(f, heads, ["weight"], columns, channels, layout),
            )
        )
    text = [
        "The weights always sum to one, so they mean little at times when accuracy is at chance. "
        f"{course.converged.sum()} of {course.converged.size} fits converged; the largest duality gap is "
        f"{course.gaps.max():.2g}."
    ]
    table = Table(
        "kernel_weights", "", {"seconds from the onset": times, **dict(zip(groups, weights.T, strict=True))}
    )
    return Section("Kernel weights", text, plots=plots, tables=[table])
