"""The multiple-kernel classifier in all folds and at all times together, on true and on shuffled labels."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from statistics import median_low

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.classifiers.mkl._fit import (
    fit_batch,
    make_kernels,
    report_convergence,
    require_solved,
    rough_precision,
    trial_weights,
)
from cortigrasp.decoders.classifiers.mkl._settings import MklSettings
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.solvers.kernel._kernel_ridge import fit_kernel_ridge, weights_from_alignment
from cortigrasp.solvers.kernel._kernels import Classmates
from cortigrasp.solvers.kernel._pairwise import class_probabilities, count_votes, pair_signs

_LEAST_LABELLINGS = 64  # in a batch, since each batch makes the kernels anew


@dataclass(frozen=True)
class MklFolds:
    """Features (times, trials, features), with masks (folds, trials) of the training and the test trials.

    `advance` is told of each number of fits done.
    """

    features: Tensor
    training: Tensor
    testing: Tensor
    settings: MklSettings
    scale_on_all: bool
    advance: Callable[[float], None]

    def classify(self, codes: Indices, groups: Indices, calibrate: bool) -> tuple[Array, dict[str, Array]]:
        """Return the test trials' probabilities (times, trials, classes), and each fit's details.

        `groups` is (folds, trials): what to keep whole when the penalty is chosen, or -1.
        """
        times, folds = self._problems()
        labels = torch.where(self.training, torch.as_tensor(codes, device=folds.device), -1)
        kept_whole = torch.as_tensor(groups, device=folds.device) if groups.max() >= 0 else None
        signs = pair_signs(self.settings.n_classes, self.features)
        size = self._batch_size(len(self.settings.groups) * len(self.settings.widths))

        def fit_some(some: slice) -> tuple[Tensor, ...]:
            own = folds[some]
            features = self._standardised(times[some], self.training[own])
            own_groups = None if kept_whole is None else kept_whole[own]
            fit = fit_batch(features, labels[own], self.settings, calibrate, own_groups)
            probabilities = class_probabilities(fit.margins, signs, fit.slope[:, None, None])
            return probabilities * self.testing[own].unsqueeze(-1), fit.kernel_weights, fit.penalty, fit.gap

        parts, batches = [], [slice(first, first + size) for first in range(0, len(times), size)]
        for part in side_by_side(fit_some, batches, folds.device):
            parts.append(part)
            self.advance(len(part[0]))
        by_fold, weights, penalty, gap = (
            torch.cat(part).unflatten(0, (len(self.features), -1)) for part in zip(*parts, strict=True)
        )
        report_convergence(gap, self.settings)
        details = {"kernel_weights": weights, "C": penalty, "gap": gap, "converged": gap <= self.settings.tol}
        return by_fold.sum(1).cpu().numpy(), {name: values.cpu().numpy() for name, values in details.items()}

    def classify_in_closed_form(self, labellings: Indices) -> NDArray[np.int16]:
        """Kernel ridge's predictions (labellings, times, trials), with weights learned from each labelling.

        Its penalty is the middle one of the list, so that nothing in it was tuned on the true labels.
        """
        labels = torch.as_tensor(labellings, device=self.features.device)
        predictions = labels.new_zeros(len(labels), *self.features.shape[:2])
        # Each takes half a float32 matrix.
        size = batch_size(2 * self.features.shape[1] ** 2, labels.device, least=_LEAST_LABELLINGS)
        batches = [slice(first, first + size) for first in range(0, len(labels), size)]
        problems = list(product(range(len(self.training)), batches))
        found = side_by_side(
            lambda pair: self._ridge_winners(pair[0], labels[pair[1]]), problems, labels.device
        )
        for winners, (fold, some) in zip(found, problems, strict=True):
            predictions[some, :, self.testing[fold]] = winners
            self.advance(len(self.features) * len(winners) / len(labels))
        return predictions.cpu().numpy().astype(np.int16)

    def _ridge_winners(self, fold: int, labels: Tensor) -> Tensor:
        """Return (labellings, times, test trials) for one fold."""
        settings, mask = self.settings, self.training[fold]
        train, test = mask.nonzero()[:, 0], self.testing[fold].nonzero()[:, 0]
        seen = labels[None, :, train]
        costs = median_low(settings.penalties) * trial_weights(seen, settings, self.features)
        costs = costs.to(rough_precision(costs))
        classmates, signs = Classmates(seen, costs.dtype), pair_signs(settings.n_classes, costs)

        def winners_at(time: Tensor) -> Tensor:
            features = self._standardised(time[None], mask[None])
            references = features[:, train]
            training = make_kernels(references, references, settings, costs.dtype)
            testing = make_kernels(features[:, test], references, settings, costs.dtype)
            weights = weights_from_alignment(classmates.alignment(training))
            pieces = (tensor.split(self._batch_size(4), 1) for tensor in (weights, seen, costs))
            margins = []
            for mixture, labelling, cost in zip(*pieces, strict=True):
                machines = fit_kernel_ridge(training, mixture, labelling, cost, settings.n_classes)
                margins.append(require_solved(machines).margins(testing)[0])
            return count_votes(torch.cat(margins), signs).argmax(-1)

        times = torch.arange(len(self.features), device=labels.device)
        return torch.stack([winners_at(time) for time in times], dim=1)

    def _problems(self) -> tuple[Tensor, Tensor]:
        """The index of the time and of the fold, for each fold of each time."""
        times = torch.arange(len(self.features), device=self.features.device)
        folds = torch.arange(len(self.training), device=self.features.device)
        return times.repeat_interleave(len(folds)), folds.repeat(len(times))

    def _batch_size(self, matrices_each: int) -> int:
        entries = matrices_each * self.features.shape[1] ** 2
        return batch_size(2 * entries * self.features.element_size(), self.features.device)

    def _standardised(self, times: Tensor, training: Tensor) -> Tensor:
        features = self.features[times]
        share = (training | self.scale_on_all).to(features.dtype).unsqueeze(1)
        share = share / share.sum(-1, keepdim=True)
        mean = share @ features
        deviation = (share @ (features - mean).square()).sqrt()
        # What a constant feature leaves after centring is rounding error.
        varies = deviation > features.shape[1] * torch.finfo(features.dtype).eps * mean.abs()
        return (features - mean) * torch.where(varies, 1 / deviation, 0)
