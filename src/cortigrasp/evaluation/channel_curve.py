"""The channel curve: the score with the best N channels, for every N, from one factorisation a fold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders import WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.cross_validation import array_folds, as_given
from cortigrasp.evaluation.folds import Fold, FoldedData, fit_one_penalty, rank_channels
from cortigrasp.evaluation.surrogates import SurrogateData, same_fold
from cortigrasp.solvers.devices import in_less_memory_if_needed
from cortigrasp.solvers.ridge import (
    Penalty,
    factor_derivative,
    lower_product,
    refit_ridge,
    regularised_cholesky,
)
from cortigrasp.solvers.scores import as_reference, fold_median, scores_from_sums
from cortigrasp.solvers.split import Split


@dataclass(frozen=True)
class ChannelCurve:
    """`r` and `fvaf` are (folds, N, targets), with the best N + 1 channels of that fold's `order`."""

    r: Any
    fvaf: Any
    order: Any
    alpha: Any


class NestedFits:
    """All best-N ridge fits of one fold.

    With the channels in ranked order, the Cholesky factor of a leading block is the factor's leading block.
    So in whitened coordinates a fit is a prefix of the full one, and its test sums are cumulative sums.
    """

    def __init__(self, train: Split, test: Split, order: Tensor, channel_of: Tensor, alpha: Tensor) -> None:
        rank = order.argsort()[channel_of]
        lags = torch.arange(train.n_lags, device=order.device) * train.n_features
        self._columns = (rank.argsort(stable=True)[:, None] + lags).flatten()
        counts = torch.zeros_like(order).index_add_(0, rank, torch.ones_like(rank))
        self._ends = counts.cumsum(0) * train.n_lags - 1
        gram, magnitude = train.gram()
        self._factor = regularised_cholesky(self._ranked(gram), magnitude[self._columns], alpha[None])[0]
        self._derivative = factor_derivative(self._factor, self._ranked(test.gram()[0]))
        self._drift = self._whiten((test.x_mean - train.x_mean).flatten()[self._columns, None])

    def scores(self, train: Split, test: Split) -> tuple[Tensor, Tensor]:
        """Return r and FVAF, (N, targets), for these rows with any targets."""
        z = self._whiten(train.cross()[self._columns])
        # Row i of each term, times z, is what coordinate i adds to one of the predictions' sums.
        terms = (
            self._whiten(test.cross()[self._columns]),
            self._whiten(lower_product(self._derivative, z)).mul_(2),
            self._drift,
        )
        products, squares, drift = ((term * z).cumsum(0)[self._ends] for term in terms)
        return scores_from_sums(
            products, squares, test.y_squares(), drift + train.y_mean - test.y_mean, test.n_rows
        )

    def _ranked(self, gram: Tensor) -> Tensor:
        return gram.index_select(0, self._columns).gather(1, self._columns.expand(len(gram), -1))

    def _whiten(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, values, upper=False)


@dataclass(frozen=True)
class FoldCurve:
    fold: Fold
    order: Tensor  # indices into FoldedData.channels()
    alpha: Tensor
    fits: NestedFits
    r: Tensor
    fvaf: Tensor
    validation_r: Tensor | None


def fold_curves(folds: FoldedData, penalty: Penalty, validate: bool) -> list[FoldCurve]:
    """Rank on each fold's training blocks, or on all data if `published`, and score every N."""
    return list(_each_curve(folds, penalty, validate))


def _each_curve(folds: FoldedData, penalty: Penalty, validate: bool) -> Iterator[FoldCurve]:
    folds = folds.with_recipe(keep=1.0, n_best=None)
    channels, channel_of = folds.channels()

    def fit(fold: Fold) -> FoldCurve:
        weights, alphas, _ = fit_one_penalty(fold.train, fold.validation, penalty, folds.n_leading)
        if folds.recipe.published:
            weights = refit_ridge(folds.whole.seen_as(fold.train), alphas)
        order = rank_channels(weights[:, : folds.n_leading], fold.train.n_lags, channel_of, len(channels))
        fits = NestedFits(fold.fitted_on, fold.test, order, channel_of, alphas[0])
        validation_r = None
        if fold.validation:
            trial = NestedFits(fold.train, fold.validation, order, channel_of, alphas[0])
            validation_r = trial.scores(fold.train, fold.validation)[0]
        return FoldCurve(fold, order, alphas[0], fits, *fits.scores(fold.fitted_on, fold.test), validation_r)

    return folds.map(fit, validate, closed_form=True)


def channel_curve(decoder: WienerFilter, X: Any, y: Any, n_folds: int = 8) -> ChannelCurve:
    """Find how many channels a decoder needs: cross-validate with the best 1, 2, ... columns of X.

    The folds are those of `cross_validate`. Each ranks the columns on its training data, by the norm of a
    column's weights over the targets, averaged over lags, as in Agashe et al. (2015).

    Parameters
    ----------
    decoder : WienerFilter
        It gives the lags and the penalty. A list of alphas is chosen from once a fold, with all columns.
    X : array or Tensor of shape (time, channels), or a list of them, one a trial
        The features. Give them one scale, since the size of the weights ranks them.
    y : array or Tensor of shape (time, targets) or (time,), or a list of them
        The targets.
    n_folds : int
        The number of blocks.

    Returns
    -------
    ChannelCurve
        `r` and `fvaf` are (folds, channels, targets), where row N has the best N + 1 channels. `order` is
        (folds, channels), best first, and `alpha` is (folds,). NumPy in gives NumPy out.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((600, 4))
    >>> curve = cg.channel_curve(cg.WienerFilter(n_lags=2), X, 3 * X[:, 2] + X[:, 0], n_folds=4)
    >>> curve.order[0, :2].tolist(), curve.r[:, :2, 0].mean(0).round(1).tolist()
    ([2, 0], [0.9, 1.0])
    """
    if not (getattr(decoder, "is_closed_form", False) and decoder.is_linear):
        raise CortigraspError(f"The channel curve needs a WienerFilter, not a {type(decoder).__name__}.")
    folds, _ = array_folds(decoder, X, y, n_folds)
    curves = _each_curve(folds, decoder.penalty, decoder.needs_validation)
    by_fold = [(curve.r, curve.fvaf, curve.order, curve.alpha) for curve in curves]  # lets the factors go
    return ChannelCurve(*(as_given(torch.stack(values), X) for values in zip(*by_fold, strict=True)))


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
