"""Cross-validating a decoder of whole movements, through the weights of spatiotemporal synergies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders import WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.analyses import some_folds
from cortigrasp.evaluation.cross_validation import run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe
from cortigrasp.evaluation.significance import Chance
from cortigrasp.evaluation.splitters import Partition, Splitter, Unit, fold_numbers, inner_groups
from cortigrasp.evaluation.surrogates import derangement, find_strata, surrogate_generators
from cortigrasp.features.targets import fit_synergies
from cortigrasp.solvers.scores import fold_median, reference_scores, scores
from cortigrasp.solvers.split import Split

_INNER_FOLDS = 5


@dataclass(frozen=True)
class MovementScores:
    """Held-out movements are (trials, time, joints), and scores are pairs of r and FVAF, (folds, joints).

    `strict` is against the recorded movement. `published` has for r the paper's score: |r| within a trial
    against the synergies' reconstruction. `chance` is for the protocol's own score.
    """

    reconstructed: Array
    decoded: Array
    strict: tuple[Array, Array]
    strict_baseline: tuple[Array, Array]
    published: tuple[Array, Array]
    published_baseline: tuple[Array, Array]
    n_synergies: list[int]
    chance: Chance | None


@dataclass(frozen=True)
class MovementFolds:
    """The trials as units, and the folds that the splitter makes of them."""

    units: list[Unit]
    splitter: Splitter

    @cached_property
    def partitions(self) -> list[Partition]:
        return self.splitter.checked_split(self.units, validate=False)

    def inner_blocks(self, trials: Sequence[int], level: str | None) -> list[Indices]:
        """Divide training trials to choose the penalty: by `level` if it has 3 groups, else in turn."""
        groups = inner_groups(self.units, level, trials)
        if len(groups) < 3:
            groups = [[trial] for trial in trials]
        count = min(_INNER_FOLDS, len(groups))
        return [np.sort(np.concatenate(groups[start::count])) for start in range(count)]

    def strata(self, movements: Array) -> Indices:
        """Number the trials by the recordings between which no movement may be exchanged."""
        origins = list(dict.fromkeys((unit.origin, unit.is_test) for unit in self.units))
        recording = np.array([origins.index((unit.origin, unit.is_test)) for unit in self.units])
        y = torch.from_numpy(movements).flatten(1)
        held_out = self.splitter.holds_out is not None
        # A test file may have a training file's name.
        apart = [origin._replace(file=str(number)) for number, (origin, _) in enumerate(origins)]
        return find_strata(apart, recording, y, np.arange(len(y)), held_out)


def fit_weights(decoder: WienerFilter, train: Split) -> WienerFilter:
    """Fit on all of `train`, with each synergy's penalty chosen across its blocks."""
    if len(train.parts) < 3 and decoder.needs_validation:
        raise CortigraspError(
            f"{train.n_rows} training trials are too few to choose a penalty on. Give more, or one "
            "decoder.alpha."
        )
    fitted = clone(decoder)
    tuned = [result.decoder for result in run_folds(decoder, FoldedData(train, Recipe()))]
    fitted.fit_whole(train, tuned)
    return fitted


@dataclass(frozen=True)
class MovementModel:
    """How movements are decoded from `x`, (trials, features). `validate_by` is what the inner folds hold out.

    With `fit_on_all`, synergies and scaling come from all trials, as published.
    """

    decoder: WienerFilter
    x: Tensor
    movements: Array
    n_synergies: float
    centre: bool = False
    fit_on_all: bool = False
    validate_by: str | None = None


class _FoldFit:
    """Synergies, scaling and the decoder, fitted on some trials and applied to others."""

    def __init__(
        self, model: MovementModel, folds: MovementFolds, training: Sequence[int], test: Sequence[int]
    ) -> None:
        movements = model.movements
        source = movements if model.fit_on_all else movements[list(training)]
        self.synergies = fit_synergies(source, model.n_synergies, centre=model.centre)
        self.weights = torch.as_tensor(self.synergies.transform(movements), device=model.x.device)
        inner = folds.inner_blocks(training, model.validate_by)
        self._data = Split.of(model.x, self.weights, [*inner, np.array(test)], 1)
        self._inner = range(len(inner))
        recipe = Recipe(standardise=True, published=model.fit_on_all)
        self.train = FoldedData(self._data, recipe).prepare(self._data.take(self._inner))
        self.decoder = fit_weights(model.decoder, self.train)
        self.reconstructed = self.rebuilt(self.weights[list(test)])
        self.decoded = self.rebuilt(self.decoder.predict_split(self._data.take([-1]).seen_as(self.train)))

    def rebuilt(self, weights: Tensor) -> Array:
        return self.synergies.inverse_transform(weights.cpu().numpy())

    def refitted_guesses(self, donors: Indices) -> list[Array]:
        """Decode the test trials again for each column of `donors`, with those trials' weights."""
        data = self._data
        shuffled = data.with_targets(self.weights[donors[data.times]].flatten(1)).seen_as(self.train)
        train = shuffled.take(self._inner)
        guesses = self.decoder.outputs(self.decoder.refitter(self.train)(train), train, shuffled.take([-1]))
        return [self.rebuilt(guess) for guess in guesses.unflatten(1, (donors.shape[1], -1)).unbind(1)]


def cross_validate_movements(
    model: MovementModel,
    folds: MovementFolds,
    *,
    published: bool = False,
    n_surrogates: int = 0,
    seed: int = 0,
) -> MovementScores:
    """Score the model in every fold. `published` says which of the two scores gets the chance level.

    A surrogate gives each trial the movement of another in its fold and recording, which leaves the synergies
    as they are. The baseline is the training trials' mean movement, in the same recording where there are
    any.
    """
    movements = model.movements
    strata = folds.strata(movements)
    fold_of = fold_numbers(folds.partitions, len(movements))
    donors = _donors(fold_of, strata, n_surrogates, seed)
    reconstructed, decoded = np.full((2, *movements.shape), np.nan)
    by_fold, null, counts = [], [], []
    for partition in folds.partitions:
        training, test = np.array(partition.train), partition.test
        fit = _FoldFit(model, folds, partition.train, test)
        reconstructed[test], decoded[test] = fit.reconstructed, fit.decoded
        mean = _mean_movements(movements, strata, training, test)
        mean_mixture = fit.synergies.inverse_transform(fit.synergies.transform(mean))
        by_fold.append(
            [
                _strict(decoded[test], movements[test]),
                _strict(mean, movements[test], reference_scores),
                _as_published(decoded[test], reconstructed[test]),
                _as_published(mean_mixture, reconstructed[test]),
            ]
        )
        counts.append(len(fit.synergies.components))
        if n_surrogates:
            pairs = zip(fit.refitted_guesses(donors), donors[test].T, strict=True)
            if published:
                null.append([_as_published(guess, reconstructed[donor]) for guess, donor in pairs])
            else:
                null.append([_strict(guess, movements[donor], reference_scores) for guess, donor in pairs])

    strict, strict_baseline, paper, paper_baseline = (
        (pair[0], pair[1]) for pair in np.transpose(by_fold, (1, 2, 0, 3))
    )
    chance = None
    if n_surrogates:
        r, fvaf = fold_median(np.array(null)).transpose(1, 0, 2)
        chance = Chance("trial_shuffle", fold_median((paper if published else strict)[0]), r, fvaf)
    return MovementScores(
        reconstructed, decoded, strict, strict_baseline, paper, paper_baseline, counts, chance
    )


def with_fewer_trials(
    model: MovementModel, folds: MovementFolds, seed: int
) -> tuple[int, int, Callable[[int], Array]]:
    """Return the most and the least training trials, and what scores a fit on so many, drawn at random.

    Its r and FVAF are against the recorded movements, as (2, folds, joints).
    """
    partitions = [folds.partitions[index] for index in some_folds(len(folds.partitions))]
    rng, strict = np.random.default_rng(seed), replace(model, fit_on_all=False)
    pairs = [(rng.permutation(partition.train).tolist(), partition.test) for partition in partitions]

    def score(size: int) -> Array:
        decoded = [
            (_FoldFit(strict, folds, sorted(order[:size]), test).decoded, test) for order, test in pairs
        ]
        return np.stack([_strict(own, model.movements[test]) for own, test in decoded], axis=1)

    return min(len(order) for order, _ in pairs), max(2 * _INNER_FOLDS, math.ceil(model.n_synergies)), score


def _donors(fold_of: Indices, strata: Indices, n_surrogates: int, seed: int) -> Indices:
    """Return (trials, surrogates). A trial that is alone in its fold and recording keeps its own movement."""
    cell_of = np.unique(np.c_[fold_of, strata], axis=0, return_inverse=True)[1].ravel()
    cells = [np.flatnonzero(cell_of == cell) for cell in range(cell_of.max() + 1)]
    donors = np.tile(np.arange(len(fold_of))[:, None], n_surrogates)
    for column, rng in zip(donors.T, surrogate_generators(seed, n_surrogates), strict=True):
        for trials in cells:
            if len(trials) > 1:
                column[trials] = trials[derangement(len(trials), rng)]
    return donors


def _mean_movements(movements: Array, strata: Indices, training: Indices, test: Sequence[int]) -> Array:
    means = np.empty((len(test), *movements.shape[1:]))
    for stratum in np.unique(strata[test]):
        own = training[strata[training] == stratum]
        means[strata[test] == stratum] = movements[own if len(own) else training].mean(axis=0)
    return means


def trial_correlations(predicted: Array, measured: Array) -> Array:
    """Return r within each trial and joint, (trials, joints), with 0 for a constant prediction."""
    a, b = (torch.tensor(values).transpose(0, 1).flatten(1) for values in (predicted, measured))
    return reference_scores(a, b)[0].view(len(predicted), -1).numpy()


def _strict(
    predicted: Array, measured: Array, score: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = scores
) -> Array:
    return torch.stack(
        score(torch.tensor(predicted).flatten(0, 1), torch.tensor(measured).flatten(0, 1))
    ).numpy()


def _as_published(predicted: Array, reconstructed: Array) -> Array:
    return np.stack(
        [
            np.abs(trial_correlations(predicted, reconstructed)).mean(axis=0),
            _strict(predicted, reconstructed)[1],
        ]
    )
