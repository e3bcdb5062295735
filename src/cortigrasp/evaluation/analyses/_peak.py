"""The channel curve's peak, and its chance level."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.evaluation.analyses._curve import FoldCurve
from cortigrasp.evaluation.chance._surrogate_data import SurrogateData, same_fold
from cortigrasp.solvers._budget import in_less_memory_if_needed
from cortigrasp.solvers._scores import as_reference, fold_median
from cortigrasp.solvers.moments._split import Split


@dataclass(frozen=True)
class Peak:
    """`curve` and its `fit` are (N, targets); `n_channels` and `r` are (targets,)."""

    curve: Array
    fit: Array
    n_channels: Array
    r: Array


def double_exponential(curve: Array) -> Array:
    """Fit a exp(b N) + c exp(d N) to each column, trying every pair from a grid of rates."""
    if len(curve) < 5:
        return curve.copy()
    n = np.arange(len(curve)) / len(curve)
    rates = np.r_[-np.geomspace(0.02, 2 * len(curve), 50), 0, np.geomspace(0.02, 2, 12)]
    bases = np.linalg.qr(np.exp(n[:, None] * np.array(list(combinations(rates, 2)))[:, None]))[0]
    coordinates = bases.transpose(0, 2, 1) @ curve
    best = (coordinates**2).sum(axis=1).argmax(axis=0)
    return np.stack([bases[pair] @ coordinates[pair, :, target] for target, pair in enumerate(best)], axis=1)


def find_peak(curves: Sequence[FoldCurve], published: bool) -> Peak:
    """Take each fold's N from its validation block, or as published, one N from the fit to the test curve."""
    r = torch.stack([curve.r for curve in curves]).cpu().numpy()
    median = fold_median(r)
    fit = double_exponential(median)
    if published:
        best = np.tile(fit.argmax(axis=0), (len(r), 1))
    else:
        validation = torch.stack([c.validation_r for c in curves if c.validation_r is not None])
        best = validation.nan_to_num(-1).argmax(1).cpu().numpy()
    return Peak(
        median, fit, np.median(best + 1, axis=0), fold_median(np.take_along_axis(r, best[:, None], 1)[:, 0])
    )


def chance_curve(curves: Sequence[FoldCurve], data: SurrogateData) -> Array:
    """Return the surrogates' curves, (N, surrogates, targets), with each fold's ranking held."""

    def score(surrogates: Split) -> torch.Tensor:
        pairs = [curve.fits.scores(*same_fold(surrogates, curve.fold)) for curve in curves]
        return torch.stack([as_reference(*pair)[0] for pair in pairs])

    batches = in_less_memory_if_needed(lambda: list(data.map(score, on_moments=True)))
    return fold_median(torch.cat(batches, dim=2).unflatten(2, (data.n, -1)).cpu().numpy())
