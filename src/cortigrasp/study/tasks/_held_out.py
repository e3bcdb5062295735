"""The entries of metrics.json that a run across files, sessions or subjects adds, for tasks with targets."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cortigrasp._typing import Array, ScorePair
from cortigrasp.errors import notice
from cortigrasp.evaluation.analyses._learning import LearningCurve
from cortigrasp.evaluation.scoring._mix_ups import MixUp, find_mix_ups
from cortigrasp.solvers._scores import fold_median

_SCORES = ("r", "fvaf")


def held_out_metrics(by: str, names: Sequence[str], scores: ScorePair, baseline: ScorePair) -> dict[str, Any]:
    """Return each group's means over the targets, and their spread. The scores are (groups, targets)."""
    own = dict(zip(_SCORES, map(_over_targets, scores), strict=True))
    floor = dict(zip(("baseline_r", "baseline_fvaf"), map(_over_targets, baseline), strict=True))
    columns = own | floor
    groups = {name: {key: float(columns[key][row]) for key in columns} for row, name in enumerate(names)}
    return {"by": by, "groups": groups} | {key: _spread(values) for key, values in own.items()}


def add_other_scores(entries: Mapping[str, dict[str, Any]], key: str, scores: ScorePair) -> None:
    """Put a second set of scores, (folds, targets), beside each target's own."""
    for index, entry in enumerate(entries.values()):
        entry[key] = {}
        for name, by_fold in zip(_SCORES, scores, strict=True):
            entry[key][name] = float(fold_median(by_fold[:, index]))
            entry[key][f"{name}_folds"] = by_fold[:, index].tolist()


def learning_metrics(curve: LearningCurve, amounts: Mapping[str, Sequence[float]]) -> dict[str, Any]:
    """Return the curve's medians over the held-out parts, as means over the targets, and each part's."""
    metrics: dict[str, Any] = {unit: list(values) for unit, values in amounts.items()}
    for name, values in zip(_SCORES, (curve.r, curve.fvaf), strict=True):
        metrics[name] = _over_targets(fold_median(values)).tolist()
        metrics[f"{name}_folds"] = _over_targets(values).tolist()
    return metrics


def mix_up_metrics(files: Mapping[str, ScorePair], names: Sequence[str]) -> list[dict[str, Any]]:
    """Look for swapped and reversed targets in each file's predictions and targets, and tell of them."""
    found = []
    for file, (predicted, measured) in files.items():
        own = find_mix_ups(file, predicted, measured, names)
        if own:
            notice(_in_words(file, own))
        found += own
    return [asdict(mix_up) for mix_up in found]


def _in_words(file: str, mix_ups: Sequence[MixUp]) -> str:
    causes = []
    for each in mix_ups[:6]:
        if each.output == each.target:
            causes.append(f"{each.target} is predicted with its sign reversed (r = {each.r:.2f})")
        else:
            causes.append(
                f"{each.target} is predicted far better by the output for {each.output} (r = {each.r:.2f}) "
                f"than by its own (r = {each.own_r:.2f})"
            )
    return (
        f"In {file}, {'; '.join(causes)}. Columns or sensors may be swapped or reversed between the "
        "recordings. The scores take them as they are. test.targets=[...] can name a test file's columns in "
        "the order of the training targets."
    )


def _over_targets(values: Array) -> Array:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, axis=-1)


def _spread(values: Array) -> dict[str, float | None]:
    known = values[np.isfinite(values)]
    if not len(known):
        return dict.fromkeys(("mean", "sd", "min", "max"))
    sd = float(known.std(ddof=1)) if len(known) > 1 else None
    return {"mean": float(known.mean()), "sd": sd, "min": float(known.min()), "max": float(known.max())}
