"""What a run's metrics say of its folds and its overall scores, for comparing it with others."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

TestedFolds = Sequence[Mapping[str, Any]]


def fold_overlap(first: TestedFolds, second: TestedFolds) -> float:
    """Return how much two runs' test folds have in common, where they have least: 1 if they are the same."""
    if len(first) != len(second):
        return 0.0
    return min(_overlap(a, b) for a, b in zip(first, second, strict=True))


def headline_scores(metrics: Mapping[str, Any], targets: Sequence[str] | None = None) -> dict[str, float]:
    """Return the scores of a classifier's verdict, or else the mean over the targets of each median score."""
    if "detection" in metrics:
        return {name: defined_mean([metrics["detection"][name]]) for name in ("hit_rate", "false_per_minute")}
    if "classification" in metrics:
        found = metrics["classification"]
        headline = found[found.get("headline", "peak")]
        return {name: defined_mean([headline[name]]) for name in ("accuracy", "bits")}
    entries = [metrics["targets"][name] for name in targets or metrics["targets"]]
    return {name: defined_mean(entry[name] for entry in entries) for name in ("r", "fvaf")}


def defined_mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return math.fsum(known) / len(known) if known else math.nan


def _overlap(a: Mapping[str, Any], b: Mapping[str, Any]) -> float:
    if a == b or "start" not in a or "start" not in b:
        return float(a == b)
    shared = min(a["stop"], b["stop"]) - max(a["start"], b["start"])
    return max(shared, 0) / (max(a["stop"], b["stop"]) - min(a["start"], b["start"]))
