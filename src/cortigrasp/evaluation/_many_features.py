"""Cross-validating a closed form on many narrow sets of features at once."""

from typing import Any

import torch
from torch import Tensor

from cortigrasp.decoders import Regressor
from cortigrasp.evaluation._cross_validate import run_folds
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._scores import scores
from cortigrasp.solvers.ridge._stacked import Stacked

_WIDEST = 160  # design columns; on a CPU, a wider set is quicker by its lagged moments
_PENALTIES = 12  # about how many fitted traces a fold holds for each target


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
