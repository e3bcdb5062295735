"""Where and when the information is: subsets of features alone, and a filter's weights and patterns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders import Regressor
from cortigrasp.decoders.linear._linear import LinearDecoder
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation._many_features import score_stacked, sets_at_once
from cortigrasp.evaluation.analyses._ranking import weight_sizes
from cortigrasp.solvers._scores import fold_median
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.solvers.moments._moments import NARROW
from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.ridge._ridge import regularised_cholesky


@dataclass(frozen=True)
class Subsets:
    """Median scores over folds, (subsets, targets)."""

    names: list[str]
    r: Array
    fvaf: Array


@dataclass(frozen=True)
class FilterMaps:
    """Lag 0 comes first. `weights` and `patterns` are (lags, features, targets); the shares are (lags,)."""

    weights: Array
    patterns: Array
    weight_share: Array
    pattern_share: Array
    lag_r: Array  # the first target's multiple correlation with each lag alone


def score_subsets(
    decoder: Regressor,
    folds: FoldedData,
    subsets: Mapping[str, list[int]],
    progress: Callable[[float], None] = lambda share: None,
) -> Subsets:
    """Cross-validate again with each subset of the features alone."""

    def score(names: list[str]) -> Tensor:
        """Return (2, folds, subsets, targets)."""
        restricted = folds.restricted([feature for name in names for feature in subsets[name]])
        return score_stacked(decoder, restricted, len(names))

    progress(0.0)
    batches, device = _batches(decoder, folds, subsets), folds.whole.offset.device
    narrow = max(map(len, subsets.values())) * decoder.n_lags <= NARROW  # else each needs much memory
    found = []
    for scored in side_by_side(score, batches, device) if narrow else map(score, batches):
        found.append(scored)
        progress(len(found) / len(batches))
    r, fvaf = map(fold_median, torch.cat(found, dim=2).cpu().numpy())
    places = {name: place for place, name in enumerate(chain.from_iterable(batches))}
    order = [places[name] for name in subsets]
    return Subsets(list(subsets), r[order], fvaf[order])


def _batches(decoder: Regressor, folds: FoldedData, subsets: Mapping[str, list[int]]) -> list[list[str]]:
    """Put subsets of one size together, in even batches: two or more, so that workers can share them."""
    batches = []
    for size in dict.fromkeys(map(len, subsets.values())):
        names = [name for name, features in subsets.items() if len(features) == size]
        count = math.ceil(len(names) / sets_at_once(decoder, folds, size))
        if folds.whole.offset.device.type == "cpu":
            count = min(count + count % 2, len(names))
        batches += [names[first::count] for first in range(count)]
    return batches


def filter_maps(decoder: LinearDecoder, data: Split, n_leading: int) -> FilterMaps:
    """Return the weights, and Haufe's patterns: each lagged feature's covariance with the scaled output.

    Weights also cancel noise, so they can be large where there is no signal. Patterns cannot.
    """
    weights = decoder.weights
    gram, magnitude = data.gram()
    covariance = gram @ weights
    patterns = covariance / ((weights * covariance).sum(0) * data.n_rows).sqrt().clamp(min=1e-300)

    def by_lag(values: Tensor) -> Array:
        return values.unflatten(0, (data.n_lags, -1)).flip(0).cpu().numpy()

    def share(values: Tensor) -> Array:
        sizes = weight_sizes(values[:, :n_leading], data.n_lags).sum(1).flip(0)
        return (100 * sizes / sizes.sum()).cpu().numpy()

    cross, explained = data.cross()[:, :1], []
    for lag in range(data.n_lags):
        own = slice(lag * data.n_features, (lag + 1) * data.n_features)
        factor = regularised_cholesky(gram[own, own], magnitude[own], gram.new_zeros(1))[0]
        explained.append(torch.linalg.solve_triangular(factor, cross[own], upper=False).square().sum())
    lag_r = (torch.stack(explained[::-1]) / data.y_squares()[0]).sqrt().cpu().numpy()
    return FilterMaps(by_lag(weights), by_lag(patterns), share(weights), share(patterns), lag_r)
