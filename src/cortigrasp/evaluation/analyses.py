"""Where the information is: in subsets of the features, a filter's patterns, or a blend's members."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders import Regressor
from cortigrasp.decoders.wiener import LinearDecoder
from cortigrasp.evaluation.cross_validation import score_stacked, sets_at_once
from cortigrasp.evaluation.folds import FoldedData, weight_sizes
from cortigrasp.evaluation.significance import holm, paired_difference
from cortigrasp.solvers.devices import side_by_side
from cortigrasp.solvers.moments import NARROW
from cortigrasp.solvers.ridge import regularised_cholesky
from cortigrasp.solvers.scores import fold_median, scores
from cortigrasp.solvers.split import Split

_LEAST_FOLDS = 3
_N_STRETCHES = 10  # of each test fold, where there are too few folds to pair
_MOST_FOLDS = 5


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


class DecodedRows(NamedTuple):
    """A fitted decoder, rows that it has not seen, and what it `predicted` there, (rows, targets)."""

    decoder: Regressor
    rows: Split
    predicted: Tensor
    measured: Tensor


def member_details(folds: Sequence[DecodedRows], test_to_train: float) -> dict[str, list[Any]]:
    """Return `members` and `gain`, each with one plain value a target; nothing unless the decoder is a blend.

    Members are scored like the blend, by the median over folds. `paired_difference` takes `test_to_train`.
    """
    reference = folds[0].decoder.reference_member
    if reference is None:
        return {}
    alone = [fold.decoder.predict_members(fold.rows) for fold in folds]
    members: list[dict[str, Any]] = [{} for _ in range(folds[0].measured.shape[1])]
    for name in alone[0]:
        by_fold = [
            torch.stack(scores(own[name], fold.measured)) for own, fold in zip(alone, folds, strict=True)
        ]
        r, fvaf = (fold_median(values) for values in torch.stack(by_fold, dim=1).cpu().numpy())
        for target, entry in enumerate(members):
            entry[name] = {"r": float(r[target]), "fvaf": float(fvaf[target])}
    gains = _gains(folds, [own[reference] for own in alone], test_to_train)
    return {"members": members, "gain": [{"over": reference, **gain} if gain else None for gain in gains]}


def _gains(
    folds: Sequence[DecodedRows], reference: list[Tensor], test_to_train: float
) -> list[dict[str, Any] | None]:
    """Test the fall in squared error, as a share of the target's variance within folds.

    All folds share that variance, so one in which the target hardly moves cannot outweigh the rest.
    """
    variance = torch.stack([fold.measured.var(0, correction=0) for fold in folds]).mean(0)
    falls = [
        ((other - fold.measured).square() - (fold.predicted - fold.measured).square()) / variance
        for fold, other in zip(folds, reference, strict=True)
    ]
    paired_by = "folds"
    if len(folds) < _LEAST_FOLDS:
        paired_by, test_to_train = "stretches", 0.0
        falls = [stretch for fall in falls for stretch in fall.tensor_split(min(_N_STRETCHES, len(fall)))]
    by_target = torch.stack([fall.mean(0) for fall in falls]).T.cpu().numpy()
    differences = [paired_difference(values, 0.0, test_to_train) for values in by_target]
    corrected = iter(holm([difference.p for difference in differences if difference]))
    gains: list[dict[str, Any] | None] = []
    for difference in differences:
        if difference is None:
            gains.append(None)
            continue
        interval = {"fvaf": difference.mean, "low": difference.low, "high": difference.high}
        test = {"p": difference.p, "p_corrected": next(corrected), "pairs": len(difference.values)}
        gains.append({**interval, **test, "paired_by": paired_by})
    return gains


def some_folds(n_folds: int) -> list[int]:
    """Return up to five folds, evenly spread, so that the curve's cost does not grow with their number."""
    return np.unique(np.linspace(0, n_folds - 1, _MOST_FOLDS).round().astype(int)).tolist()


def shortened_folds(folds: FoldedData) -> list[tuple[Split, list[Split]]]:
    """Return some folds' training and test rows, for fits on the first of the former.

    Those start after the test blocks and wrap around, so that the folds try different stretches.
    """
    whole, partitions, pairs = folds.whole, folds.partitions(validate=False), []
    for partition in (partitions[index] for index in some_folds(len(partitions))):
        blocks = sorted(partition.train, key=lambda block: (block - partition.test[-1]) % len(whole.parts))
        pairs.append((whole.take(blocks), [whole.take(partition.test)]))
    return pairs


def score_first_rows(
    decoder: Regressor, folds: FoldedData, training: Split, size: int, tests: Sequence[Split]
) -> Tensor:
    """Return (2, tests, targets) for a fit on the first `size` rows, whose last fifth validates first."""
    # Ranking channels needs two blocks to train on.
    first, second = training.row_range(0, size * 2 // 5), training.row_range(size * 2 // 5, size * 4 // 5)
    train = folds.prepare(first + second)
    last = training.row_range(size * 4 // 5, size).seen_as(train)
    fitted = clone(decoder)
    if decoder.needs_validation:
        fitted.fit_split(train, last, refit=True)
    else:
        fitted.fit_split(train + last, None)
    seen = [replace(test.seen_as(train), offset=test.offset) for test in tests]
    return torch.stack(
        [torch.stack(scores(fitted.predict_split(test), test.targets())) for test in seen], dim=1
    )
