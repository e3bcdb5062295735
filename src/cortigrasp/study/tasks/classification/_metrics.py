"""The task's part of metrics.json, its predictions and its log."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation.classification._final import FinalScores
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.study.tasks.classification._details import ClassificationDetails

_COURSE_SCORES = ("accuracy", "balanced_accuracy", "bits")


def class_metrics(details: ClassificationDetails, chance_method: str) -> dict[str, Any]:
    course, folds, evidence = details.course, details.folds, details.evidence
    scores = {name: getattr(course, name) for name in _COURSE_SCORES}
    at_peak = {name: values[course.peak] for name, values in scores.items()}
    metrics = {
        "headline": details.headline,
        "final": _final(details),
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
    if folds.splitter.holds_out:
        metrics["held_out"] = _held_out(folds, details.decision.scores)
    if evidence.learning_curve:
        metrics["learning_curve"] = vars(evidence.learning_curve)
    if details.kernels:
        by_group = details.kernels["kernel_weights"].mean(axis=1).sum(axis=2)
        metrics["kernel_weights"] = dict(zip(details.kernel_names, by_group.T, strict=True))
        metrics["largest_duality_gap"] = details.kernels["gap"].max()
        metrics["converged"] = details.kernels["converged"].all()
    return metrics


def fold_metrics(folds: TrialFolds) -> list[dict[str, Any]]:
    """What each fold tested, by which `compare` pairs two runs. Trials count from the first tested one."""
    entries = []
    for number, partition in enumerate(folds.partitions):
        entry: dict[str, Any] = {"trials": _trial_numbers(folds)[folds.fold_of_tested == number].tolist()}
        if folds.splitter.holds_out:
            entry["name"] = partition.name
        entries.append(entry)
    return entries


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


def _final(details: ClassificationDetails) -> dict[str, Any]:
    decision = details.decision
    chance = decision.scores.chance
    final = {
        **_scores(decision.scores),
        "p": chance.p if chance else None,
        "chance": chance
        and {"method": chance.method, "surrogates": chance.n_shuffles, "accuracy_95": chance.level_95},
        "time": decision.time,
        "window": decision.seconds,
        "time_folds": decision.time_folds,
        "confusion": decision.scores.confusion,
    }
    if decision.frozen:
        final["frozen"] = _scores(decision.frozen)
    return final


def _scores(scores: FinalScores) -> dict[str, Any]:
    names = ("accuracy", "balanced_accuracy", "kappa", "auc", "bits", "accuracy_folds")
    return {name: getattr(scores, name) for name in names}


def _held_out(folds: TrialFolds, final: FinalScores) -> dict[str, Any]:
    groups = {}
    for number, partition in enumerate(folds.partitions):
        groups[partition.name] = {
            "trials": len(partition.test),
            "accuracy": final.accuracy_folds[number],
            "balanced_accuracy": final.balanced_accuracy_folds[number],
            "p": final.chance.p_folds[number] if final.chance else None,
        }
    scores = final.accuracy_folds
    spread = {
        "mean": scores.mean(),
        "sd": scores.std(ddof=1) if len(scores) > 1 else None,
        "lowest": scores.min(),
        "highest": scores.max(),
    }
    return {"by": folds.splitter.holds_out, "groups": groups, "accuracy": spread}
