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


def headline_references(
    metrics: Mapping[str, Any], by: str, targets: Sequence[str] | None = None
) -> tuple[float, float]:
    """Return what chance reaches one time in twenty, and what the baseline gets, in one headline score."""
    if "detection" in metrics:
        shifted = metrics["detection"]["chance"] or {}
        chance, baseline = [shifted.get("hit_rate_95")], [shifted.get("hit_rate_mean")]
    elif "classification" in metrics:
        shuffled, _ = _shuffled(metrics["classification"])
        chance = [shuffled.get("peak_95", shuffled.get("accuracy_95"))]
        baseline = [metrics["classification"]["baseline"]["accuracy"]]
    else:
        entries = [metrics["targets"][name] for name in targets or metrics["targets"]]
        chance = [(entry["chance"] or {}).get(f"{by}_95") for entry in entries]
        baseline = [entry["baseline"][by] for entry in entries]
    return defined_mean(chance), defined_mean(baseline)


def headline_p(metrics: Mapping[str, Any]) -> float | None:
    """Return the p that the verdict rests on: of several targets the least, corrected for their number."""
    if "detection" in metrics:
        return (metrics["detection"]["chance"] or {}).get("p")
    if "classification" in metrics:
        return _shuffled(metrics["classification"])[1]
    values = [(entry["chance"] or {}).get("p_corrected") for entry in metrics["targets"].values()]
    return min((p for p in values if p is not None), default=None)


def _shuffled(found: Mapping[str, Any]) -> tuple[Mapping[str, Any], float | None]:
    """Return what shuffled labels score in a classifier's headline, and its p."""
    if found.get("headline") == "final":
        return found["final"]["chance"] or {}, found["final"]["p"]
    return found["chance"] or {}, (found["chance"] or {}).get("p")


def defined_mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return math.fsum(known) / len(known) if known else math.nan


def _overlap(a: Mapping[str, Any], b: Mapping[str, Any]) -> float:
    if a == b or "start" not in a or "start" not in b:
        return float(a == b)
    shared = min(a["stop"], b["stop"]) - max(a["start"], b["start"])
    return max(shared, 0) / (max(a["stop"], b["stop"]) - min(a["start"], b["start"]))
