"""Cross-validating a decoder of whole movements, through the weights of spatiotemporal synergies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import clone
from torch import Tensor

from cortigrasp.decoders import WienerFilter
from cortigrasp.evaluation._cross_validate import run_folds
from cortigrasp.evaluation._folds import Folds, Recipe
from cortigrasp.evaluation.chance._significance import Chance
from cortigrasp.evaluation.chance._surrogates import derangement, surrogate_generators
from cortigrasp.evaluation.scoring._scores import fold_median, scores
from cortigrasp.evaluation.splitters._pooled import DealtTrials
from cortigrasp.evaluation.splitters._splitter import Unit, fold_numbers
from cortigrasp.solvers import Split
from cortigrasp.targets import Synergies, fit_synergies

Array = NDArray[np.float64]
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


def deal_folds(labels: Sequence[str], n_folds: int, seed: int) -> NDArray[np.int64]:
    """Deal each label's trials to the folds in turn, in random order."""
    units = [Unit(label=label) for label in labels]
    return fold_numbers(DealtTrials(n_folds, seed).split(units, validate=False), len(units))


def fit_weights(decoder: WienerFilter, train: Split) -> WienerFilter:
    """Fit on all of `train`, with each synergy's penalty chosen across its blocks."""
    fitted = clone(decoder)
    tuned = [result.decoder for result in run_folds(decoder, Folds(train, Recipe()))]
    fitted.fit_whole(train, tuned)
    return fitted


def inner_blocks(trials: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    return [trials[start::_INNER_FOLDS] for start in range(min(_INNER_FOLDS, len(trials)))]


def cross_validate_movements(
    decoder: WienerFilter,
    x: Tensor,
    movements: Array,
    fold_of: NDArray[np.int64],
    *,
    n_synergies: float,
    centre: bool = False,
    published: bool = False,
    n_surrogates: int = 0,
    seed: int = 0,
) -> MovementScores:
    """`x` is (trials, features). Synergies and scaling come from the training trials, unless `published`.

    A surrogate gives each trial the movement of another in its fold, which leaves the synergies as they are.
    """
    members = [np.flatnonzero(fold_of == fold) for fold in range(fold_of.max() + 1)]
    donors = np.empty((len(x), n_surrogates), int)
    for column, rng in zip(donors.T, surrogate_generators(seed, n_surrogates), strict=True):
        for trials in members:
            column[trials] = trials[derangement(len(trials), rng)]

    reconstructed, decoded = np.empty_like(movements), np.empty_like(movements)
    by_fold, null, counts = [], [], []
    for test in members:
        training = np.setdiff1d(np.arange(len(x)), test)
        synergies = fit_synergies(movements if published else movements[training], n_synergies, centre=centre)
        weights = torch.as_tensor(synergies.transform(movements), device=x.device)
        data = Split.of(x, weights, [*inner_blocks(training), test], 1)
        inner = range(len(data.parts) - 1)
        train = Folds(data, Recipe(standardise=True, published=published)).prepare(data.take(inner))
        fitted = fit_weights(decoder, train)
        reconstructed[test] = _rebuilt(synergies, weights[test])
        decoded[test] = _rebuilt(synergies, fitted.predict_split(data.take([-1]).seen_as(train)))
        mean = np.broadcast_to(movements[training].mean(axis=0), decoded[test].shape)
        mean_mixture = np.broadcast_to(_rebuilt(synergies, train.y_mean), decoded[test].shape)
        by_fold.append(
            [
                _strict(decoded[test], movements[test]),
                _strict(mean, movements[test]),
                _as_published(decoded[test], reconstructed[test]),
                _as_published(mean_mixture, reconstructed[test]),
            ]
        )
        counts.append(len(synergies.components))
        if n_surrogates:
            shuffled = data.with_targets(weights[donors[data.times]].flatten(1)).seen_as(train)
            others = shuffled.take(inner)
            guesses = fitted.outputs(fitted.refitter(train)(others), others, shuffled.take([-1]))
            score, truth = (_as_published, reconstructed) if published else (_strict, movements)
            pairs = zip(guesses.unflatten(1, (n_surrogates, -1)).unbind(1), donors[test].T, strict=True)
            null.append([score(_rebuilt(synergies, guess), truth[donor]) for guess, donor in pairs])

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


def trial_correlations(predicted: Array, measured: Array) -> Array:
    """Return r within each trial and joint, (trials, joints)."""
    a, b = (torch.tensor(values).transpose(0, 1).flatten(1) for values in (predicted, measured))
    return scores(a, b)[0].view(len(predicted), -1).numpy()


def _rebuilt(synergies: Synergies, weights: Tensor) -> Array:
    return synergies.inverse_transform(weights.cpu().numpy())


def _strict(predicted: Array, measured: Array) -> Array:
    return torch.stack(
        scores(torch.tensor(predicted).flatten(0, 1), torch.tensor(measured).flatten(0, 1))
    ).numpy()


def _as_published(predicted: Array, reconstructed: Array) -> Array:
    return np.stack(
        [
            np.abs(trial_correlations(predicted, reconstructed)).mean(axis=0),
            _strict(predicted, reconstructed)[1],
        ]
    )
