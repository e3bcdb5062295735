"""Held-out predictions of a classifier at every time point, on true labels and on shuffled ones."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple

import numpy as np
import torch
from sklearn.model_selection import StratifiedKFold
from torch import Tensor

from cortigrasp.decoders import (
    MklSettings,
    at_rough_precision,
    fit_batch,
    make_kernels,
    require_solved,
    trial_weights,
)
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.solvers import (
    alignment,
    batch_size,
    class_probabilities,
    count_votes,
    fit_kernel_ridge,
    pair_signs,
    side_by_side,
    weights_from_alignment,
)


def stratified_folds(codes: np.ndarray, classes: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """The fold in which each trial is tested."""
    counts = np.bincount(codes)
    if counts.min() < n_folds:
        scarce = [f"{classes[code]} has {counts[code]}" for code in np.flatnonzero(counts < n_folds)]
        fewer = f"Use at most {counts.min()} folds, or leave" if counts.min() > 1 else "Leave"
        raise CortigraspError(
            f"{n_folds} folds need at least {n_folds} trials of each class, but {listing(scarce)}. "
            f"{fewer} such a class out."
        )
    folds = np.empty_like(codes)
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=seed % 2**32)
    for fold, (_, test) in enumerate(splitter.split(codes, codes)):
        folds[test] = fold
    return folds


def shuffle_within_folds(codes: np.ndarray, folds: np.ndarray, n_shuffles: int, seed: int) -> np.ndarray:
    """(shuffles, trials). Labels stay in their fold, so every shuffle stays stratified."""
    generator = np.random.default_rng(seed)
    shuffles = np.tile(codes, (n_shuffles, 1))
    for fold in np.unique(folds):
        shuffles[:, folds == fold] = generator.permuted(shuffles[:, folds == fold], axis=1)
    return shuffles


class HeldOut(NamedTuple):
    probabilities: Tensor  # (times, trials, classes)
    kernel_weights: Tensor  # (times, folds, groups, widths)
    penalty: Tensor  # (times, folds)
    gap: Tensor  # (times, folds)


@dataclass(frozen=True)
class FoldedTrials:
    """Features (times, trials, features) with their folds. `advance` is told of each number of fits done."""

    features: Tensor
    folds: np.ndarray
    settings: MklSettings
    scale_on_all: bool
    advance: Callable[[int], None]

    def classify(self, codes: np.ndarray, calibrate: bool = False) -> HeldOut:
        """Tune and fit the classifier in every fold at every time."""
        times, training = self._problems()
        labels = torch.where(training, torch.as_tensor(codes, device=training.device), -1)
        signs = pair_signs(self.settings.n_classes, self.features)
        size = self._batch_size(len(self.settings.groups) * len(self.settings.widths))

        def fit_some(some: slice) -> tuple[Tensor, ...]:
            train = training[some]
            fit = fit_batch(self._standardised(times[some], train), labels[some], self.settings, calibrate)
            probabilities = class_probabilities(fit.margins, signs, fit.slope[:, None, None])
            return probabilities * ~train.unsqueeze(-1), fit.kernel_weights, fit.penalty, fit.gap

        parts, batches = [], [slice(first, first + size) for first in range(0, len(times), size)]
        for part in side_by_side(fit_some, batches, training.device):
            parts.append(part)
            self.advance(len(part[0]))
        by_fold, *rest = (
            torch.cat(part).unflatten(0, (len(self.features), -1)) for part in zip(*parts, strict=True)
        )
        return HeldOut(by_fold.sum(1), *rest)

    def classify_in_closed_form(self, labellings: np.ndarray) -> np.ndarray:
        """Kernel ridge's predictions (labellings, times, trials), with weights learned from each labelling.

        Its penalty is the middle one of the list, so that nothing in it was tuned on the true labels.
        """
        labels = torch.as_tensor(labellings, device=self.features.device)
        predictions = labels.new_empty(len(labels), *self.features.shape[:2])
        problems = list(zip(*self._problems(), strict=True))
        found = side_by_side(lambda problem: self._ridge_winners(labels, *problem), problems, labels.device)
        for winners, (time, train) in zip(found, problems, strict=True):
            predictions[:, time, ~train] = winners
            self.advance(1)
        return predictions.cpu().numpy()

    def _ridge_winners(self, labels: Tensor, time: Tensor, train: Tensor) -> Tensor:
        """(labellings, test trials), for one fold at one time."""
        settings, seen = self.settings, labels[None, :, train]
        costs = median_low(settings.penalties) * trial_weights(seen, settings, self.features)
        kernels = make_kernels(self._standardised(time[None], train[None]), settings)
        kernels = at_rough_precision(kernels, costs)[..., train]
        training, testing = kernels[:, :, train], kernels[:, :, ~train]
        weights = weights_from_alignment(alignment(training, seen))
        signs, size, winners = pair_signs(settings.n_classes, kernels), self._batch_size(4), []
        pieces = (tensor.split(size, 1) for tensor in (weights, seen, costs.to(kernels.dtype)))
        for mixture, labelling, cost in zip(*pieces, strict=True):
            machines = require_solved(
                fit_kernel_ridge(training, mixture, labelling, cost, settings.n_classes)
            )
            winners.append(count_votes(machines.margins(testing)[0], signs).argmax(-1))
        return torch.cat(winners)

    def _problems(self) -> tuple[Tensor, Tensor]:
        """The time index and the mask of training trials, for each fold of each time."""
        device = self.features.device
        training = torch.as_tensor(self.folds != np.unique(self.folds)[:, None], device=device)
        times = torch.arange(len(self.features), device=device)
        return times.repeat_interleave(len(training)), training.repeat(len(times), 1)

    def _batch_size(self, matrices_each: int) -> int:
        entries = matrices_each * len(self.folds) ** 2
        return batch_size(2 * entries * self.features.element_size(), self.features.device)

    def _standardised(self, times: Tensor, training: Tensor) -> Tensor:
        features = self.features[times]
        share = (training | self.scale_on_all).to(features.dtype).unsqueeze(1)
        share = share / share.sum(-1, keepdim=True)
        mean = share @ features
        deviation = (share @ (features - mean).square()).sqrt()
        # What a constant feature leaves after centring is rounding error.
        varies = deviation > len(self.folds) * torch.finfo(features.dtype).eps * mean.abs()
        return (features - mean) * torch.where(varies, 1 / deviation, 0)
