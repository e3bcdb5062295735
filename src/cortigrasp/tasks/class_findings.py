"""What a classifier's run finds, and its part of the metrics, the predictions and the log."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array, Indices
from cortigrasp.errors import listing, notice
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.classification.rhythm_maps import RhythmMaps
from cortigrasp.evaluation.classification.scores import FinalScores, TimeCourse
from cortigrasp.evaluation.mix_ups import find_swapped_classes
from cortigrasp.solvers.scores import confusion_matrices
from cortigrasp.tasks.caps import CapFindings
from cortigrasp.tasks.findings import Scores

_COURSE_SCORES = ("accuracy", "balanced_accuracy", "bits")


@dataclass(frozen=True)
class Baselines:
    """The accuracy of predictors with no signal: the most common class, and the trial's time and file."""

    majority: float
    time_and_file: float


@dataclass(frozen=True)
class DecisionWindow:
    """One decision a trial, from a window of `seconds`.

    It ends `time` after the onset in the saved decoder, and at `time_folds` in the folds. `n_times` is the
    number of times that these were chosen from.
    """

    scores: FinalScores
    seconds: float
    time: float
    time_folds: Array
    n_times: int


@dataclass
class Evidence:
    """Where the evidence for the class lies.

    `alone` has the accuracy of each band, of the eyes or of each group by itself, under the keys "bands",
    "eyes" and "groups". Each of `patterns` is one band's (classes, channels).
    """

    maps: RhythmMaps | None = None
    patterns: dict[str, Array] = field(default_factory=dict)
    alone: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ClassificationDetails:
    """All that the report of a classifier shows.

    `movements_alone` is the balanced accuracy without the trials of rest, and its p. The time course has
    windows of `course_seconds`, and `course_is_linear` says that a linear classifier stood in for a slow one
    there. `kernels` has what the fits of a multiple-kernel classifier tell, each as (kernel_times, fits,
    ...). `groups` gives each scalp region's places in `channels`, where the kernels are those of regions.
    """

    folds: TrialFolds
    movements_alone: tuple[float, float] | None
    baselines: Baselines
    decision: DecisionWindow
    course: TimeCourse
    times: Array
    course_seconds: float
    course_is_linear: bool
    evidence: Evidence
    kernels: dict[str, Array]
    kernel_times: Array
    kernel_names: list[str]
    groups: dict[str, list[int]] | None
    channels: list[str]
    steps: list[str]
    caps: CapFindings | None = None

    @property
    def baseline(self) -> float:
        """The baseline that matches the design: where the class follows time or file, it may use them."""
        baselines = self.baselines
        return (
            max(baselines.majority, baselines.time_and_file)
            if self.folds.design.follows
            else baselines.majority
        )


def class_metrics(details: ClassificationDetails, final: Scores, chance_method: str) -> dict[str, Any]:
    course, folds, evidence = details.course, details.folds, details.evidence
    scores = {name: getattr(course, name) for name in _COURSE_SCORES}
    at_peak = {name: values[course.peak] for name, values in scores.items()}
    metrics = {
        "headline": "final",
        "measure": folds.measure,
        "final": _final(details, final),
        "times": details.times,
        **scores,
        "bits_raw": course.bits_raw,
        "accuracy_folds": course.accuracy_folds,
        "classes": folds.classes,
        "peak": {"time": details.times[course.peak], **at_peak},
        "confusion": course.confusion[course.peak],
        "baseline": {"accuracy": details.baseline, **vars(details.baselines)},
        "design": {
            "follows": folds.design.follows,
            "exchanges": "runs" if folds.design.has_runs else "trials",
            "can_answer": folds.can_answer,
        },
        "chance": None,
        **evidence.alone,
    }
    if course.chance:
        metrics["chance"] = {
            "method": "test_set" if folds.has_fixed_test_set else chance_method,
            "surrogates": len(course.chance.peaks),
            "p": course.chance.p,
            "peak_95": course.chance.peak_95,
            "accuracy_mean": course.chance.accuracy[1],
            "accuracy_95": course.chance.accuracy[2],
            "bits_95": course.chance.bits[2],
        }
    if details.movements_alone:
        metrics["movements_alone"] = dict(
            zip(("balanced_accuracy", "p"), details.movements_alone, strict=True)
        )
    if details.kernels:
        by_group = details.kernels["kernel_weights"].mean(axis=1).sum(axis=2)
        metrics["kernel_weights"] = dict(zip(details.kernel_names, by_group.T, strict=True))
        metrics["largest_duality_gap"] = details.kernels["gap"].max()
        metrics["converged"] = details.kernels["converged"].all()
    return metrics


def class_predictions(folds: TrialFolds, times: Array, probabilities: Array) -> dict[str, Any]:
    """Return a row for each of the tested trials' `times`, (times, trials), with its probabilities."""
    trial = np.tile(np.arange(len(folds.tested)), len(times))
    probabilities = probabilities.reshape(len(trial), -1)
    columns = {
        "time": times.ravel(),
        "trial": _trial_numbers(folds)[trial],
        "fold": folds.fold_of_tested[trial] + 1,
        "label": folds.classes[folds.codes[folds.tested]][trial],
        "predicted": folds.classes[probabilities.argmax(axis=1)],
        **dict(zip(probability_names(folds.classes), probabilities.T, strict=True)),
    }
    origins = [folds.units[tested].origin for tested in folds.tested]
    for level in ("file", "session", "subject"):
        names = np.array([getattr(origin, level) or "" for origin in origins])
        if len(set(names)) > 1:
            columns[level] = names[trial]
    return columns


def probability_names(classes: NDArray[np.str_]) -> list[str]:
    return [f"p({label})" for label in classes]


def logged_rows(details: ClassificationDetails) -> list[dict[str, float]]:
    """Step k of the log holds the time course's time k, and the decisions of fold k."""
    final = details.decision.scores
    columns = {
        "time": details.times,
        **{name: getattr(details.course, name) for name in _COURSE_SCORES},
        "fold/accuracy": final.accuracy_folds,
        "fold/balanced_accuracy": final.balanced_accuracy_folds,
    }
    rows = []
    for step in range(max(map(len, columns.values()))):
        rows.append({name: float(values[step]) for name, values in columns.items() if step < len(values)})
    return rows


def _trial_numbers(folds: TrialFolds) -> Indices:
    n_training = sum(not unit.is_test for unit in folds.units)
    first = n_training if n_training < len(folds.units) else 0
    return folds.tested - first + 1


def _final(details: ClassificationDetails, scores: Scores) -> dict[str, Any]:
    decision = details.decision
    chance = decision.scores.chance
    return {
        **scores.of_output(0),
        "p": chance.p if chance else None,
        "chance": chance
        and {"method": chance.method, "surrogates": chance.n_shuffles, "accuracy_95": chance.level_95},
        "time": decision.time,
        "window": decision.seconds,
        "time_folds": decision.time_folds,
        "confusion": decision.scores.confusion,
    }


def swapped_classes(folds: TrialFolds, final: FinalScores) -> list[dict[str, Any]]:
    """Look for files whose labels seem swapped against those that the fit learnt from, and tell of them."""
    found: list[dict[str, Any]] = []
    files = np.array([folds.units[trial].origin.file for trial in folds.tested])
    if not folds.has_fixed_test_set and len(set(files)) < 2:
        return found
    codes, named = folds.codes[folds.tested], final.probabilities.argmax(axis=1)
    for file in dict.fromkeys(files.tolist()):
        moved = find_swapped_classes(
            confusion_matrices(codes[files == file], named[files == file], len(folds.classes))
        )
        pairs = [(str(folds.classes[true]), str(folds.classes[other])) for true, other in moved.items()]
        found += [{"file": file, "target": true, "output": other} for true, other in pairs]
        if pairs:
            notice(
                f"In {file}, {listing(f'{true} is mostly named {other}' for true, other in pairs)}. Its "
                "labels or its electrodes may be swapped. The scores take them as they are."
            )
    return found
