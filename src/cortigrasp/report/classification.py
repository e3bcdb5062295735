"""The report of a classifier."""

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.report.caps import caps_section
from cortigrasp.report.class_evidence import evidence_sections, kernel_sections
from cortigrasp.report.class_verdict import class_headlines, class_summary, outcome_in_words
from cortigrasp.report.maps import layout_in
from cortigrasp.report.page import (
    BASELINE,
    CHANCE,
    DECODED,
    OTHER,
    Plot,
    Section,
    Table,
    TaskReport,
    legend,
    panels,
    short,
)
from cortigrasp.report.scores import CHANCE_SKIPPED, folds_in_words
from cortigrasp.report.steps import fitted_on, trials_in_words
from cortigrasp.tasks.class_findings import ClassificationDetails
from cortigrasp.tasks.findings import Findings

_RUNS = " of whole runs of equal labels, so that no trial's neighbours give its class away"


def time_course_section(details: ClassificationDetails, published: bool) -> Section:
    course, times = details.course, details.times
    scores = {"accuracy": course.accuracy, "balanced_accuracy": course.balanced_accuracy, "bits": course.bits}

    def draw(figure: Figure) -> None:
        axes = panels(figure, 3, 3, 2.3)
        for ax, (name, values) in zip(axes, scores.items(), strict=True):
            if course.chance:
                low, _, high = getattr(course.chance, name)
                ax.fill_between(times, low, high, color=CHANCE, alpha=0.5, lw=0, label="chance")
            ax.plot(times, values, "o-", ms=3, color=DECODED, label="held out")
            ax.set(xlabel="seconds from the onset", title=name.replace("_", " "))
        axes[0].axhline(details.baseline, color=BASELINE, ls="dashed", label="baseline")
        final = details.decision.scores
        for ax, value in zip(axes, (final.accuracy, final.balanced_accuracy, final.bits), strict=True):
            ax.plot(details.decision.time, value, "*", ms=10, color=OTHER, label="the decision")
        legend(figure, axes[0])

    fitted = (
        "A linear classifier, in place of the slower one," if details.course_is_linear else "The classifier"
    )
    text = [f"{fitted} is fitted anew to the {details.course_seconds:.2g} s that end at each time."]
    if published:
        text.append(
            f"Accuracy peaks at {course.accuracy[course.peak]:.0%} ({course.bits[course.peak]:.2f} bits), "
            f"{times[course.peak]:g} s from the onset. That is the best of {len(times)} times, so expect "
            "less."
        )
        text.append(
            "As published, bits are counted in each fold and averaged, which is mostly bias with few test "
            "trials."
        )
    else:
        text.append("Bits are counted over all held-out trials, less what shuffled labels give.")
    caption = "Held-out scores at each time."
    if course.chance:
        caption = "The band spans the 5th to the 95th percentile of shuffled labels at each time."
    table = Table("time_course", "", {"time": times, **scores})
    return Section("Time course", text, plots=[Plot("time_course", caption, draw)], tables=[table])


def confusion_section(details: ClassificationDetails) -> Section:
    classes = [str(label) for label in details.folds.classes]
    counts, caption = details.decision.scores.confusion, "The decisions on the held-out trials."

    def draw(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, min(1.4 + 0.32 * len(classes), 4.0), left=1.5, below=0.9)
        shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
        ax.imshow(shares, "Blues", vmin=0, vmax=1)
        for (row, column), count in np.ndenumerate(counts):
            colour = "w" if shares[row, column] > 0.6 else "k"
            ax.text(column, row, f"{count:g}", ha="center", va="center", color=colour)
        ax.set_yticks(range(len(classes)), map(short, classes))
        ax.set_xticks(
            range(len(classes)), map(short, classes), rotation=30, ha="right", rotation_mode="anchor"
        )
        ax.set(xlabel="predicted", ylabel="true")

    return Section("Confusion", plots=[Plot("confusion", caption, draw)])


def chance_section(details: ClassificationDetails, learns: bool) -> Section:
    folds, chance = details.folds, details.decision.scores.chance
    if chance is None:
        return Section("Chance", [CHANCE_SKIPPED])
    what = "Whole runs of equal labels" if folds.design.has_runs else "Labels"
    text = [
        f"{what} were shuffled {chance.n_shuffles} times, and only where the design could have exchanged "
        "them."
    ]
    if learns:
        text.append("The fitted classifier learnt each shuffle anew, trial by trial.")
        widened = (
            [] if folds.has_fixed_test_set else ["Since the fit was not repeated, their variance is doubled."]
        )
        return Section("Chance", text + widened)
    if folds.has_fixed_test_set:
        text.append(
            "The test labels play no part in the fit, so the same predictions were scored against each "
            "shuffle."
        )
    elif chance.method == "refit":
        text.append("The classifier was fitted anew to each shuffle, in every fold.")
    if chance.method == "approximate":
        text.append(
            "The p of one decision a trial is the larger of two: against a closed-form classifier that was "
            "fitted to each shuffle, and against the decisions as they are, with the variance of their "
            "shuffled scores doubled."
        )
    return Section("Chance", text)


def report_classification(result: Findings) -> TaskReport:
    details: ClassificationDetails = result.details
    sections = [
        time_course_section(details, result.settings.published),
        confusion_section(details),
        *evidence_sections(details, result.inputs),
        *kernel_sections(details, layout_in(result.inputs, details.channels)),
        chance_section(details, learns=result.settings.adapt == "supervised"),
    ]
    if details.caps:
        layout = layout_in(result.inputs, list(details.caps.chosen))
        sections.insert(2, caps_section(details.caps, layout, details.folds.measure))
    if "start" in result.metrics:
        del sections[0]  # a saved classifier decides at its own time alone
    scaled_on = "all trials" if result.leaks else "each fold's training trials"
    scaled_on = "the start's training trials" if "start" in result.metrics else scaled_on
    steps = [
        trials_in_words(result),
        *details.steps,
        f"The features are scaled on {scaled_on}. All else that is fitted or chosen sees training trials "
        "only.",
        folds_in_words(result, _RUNS if details.folds.holds_out_runs else ", stratified by class"),
        _saved_in_words(details, fitted_on(result)),
    ]
    score = result.verdict.headlines["class"]
    text = outcome_in_words(details, score, saw_rhythms=result.settings.features.kind == "rhythms")
    lessons = "Each fold is trained on its first trials of each class, as a shorter calibration would be."
    if result.chain.decoder.is_expensive:
        lessons += " A linear classifier stands in for the slower one."
    return TaskReport(class_headlines(details), text, class_summary(details, score), sections, steps, lessons)


def _saved_in_words(details: ClassificationDetails, origin: str) -> str:
    decision = details.decision
    when = f"{decision.time:g} s"
    if decision.n_times > 1:
        when = f"{when}, the best of {decision.n_times} times within those trials"
    return (
        f"The saved classifier {origin}, and decides at {when}. It gives each class's "
        "probability for the window that has just ended; read it that long after an onset."
    )
