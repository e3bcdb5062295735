"""Fitting and scoring a regressor in every fold. Runs and `cross_validate` both come here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders import Regressor
from cortigrasp.decoders.inputs import Series, check_count, is_trials
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.folds import Fold, FoldedData, Recipe, plan_blocks
from cortigrasp.evaluation.splitters import ContiguousBlocks
from cortigrasp.solvers.devices import batch_size, in_less_memory_if_needed, upload
from cortigrasp.solvers.scores import scores
from cortigrasp.solvers.stacked_ridge import Stacked

_WIDEST = 160  # design columns; on a CPU, a wider set is quicker by its lagged moments
_PENALTIES = 12  # about how many fitted traces a fold holds for each target


@dataclass(frozen=True)
class FoldResult:
    fold: Fold
    decoder: Regressor
    predicted: Tensor
    measured: Tensor
    r: Tensor
    fvaf: Tensor


@dataclass(frozen=True)
class CrossValidation:
    """`r` and `fvaf` are (folds, targets), NaN where a fold's target is constant.

    `predictions` is (time, targets) with trials end to end, NaN where a sample was not scored. `fold` gives
    each sample's test fold, or -1, and `decoders` each fold's fitted decoder.
    """

    r: Any
    fvaf: Any
    predictions: Any
    fold: Indices
    decoders: list[Regressor]


def run_fold(decoder: Regressor, folds: FoldedData, index: int) -> FoldResult:
    """Fit and score a fresh copy of the decoder on one fold."""
    return _fit_and_score(decoder, folds.fold(index, decoder.needs_validation))


def _fit_and_score(decoder: Regressor, fold: Fold) -> FoldResult:
    fitted: Regressor = clone(decoder)
    fitted.fit_split(fold.train, fold.validation, fold.refit)
    predicted, measured = fitted.predict_split(fold.test), fold.test.targets()
    return FoldResult(fold, fitted, predicted, measured, *scores(predicted, measured))


def run_folds(decoder: Regressor, folds: FoldedData) -> list[FoldResult]:
    """Fit and score a fresh copy of the decoder on every fold."""
    return list(_each_fold(decoder, folds))


def _each_fold(decoder: Regressor, folds: FoldedData) -> Iterator[FoldResult]:
    def fit_and_score(fold: Fold) -> FoldResult:
        return in_less_memory_if_needed(lambda: _fit_and_score(decoder, fold))

    return folds.map(fit_and_score, decoder.needs_validation, decoder.is_closed_form)


def fold_scores(results: Sequence[FoldResult]) -> tuple[Array, Array]:
    """Return r and FVAF, each (folds, targets)."""
    both = torch.stack([torch.stack([result.r, result.fvaf]) for result in results], dim=1)
    r, fvaf = both.cpu().numpy()
    return r, fvaf


def array_folds(decoder: Regressor, X: Any, y: Any, n_folds: int) -> tuple[FoldedData, Series]:
    """Fold users' arrays as they are: whole trials for a list, else contiguous blocks."""
    if not isinstance(decoder, Regressor):
        raise CortigraspError(
            f"Give a decoder of continuous targets, such as WienerFilter(), not a {type(decoder).__name__}."
        )
    decoder.check_settings()
    check_count("n_folds", n_folds, 2)
    series = Series.of(X, y, decoder.device)
    stretch = series.stretch
    trial = stretch if len(series.lengths) > 1 else None
    usable = series.usable(decoder.n_lags)
    plan = plan_blocks(ContiguousBlocks(n_folds), usable, stretch, trial, gap=decoder.n_lags - 1)
    return FoldedData(series.split(plan.times, decoder.n_lags), Recipe(), plan), series


def as_given(values: Tensor, X: Any) -> Any:
    """NumPy in gives NumPy out."""
    return values if isinstance(X[0] if is_trials(X) else X, Tensor) else values.cpu().numpy()


def cross_validate(decoder: Regressor, X: Any, y: Any, n_folds: int = 11) -> CrossValidation:
    """Score a decoder of continuous targets on contiguous held-out blocks, or on whole trials.

    No two blocks share a sample, lags included. Where the decoder has a choice to make, such as a list of
    alphas, the block after the test block serves for that alone.

    Parameters
    ----------
    decoder : Regressor
        Such as `WienerFilter()`. It is left as it is: each fold fits a copy.
    X : array or Tensor of shape (time, features), or a list of them, one a trial
        The features. A sample that is not finite is left out, with those whose lags reach it.
    y : array or Tensor of shape (time, targets) or (time,), or a list of them
        The targets, in any unit.
    n_folds : int
        The number of blocks; at least 2, or 3 for a decoder that has a choice to make.

    Returns
    -------
    CrossValidation
        `r` and `fvaf` are (folds, targets). Both are NaN where a fold's target is constant, and `r` also
        where its prediction is. `predictions` is (time, targets), NaN where a sample was not scored. `fold`
        has each sample's test fold or -1, and `decoders` each fold's fit. NumPy in gives NumPy out.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((600, 4))
    >>> result = cg.cross_validate(cg.WienerFilter(n_lags=3), X, X[:, 0] - X[:, 1], n_folds=5)
    >>> result.r.round(2).ravel().tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0]
    """
    folds, series = array_folds(decoder, X, y, n_folds)
    predictions = folds.whole.offset.new_full((len(series.y), series.y.n_columns), torch.nan)
    fold, decoders, pairs = np.full(len(predictions), -1), [], []
    for result in _each_fold(decoder, folds):  # one fold's traces at a time
        times = result.fold.test.times
        predictions[upload(times, predictions.device)] = result.predicted
        fold[times] = result.fold.index
        decoders.append(result.decoder)
        pairs.append(torch.stack([result.r, result.fvaf]))
    decoder.review(decoders)
    r, fvaf = torch.stack(pairs, dim=1)
    return CrossValidation(as_given(r, X), as_given(fvaf, X), as_given(predictions, X), fold, decoders)


def sets_at_once(decoder: Regressor, folds: FoldedData, n_features: int) -> int:
    """Return how many sets of so many features go into a batch; 1 if they are better fitted in turn."""
    whole, width = folds.whole, n_features * decoder.n_lags
    if not decoder.is_closed_form or (width > _WIDEST and whole.offset.device.type == "cpu"):
        return 1
    partitions = folds.partitions(decoder.needs_validation)
    if min(len(folds.rows(partition.train)) for partition in partitions) < width:
        return 1
    traces = 2 * _PENALTIES * (whole.n_targets + folds.recipe.synergies)
    numbers = whole.n_rows * (width + traces) + (len(whole.parts) + _PENALTIES) * width**2
    return batch_size(8 * numbers, whole.offset.device)


def score_stacked(decoder: Any, folds: FoldedData, count: int) -> Tensor:
    """Return r and FVAF as (2, folds, sets, targets), for folds of `count` sets of features side by side.

    For more than one set, the decoder must be a closed form.
    """
    if count == 1:
        results = run_folds(decoder, folds)
        return torch.stack([torch.stack([result.r, result.fvaf]) for result in results], dim=1)[:, :, None]
    data, by_fold = Stacked(folds.whole, count), []
    for index in range(len(folds)):
        fold = folds.fold(index, decoder.needs_validation)
        validation = data.of(fold.validation) if fold.validation else None
        fitted_on, test = data.of(fold.fitted_on), data.of(fold.test)
        weights = decoder.stacked_weights(data.of(fold.train), validation, fitted_on if fold.refit else None)
        by_fold.append(torch.stack(scores(decoder.outputs(weights, fitted_on, test), test.targets())))
    return torch.stack(by_fold, dim=1).unflatten(2, (count, -1))
