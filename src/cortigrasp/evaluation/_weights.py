"""Letting a short recording of today count as much as a long one of an earlier day."""

from dataclasses import replace

import numpy as np
import torch

from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation.splitters._blocks import run_lengths
from cortigrasp.evaluation.splitters._groups import group_names
from cortigrasp.solvers.moments._split import Split

_MOST_WEIGHT = 40


def session_weights(folds: FoldedData) -> dict[str, int]:
    """Return how often each session's rows must count for all to weigh about the same.

    Where sessions are not known, each file is taken for one.
    """
    names, counts = np.unique(_session_of_row(folds), return_counts=True)
    weights = (counts.max() // counts).clip(max=_MOST_WEIGHT)
    return dict(zip(names.tolist(), weights.tolist(), strict=True))


def weighted_whole(folds: FoldedData, weights: dict[str, int]) -> Split:
    """Return all the data, prepared for a fit, with each session's rows repeated by its weight.

    Repeated rows share their moments. The features are scaled down so that a penalty keeps its strength.
    """
    whole, session = folds.whole, _session_of_row(folds)
    lengths = run_lengths(np.unique(session, return_inverse=True)[1])
    repeated = whole
    for start, length in zip((np.cumsum(lengths) - lengths).tolist(), lengths.tolist(), strict=True):
        rows = whole.row_range(start, start + length)
        for _ in range(weights[session[start]] - 1):
            repeated += rows
    prepared = folds.prepare(repeated)
    gain = torch.ones_like(prepared.x_mean[-1]) if prepared.gain is None else prepared.gain
    return replace(prepared, gain=gain * (whole.n_rows / repeated.n_rows) ** 0.5)


def _session_of_row(folds: FoldedData) -> np.ndarray:
    names = group_names(folds.plan.origins, "session")
    if None in names:
        names = group_names(folds.plan.origins, "file")
    return np.array(names)[folds.plan.recording]
