"""Gradient descent on a classifier of windows, with trials pieced together from others of their class."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.solvers.descent._crops import Crops
from cortigrasp.solvers.descent._descent import Descent, Schedule

_USUAL_STEPS, _LEAST_STEPS = 20, 6  # an epoch
_FADE = 0.1  # of a piece


@dataclass(frozen=True)
class TrialSchedule(Schedule):
    """It runs for `max_epochs`. A window is made of `n_pieces`, and its log gain has the spread `gain`."""

    n_pieces: int
    gain: float


class TrialDescent(Descent):
    """Minimise the log loss in a fixed number of steps, while the learning rate falls to zero.

    `network` takes (batch, channels, samples) to (batch, classes), as `windows` and `labels` are shaped.
    Classes are drawn equally often. Only the weights of linear and convolutional layers decay.
    """

    schedule: TrialSchedule

    def __init__(self, network: nn.Module, windows: Tensor, labels: Tensor, schedule: TrialSchedule) -> None:
        order = labels.argsort(stable=True)
        train = Crops(windows[order].flatten(1), labels[order].unsqueeze(1), np.array([len(labels)]), 0)
        super().__init__(network, train, None, schedule)
        one_pass = math.ceil(len(labels) / schedule.batch_size)
        self.steps_per_epoch = max(one_pass, min(4 * one_pass, _USUAL_STEPS), _LEAST_STEPS)
        self.optimiser = torch.optim.AdamW(
            _by_decay(self.network), schedule.learning_rate, weight_decay=schedule.weight_decay, foreach=True
        )
        self._windows = train.inputs.view(windows.shape)
        self._classes, self._counts = labels.unique(return_counts=True)
        self._firsts = self._counts.cumsum(0) - self._counts
        self._pieces = _fading_pieces(windows.shape[2], schedule.n_pieces, self.device)

    def loss(self) -> Tensor:
        schedule = self.schedule
        self._reseed_step()
        progress = self.steps / (schedule.max_epochs * self.steps_per_epoch)
        for group in self.optimiser.param_groups:
            group["lr"] = schedule.learning_rate * (1 + math.cos(math.pi * progress)) / 2
        drawn = torch.randint(len(self._classes), (schedule.batch_size,), device=self.device)
        batch = self._windows.new_zeros(len(drawn), *self._windows.shape[1:])
        for samples, fade in self._pieces:
            places = torch.rand(len(drawn), device=self.device) * self._counts[drawn]
            trials = self._firsts[drawn] + places.long()
            batch[:, :, samples].addcmul_(self._windows[:, :, samples].index_select(0, trials), fade)
        batch *= (schedule.gain * torch.randn_like(batch[:, :1, :1])).exp()
        return nn.functional.cross_entropy(self.network(batch), self._classes[drawn])


def _by_decay(network: nn.Module) -> list[dict[str, object]]:
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)]
    decaying = {id(layer.weight) for layer in layers}
    weights = list(network.parameters())
    return [
        {"params": [weight for weight in weights if id(weight) in decaying]},
        {"params": [weight for weight in weights if id(weight) not in decaying], "weight_decay": 0.0},
    ]


def _fading_pieces(n_samples: int, n_pieces: int, device: torch.device) -> list[tuple[slice, Tensor]]:
    """Return each piece's samples and gains. They fade into each other at constant power, with no click."""
    n_pieces = min(n_pieces, n_samples)
    position = (np.arange(n_samples) + 0.5) * n_pieces / n_samples
    pieces = []
    for piece in range(n_pieces):
        rising = (position - piece) / _FADE + 0.5 if piece else np.ones(n_samples)
        falling = (piece + 1 - position) / _FADE + 0.5 if piece < n_pieces - 1 else np.ones(n_samples)
        power = np.minimum(rising, falling).clip(0, 1)
        inside = np.flatnonzero(power)
        gains = torch.as_tensor(np.sqrt(power[inside]), dtype=torch.float32, device=device)
        pieces.append((slice(inside[0], inside[-1] + 1), gains))
    return pieces
