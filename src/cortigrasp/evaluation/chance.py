"""Chance levels: the decoder fitted and scored again on surrogates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.evaluation.cross_validation import FoldResult, fold_scores, score_stacked, sets_at_once
from cortigrasp.evaluation.folds import FoldedData, run_lengths
from cortigrasp.evaluation.significance import Chance, widened
from cortigrasp.evaluation.surrogates import (
    Maker,
    SurrogateData,
    SurrogateStore,
    TrialRows,
    circular_shifter,
    phase_scrambler,
    row_strata,
    same_fold,
    surrogate_generators,
    trial_shuffler,
    within_strata,
)
from cortigrasp.solvers.devices import batch_size, in_less_memory_if_needed, side_by_side
from cortigrasp.solvers.moments import NARROW
from cortigrasp.solvers.ridge import RidgeSystem, distinct, lower_product
from cortigrasp.solvers.scores import as_reference, fold_median, scores, scores_from_sums
from cortigrasp.solvers.split import Split

METHODS = {
    "phase": "refitting to targets with scrambled phases",
    "trial_shuffle": "refitting to the targets of other trials",
    "circular_shift": "refitting to circularly shifted targets",
    "neural_phase": "refitting, with all tuning, to features with scrambled phases",
    "prediction_shift": "shifting the targets circularly against the held-out predictions, with no refit",
    "prediction_shuffle": "scoring the held-out predictions against other trials' targets, with no refit",
}
_WITHOUT_REFIT = ("prediction_shift", "prediction_shuffle")
# The factors of a group of folds may take this many batches' memory, since each group makes the surrogates
# anew. A GPU's batch is an eighth of what is free, and the surrogates need room too.
_FEW_BATCHES, _MOST_BATCHES, _GPU_BATCHES = 4, 24, 3
_SOLVING_PER_MAKING = 4  # a group on the CPU is large enough once it spends so much more time on solving

ShareDone = Callable[[float], None]
Generators = Sequence[np.random.Generator]
# Takes the data with other targets, and gives one fold's r and FVAF.
Scorer = Callable[[Split], tuple[Tensor, Tensor]]


def check_method(method: str) -> None:
    if method not in METHODS:
        raise CortigraspError(
            f"chance.methods has no {method!r}.{suggest(method, METHODS)} Choose from {listing(METHODS)}."
        )


def score_surrogates(
    folds: FoldedData,
    results: Sequence[FoldResult],
    method: str,
    n_surrogates: int,
    *,
    trials: TrialRows | None = None,
    seed: int = 0,
    store: SurrogateStore | None = None,
    progress: ShareDone = lambda share: None,
) -> Chance:
    """Score surrogates as the real targets were.

    A decoder that cannot afford a refit for each surrogate target gets `prediction_shift`. One that can
    time trials gets `prediction_shuffle`, which keeps the mean trajectory that it can learn from noise. Runs
    that pass the same `store` share what they can.
    """
    check_method(method)
    progress(0.0)
    if method == "neural_phase":
        decoder = results[0].decoder.for_surrogates() or results[0].decoder
        null = _scrambled_features(folds, trials, decoder, surrogate_generators(seed, n_surrogates), progress)
    elif method in _WITHOUT_REFIT or results[0].decoder.for_surrogates() is None:
        if trials and results[0].decoder.can_time_trials(folds.whole):
            method = "prediction_shuffle"
        elif method not in _WITHOUT_REFIT:
            method = "prediction_shift"
        null = _moved_targets(folds, trials, results, method, surrogate_generators(seed, n_surrogates))
    else:
        null = _refits(results, SurrogateData(folds, method, n_surrogates, trials, seed, store), progress)
    null = torch.stack(as_reference(null[0], null[1]))
    real = fold_scores(results)[0]
    r, fvaf = (fold_median(np.where(np.isnan(real[:, None]), np.nan, score)) for score in null.cpu().numpy())
    if method in _WITHOUT_REFIT:
        r = widened(r).clip(-1, 1)
    return Chance(method, fold_median(real), r, fvaf)


def _refits(results: Sequence[FoldResult], data: SurrogateData, progress: ShareDone) -> Tensor:
    """Return (2, folds, surrogates, targets). Folds go in groups whose factors fit in memory together."""
    train = results[0].fold.fitted_on
    device = train.offset.device
    n_factors = np.mean([len(distinct(result.decoder.for_surrogates().model.alpha)[0]) for result in results])
    factor_bytes = RidgeSystem(train).factor_bytes * n_factors

    def score_group(first: int) -> Tensor:
        n_left = len(results) - first
        n_groups = math.ceil(n_left / _folds_at_once(train, factor_bytes))
        group = results[first : first + math.ceil(n_left / n_groups)]
        scorers = list(side_by_side(partial(_scorer, n_at_once=len(group)), group, device))

        def score(surrogates: Split) -> Tensor:
            pairs = [torch.stack(scorer(surrogates)) for scorer in scorers]
            return torch.stack(pairs, dim=1).unflatten(2, (-1, train.n_targets))

        batches, done = [], 0
        for batch in data.map(score, on_moments=all(map(_needs_only_moments, group))):
            batches.append(batch)
            done += batch.shape[2]
            progress((first + len(group) * done / data.n) / len(results))
        return torch.cat(batches, dim=2)

    groups, n_finished = [], 0
    while n_finished < len(results):
        groups.append(in_less_memory_if_needed(partial(score_group, n_finished)))
        n_finished += groups[-1].shape[1]
    return torch.cat(groups, dim=1)


def _folds_at_once(train: Split, factor_bytes: float) -> int:
    """Return the size of a group. On the CPU it takes much memory only where that saves much time."""
    device = train.offset.device

    def fitting_in(n_batches: int) -> int:
        return batch_size(round(factor_bytes / n_batches), device)

    if device.type != "cpu":
        return fitting_in(_GPU_BATCHES)
    if RidgeSystem(train).stands_alone:
        return 1
    # Operations for each surrogate target: its moments, once a group, and its solution, once a fold.
    making = 6 * train.n_rows * len(train.offset)
    solving = 2 * min(train.width, train.n_rows) ** 2
    worthwhile = math.ceil(_SOLVING_PER_MAKING * making / solving)
    return min(max(worthwhile, fitting_in(_FEW_BATCHES)), fitting_in(_MOST_BATCHES))


def _is_scored_by_moments(result: FoldResult) -> bool:
    test = result.fold.test
    return bool(result.decoder.for_surrogates().is_linear) and test.n_rows >= test.width


def _needs_only_moments(result: FoldResult) -> bool:
    system = RidgeSystem(result.fold.fitted_on)
    return _is_scored_by_moments(result) and not (system.dual or system.stands_alone)


def _scorer(result: FoldResult, n_at_once: int) -> Scorer:
    decoder, fold = result.decoder.for_surrogates(), result.fold
    refit = decoder.refitter(fold.fitted_on)
    kept = replace(fold, train=fold.train.keeping_designs(n_at_once))

    def from_outputs(surrogates: Split) -> tuple[Tensor, Tensor]:
        train, test = same_fold(surrogates, kept)
        return scores(decoder.outputs(refit(train), train, test), test.targets())

    if not _is_scored_by_moments(result):
        return from_outputs
    drift = (fold.test.x_mean - fold.fitted_on.x_mean).flatten()
    # In a quadratic form, twice the lower triangle stands for both.
    triangle = fold.test.gram()[0].tril_().mul_(2)
    triangle.diagonal().mul_(0.5)

    def from_moments(surrogates: Split) -> tuple[Tensor, Tensor]:
        train, test = same_fold(surrogates, fold)
        weights = refit(train)
        products = (weights * test.cross()).sum(0)
        squares = (weights * lower_product(triangle, weights)).sum(0)
        return scores_from_sums(
            products, squares, test.y_squares(), drift @ weights + train.y_mean - test.y_mean, test.n_rows
        )

    return from_moments


def _moved_targets(
    folds: FoldedData,
    trials: TrialRows | None,
    results: Sequence[FoldResult],
    method: str,
    generators: Generators,
) -> Tensor:
    measured = torch.cat([result.measured for result in results])
    tested = folds.rows([block for result in results for block in result.fold.test_blocks])

    def maker_of(rows: slice) -> Maker:
        if method == "prediction_shift":
            return circular_shifter(measured[rows])
        own_trials = TrialRows(run_lengths(trials.of_row[tested[rows]]), measured.device) if trials else None
        return trial_shuffler(measured[rows], own_trials)

    shift = within_strata(row_strata(folds, trials)[tested], maker_of)
    sizes = [len(result.measured) for result in results]
    # The shifted targets, the repeated predictions, and a centred copy of each.
    at_once = batch_size(4 * sum(result.measured.nbytes for result in results), results[0].measured.device)
    null = []
    for first in range(0, len(generators), at_once):
        batch = generators[first : first + at_once]
        by_fold = [
            torch.stack(scores(result.predicted.repeat(1, len(batch)), shifted))
            for result, shifted in zip(results, shift(batch).split(sizes), strict=True)
        ]
        null.append(torch.stack(by_fold, dim=1).unflatten(2, (len(batch), -1)))
    return torch.cat(null, dim=2)


def _scrambled_features(
    folds: FoldedData,
    trials: TrialRows | None,
    decoder: Regressor,
    generators: Generators,
    progress: ShareDone,
) -> Tensor:
    whole = folds.whole
    x = whole.blocks[0].x.joined
    x = torch.where(x.isfinite(), x, whole.offset)
    # A sample that is no row of the folds goes with the next one that is.
    next_row = np.searchsorted(whole.times, np.arange(len(x))).clip(max=whole.n_rows - 1)
    strata = row_strata(folds, trials)[next_row]
    scramble = within_strata(strata, lambda rows: phase_scrambler(x[rows], together=False))

    def score(batch: Generators) -> Tensor:
        if len(batch) == 1:
            return score_stacked(decoder, folds.with_other_values(scramble(batch)), 1)
        values = scramble(batch).unflatten(1, (len(batch), -1))
        chosen = values if whole.columns is None else values.index_select(2, whole.columns)
        return score_stacked(decoder, folds.with_features(chosen.flatten(1)), len(batch))

    size = 1
    if x.device.type != "cpu" and folds.recipe.keep == 1 and not folds.recipe.n_best:
        size = min(sets_at_once(decoder, folds, whole.n_features), batch_size(2 * x.nbytes, x.device))
    batches = [generators[first : first + size] for first in range(0, len(generators), size)]
    # Training draws on torch's one generator, and a wide fit needs much memory.
    is_light = decoder.is_closed_form and whole.width <= NARROW
    null = []
    for scored in side_by_side(score, batches, x.device) if is_light else map(score, batches):
        null.append(scored)
        progress(len(null) / len(batches))
    return torch.cat(null, dim=2)
