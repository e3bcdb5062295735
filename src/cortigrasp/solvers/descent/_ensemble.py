"""Gradient descent on several copies of a network at once, each of which leaves one fold out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.solvers._upload import upload
from cortigrasp.solvers.descent._crops import Crops
from cortigrasp.solvers.descent._descent import Descent, Schedule

_WARM_UP = 0.05  # of the steps
_DECAY = 0.5  # of the steps


@dataclass(frozen=True)
class EnsembleSchedule(Schedule):
    """It runs for `max_epochs` of `steps_per_epoch`, on crops of `crop` samples.

    The first `unscored` samples of a crop only warm the network up. `mixup` is the largest share of another
    crop that is mixed into a crop, targets and all (Zhang et al. 2018). `sparsity` weighs a group lasso on
    the features.
    """

    steps_per_epoch: int
    crop: int
    unscored: int
    mixup: float
    sparsity: float


class EnsembleDescent(Descent):
    """Takes a fixed number of steps while the learning rate falls to zero, so it never stops early.

    `folds` gives each row of `train` its fold, or -1 where it has no target. Copy k learns from all folds but
    k. `network.batch` takes and gives (copies, crops, time, columns). The result is `network` itself.
    """

    schedule: EnsembleSchedule
    network: Any

    def __init__(
        self, network: Any, train: Crops, folds: NDArray[np.int64], schedule: EnsembleSchedule
    ) -> None:
        super().__init__(network, train, None, schedule)
        self.steps_per_epoch = schedule.steps_per_epoch
        learns = (folds >= 0) & (folds != np.arange(network.n_copies)[:, None])
        self._learns = upload(learns, self.device)
        longest = learns.sum(1).max()
        rows = np.array([np.flatnonzero(own)[np.arange(longest) * own.sum() // longest] for own in learns])
        self._rows = upload(rows, self.device)
        # Drawing fresh noise would cost more than the step itself, so each step takes a slice of this.
        batch_values = network.n_copies * schedule.batch_size * schedule.crop * train.inputs.shape[1]
        self._noise = torch.randn(2 * batch_values, device=self.device)

    def loss(self) -> Tensor:
        schedule = self.schedule
        self._reseed_step()
        self._set_learning_rate()
        inputs, targets, scored = self._draw()
        errors = (self.network.batch(inputs) - targets).square().mean(3) * scored
        losses = errors.sum((1, 2)) / scored.sum((1, 2)).clamp(min=1)
        losses = losses + schedule.sparsity * self.network.feature_norms().sum(1)
        return losses.sum() / len(losses) ** 0.5  # the gradient is then as long as one copy's

    def after_step(self) -> None:
        self.steps += 1  # the falling rate does the work of a running average

    def _set_learning_rate(self) -> None:
        n_steps = self.schedule.max_epochs * self.steps_per_epoch
        rising, falling = (self.steps + 1) / (_WARM_UP * n_steps), (1 - self.steps / n_steps) / _DECAY
        self.optimiser.param_groups[0]["lr"] = self.schedule.learning_rate * min(rising, 1.0, falling)

    def _draw(self) -> tuple[Tensor, Tensor, Tensor]:
        schedule = self.schedule
        shape = (len(self._rows), schedule.batch_size)
        middles = self._rows.gather(1, torch.randint(self._rows.shape[1], shape, device=self.device))
        rows, inside = self.train.rows_around(middles.flatten(), schedule.crop)
        inputs = self.train.inputs.index_select(0, rows.flatten()).view(*shape, rows.shape[1], -1)
        targets = self.train.targets.index_select(0, rows.flatten()).view(*shape, rows.shape[1], -1)
        scored = self._learns.gather(1, rows.view(shape[0], -1)).view(*shape, -1) & inside.view(*shape, -1)
        scored[:, :, : schedule.unscored] = False

        if schedule.mixup:
            share = schedule.mixup * torch.rand(*shape, 1, 1, device=self.device)
            inputs = inputs.lerp_(inputs.roll(1, 1), share)
            targets = targets.lerp_(targets.roll(1, 1), share)
            scored = scored & scored.roll(1, 1)
        start = int(np.random.default_rng([schedule.seed, self.steps]).integers(len(self._noise) // 2))
        noise = self._noise[start : start + inputs.numel()].view_as(inputs)
        inputs.addcmul_(noise, self._own_deviation, value=schedule.noise)
        inputs += schedule.drift * self._own_deviation * torch.randn_like(inputs[:, :, :1])
        return inputs, targets, scored
