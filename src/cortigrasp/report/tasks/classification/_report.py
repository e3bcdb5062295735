"""The parts of a classifier's report, in order."""

from dataclasses import replace

from cortigrasp.report._page import TaskReport
from cortigrasp.report.figures._layout import layout_in
from cortigrasp.report.sections._steps import trials_in_words
from cortigrasp.report.tasks.classification._evidence import evidence_sections
from cortigrasp.report.tasks.classification._kernels import kernel_sections
from cortigrasp.report.tasks.classification._scores import (
    chance_section,
    confusion_section,
    held_out_sections,
    learning_curve_sections,
    time_course_section,
)
from cortigrasp.report.tasks.classification._verdict import class_summary, class_verdict
from cortigrasp.study._result import StudyResult
from cortigrasp.study.tasks.classification._details import ClassificationDetails


def report_classification(result: StudyResult) -> TaskReport:
    details: ClassificationDetails = result.details
    sections = [
        time_course_section(details, result.settings.published),
        confusion_section(details),
        *held_out_sections(details),
        *evidence_sections(details, result.inputs),
        *kernel_sections(details, layout_in(result.inputs, details.channels)),
        *learning_curve_sections(details),
        chance_section(details),
    ]
    scaled_on = "all trials" if result.leaks else "each fold's training trials"
    steps = [
        trials_in_words(result),
        *details.steps,
        f"The features are scaled on {scaled_on}. All else that is fitted or chosen sees training trials "
        "only.",
        _folds_in_words(details),
        _saved_in_words(details),
    ]
    verdict = class_verdict(details, saw_rhythms=result.settings.features.kind == "rhythms")
    if result.settings.analyses.eyes and "eyes" not in details.evidence.alone:
        unchecked = "No channel is named as frontal or EOG, so the eyes could not be checked."
        verdict = replace(verdict, text=[*verdict.text, unchecked])
    return TaskReport(verdict, class_summary(details), sections, steps)


def _folds_in_words(details: ClassificationDetails) -> str:
    folds = details.folds
    count, level = len(folds.partitions), folds.splitter.holds_out
    if any(unit.is_test for unit in folds.units):
        return "The classifier is fitted once, on all of data.path. Each file of test.path is a fold."
    if level:
        return f"Each of the {count} {level}s is tested once, by a fit on the others."
    if folds.holds_out_runs:
        return (
            f"{count} folds of whole runs of equal labels, so that no trial's neighbours give its class away."
        )
    return f"{count} folds, stratified by class."


def _saved_in_words(details: ClassificationDetails) -> str:
    decision = details.decision
    when = f"{decision.time:g} s"
    if details.headline == "peak":
        when = f"the peak, {when}"
    elif decision.n_times > 1:
        when = f"{when}, the best of {decision.n_times} times within those trials"
    return (
        f"The saved classifier is fitted on all trials of data.path at {when}. It gives each class's "
        "probability for the window that has just ended; read it that long after an onset."
    )
