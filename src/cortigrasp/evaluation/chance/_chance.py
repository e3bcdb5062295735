"""Chance levels: the decoder fitted and scored again on surrogates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp.decoders import WienerCascade, WienerFilter
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.evaluation._cross_validate import FoldResult, fold_scores, run_folds
from cortigrasp.evaluation._folds import Folds
from cortigrasp.evaluation.chance._significance import Chance
from cortigrasp.evaluation.chance._surrogate_data import SurrogateData, same_fold
from cortigrasp.evaluation.chance._surrogates import (
    Trials,
    circular_shifter,
    phase_scrambler,
    surrogate_generators,
)
from cortigrasp.evaluation.scoring._scores import fold_median, scores, scores_from_sums
from cortigrasp.solvers import NARROW, Split, batch_size, distinct, side_by_side

METHODS = {
    "phase": "refitting to targets with scrambled phases",
    "trial_shuffle": "refitting to the targets of other trials",
    "circular_shift": "refitting to circularly shifted targets",
    "neural_phase": "refitting, with all tuning, to features with scrambled phases",
    "prediction_shift": "shifting the targets circularly against the held-out predictions, with no refit",
}
_FACTOR_BATCHES = 24  # factors may take this many batches' memory, since each group makes the surrogates anew

Progress = Callable[[float], None]
# Takes the data with other targets, and gives one fold's r and FVAF.
Scorer = Callable[[Split], tuple[Tensor, Tensor]]


def check_method(method: str) -> None:
    if method not in METHODS:
        raise CortigraspError(
            f"chance.methods has no {method!r}.{suggest(method, METHODS)} Choose from {listing(METHODS)}."
        )


def score_surrogates(
    folds: Folds,
    results: Sequence[FoldResult],
    method: str,
    n_surrogates: int,
    *,
    trials: Trials | None = None,
    seed: int = 0,
    store: dict[Any, Any] | None = None,
    progress: Progress = lambda share: None,
) -> Chance:
    """Score surrogates as the real targets were.

    A decoder that cannot afford a refit for each surrogate target gets `prediction_shift`. Runs that pass
    the same `store` share what they can.
    """
    check_method(method)
    progress(0.0)
    if method == "neural_phase":
        decoder = results[0].decoder.for_surrogates() or results[0].decoder
        null = _scrambled_features(folds, decoder, n_surrogates, seed, progress)
    elif method == "prediction_shift" or results[0].decoder.for_surrogates() is None:
        method, null = "prediction_shift", _shifted_predictions(results, n_surrogates, seed)
    else:
        null = _refits(
            results, SurrogateData(folds.whole, method, n_surrogates, trials, seed, store), progress
        )
    real = fold_scores(results)[0]
    r, fvaf = (fold_median(np.where(np.isnan(real[:, None]), np.nan, score)) for score in null.cpu().numpy())
    if method == "prediction_shift":
        # Each pair of blocks meets twice in cross-validation, once as training and once as test. That up to
        # doubles the variance of a real score, and shifts after the fact do not see it.
        r = (r.mean(axis=0) + 2**0.5 * (r - r.mean(axis=0))).clip(-1, 1)
    return Chance(method, fold_median(real), r, fvaf)


def _refits(results: Sequence[FoldResult], data: SurrogateData, progress: Progress) -> Tensor:
    """Return (2, folds, surrogates, targets). Folds go in groups whose factors fit in memory together."""
    train = results[0].fold.fitted_on
    n_factors = np.mean([len(distinct(result.decoder.for_surrogates().model.alpha)[0]) for result in results])
    factor_bytes = 8 * min(train.width, train.n_rows) ** 2 * n_factors
    most = batch_size(round(factor_bytes / _FACTOR_BATCHES), train.offset.device)
    size = math.ceil(len(results) / math.ceil(len(results) / most))

    def score_group(first: int) -> Tensor:
        group = results[first : first + size]
        scorers = list(side_by_side(_scorer, group, train.offset.device))

        def score(surrogates: Split) -> Tensor:
            pairs = [torch.stack(scorer(surrogates)) for scorer in scorers]
            return torch.stack(pairs, dim=1).unflatten(2, (-1, train.n_targets))

        batches, done = [], 0
        for batch in data.map(score):
            batches.append(batch)
            done += batch.shape[2]
            progress((first + len(group) * done / data.n) / len(results))
        return torch.cat(batches, dim=2)

    return torch.cat([score_group(first) for first in range(0, len(results), size)], dim=1)


def _scorer(result: FoldResult) -> Scorer:
    decoder, fold = result.decoder.for_surrogates(), result.fold
    refit = decoder.refitter(fold.fitted_on)

    def from_outputs(surrogates: Split) -> tuple[Tensor, Tensor]:
        train, test = same_fold(surrogates, fold)
        return scores(decoder.outputs(refit(train), train, test), test.targets())

    if isinstance(decoder, WienerCascade) or fold.test.n_rows < fold.test.width:
        return from_outputs
    gram, drift = fold.test.gram()[0], (fold.test.x_mean - fold.fitted_on.x_mean).flatten()

    def from_moments(surrogates: Split) -> tuple[Tensor, Tensor]:
        train, test = same_fold(surrogates, fold)
        weights = refit(train)
        products, squares = (weights * test.cross()).sum(0), (weights * (gram @ weights)).sum(0)
        return scores_from_sums(
            products, squares, test.y_squares(), drift @ weights + train.y_mean - test.y_mean, test.n_rows
        )

    return from_moments


def _shifted_predictions(results: Sequence[FoldResult], n: int, seed: int) -> Tensor:
    shift = circular_shifter(torch.cat([result.measured for result in results]))
    sizes = [len(result.measured) for result in results]
    generators = surrogate_generators(seed, n)
    # The shifted targets, the repeated predictions, and a centred copy of each.
    at_once = batch_size(4 * sum(result.measured.nbytes for result in results), results[0].measured.device)
    null = []
    for first in range(0, n, at_once):
        batch = generators[first : first + at_once]
        by_fold = [
            torch.stack(scores(result.predicted.repeat(1, len(batch)), shifted))
            for result, shifted in zip(results, shift(batch).split(sizes), strict=True)
        ]
        null.append(torch.stack(by_fold, dim=1).unflatten(2, (len(batch), -1)))
    return torch.cat(null, dim=2)


def _scrambled_features(folds: Folds, decoder: Any, n: int, seed: int, progress: Progress) -> Tensor:
    whole = folds.whole
    x = whole.blocks[0].x.joined
    scramble = phase_scrambler(torch.where(x.isfinite(), x, whole.offset), together=False)

    def score(rng: np.random.Generator) -> Tensor:
        results = run_folds(clone(decoder), folds.with_other_values(scramble([rng])))
        return torch.stack([torch.stack([result.r, result.fvaf]) for result in results], dim=1)

    # Training draws on torch's one generator, and a wide fit needs much memory.
    light = isinstance(decoder, WienerFilter) and whole.width <= NARROW
    generators, null = surrogate_generators(seed, n), []
    for pair in side_by_side(score, generators, x.device) if light else map(score, generators):
        null.append(pair)
        progress(len(null) / n)
    return torch.stack(null, dim=2)
