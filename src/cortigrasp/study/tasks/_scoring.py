"""The `targets` entry of metrics.json."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.evaluation.chance._significance import Chance
from cortigrasp.solvers._scores import fold_median


def target_scores(
    names: Sequence[str],
    scores: tuple[Array, Array],
    baseline: tuple[Array, Array],
    pooled: tuple[Array, Array],
    chances: Sequence[Chance],
) -> dict[str, dict[str, Any]]:
    """`scores` and `baseline` are r and FVAF by fold; the first of `chances` is the headline's."""
    columns: dict[str, Any] = {}
    for key, by_fold, together in zip(("r", "fvaf"), scores, pooled, strict=True):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            mean = np.nanmean(by_fold, axis=0)
        columns |= {
            key: fold_median(by_fold),
            f"{key}_mean": mean,
            f"{key}_pooled": together,
            f"{key}_folds": by_fold.T,
        }
    levels = [_levels(chance) for chance in chances]
    entries = {}
    for index, name in enumerate(names):
        entry = {key: values[index].tolist() for key, values in columns.items()}
        by_method = [
            {"method": chance.method, "surrogates": len(chance.r)}
            | {key: float(v[index]) for key, v in level.items()}
            for chance, level in zip(chances, levels, strict=True)
        ]
        entry["chance"], entry["other_chance"] = (by_method[0] if by_method else None), by_method[1:]
        entry["baseline"] = {
            key: float(fold_median(v[:, index])) for key, v in zip(("r", "fvaf"), baseline, strict=True)
        }
        entries[name] = entry
    return entries


def _levels(chance: Chance) -> dict[str, Array]:
    return {
        "r_95": np.percentile(chance.r, 95, axis=0),
        "r_mean": chance.r.mean(axis=0),
        "fvaf_95": np.percentile(chance.fvaf, 95, axis=0),
        "fvaf_mean": chance.fvaf.mean(axis=0),
        "p": chance.p,
        "p_corrected": chance.p_corrected,
    }
