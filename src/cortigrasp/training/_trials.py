"""Trials as the batches of a classifier, each pieced together from several of one class."""

import math

import numpy as np
import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError
from cortigrasp.solvers._upload import upload
from cortigrasp.solvers.kernel._calibration import balancing_weights
from cortigrasp.solvers.kernel._discriminant import indicators
from cortigrasp.training._augmentation import Augmentation
from cortigrasp.training._plan import Batch, RandomBatches

_USUAL_STEPS, _LEAST_STEPS_OF_TRIALS = 20, 6  # an epoch
_FADE = 0.1  # of a piece
_GAIN_SPREAD = 0.2  # of a window's log gain
_HELD_OUT_AT_ONCE = 256


class TrialBatches(RandomBatches):
    """Windows of (trials, channels, samples), each made of `n_pieces`. Classes are drawn equally often.

    An epoch is one pass over the trials, or up to four where they are few.
    """

    def __init__(
        self,
        windows: Tensor,
        labels: Tensor,
        n_classes: int,
        batch_size: int,
        n_pieces: int,
        augmentation: Augmentation,
    ) -> None:
        if augmentation.shift >= windows.shape[2]:
            raise CortigraspError(
                f"shift is {augmentation.shift} samples, but a trial has only {windows.shape[2]}. Lower it."
            )
        order = labels.argsort(stable=True)
        self._windows = windows[order].float()
        one_pass = math.ceil(len(labels) / batch_size)
        n_steps = max(one_pass, min(4 * one_pass, _USUAL_STEPS), _LEAST_STEPS_OF_TRIALS)
        self._pieces = _fading_pieces(windows.shape[2], n_pieces, windows.device)
        examples = [self._windows, labels[order], *(gains for _, gains in self._pieces)]
        super().__init__(examples, n_steps, batch_size, augmentation)
        self._n_classes = n_classes
        self._classes, self._counts = labels.unique(return_counts=True)
        self._firsts = self._counts.cumsum(0) - self._counts
        self._deviation = self._windows.std() if augmentation.noise else 0.0

    def draw(self) -> Batch:
        change, size, device = self.augmentation, self.batch_size, self.device
        drawn = torch.randint(len(self._classes), (size,), device=device)
        windows = self._windows.new_zeros(size, *self._windows.shape[1:])
        for samples, fade in self._pieces:
            places = torch.rand(size, device=device) * self._counts[drawn]
            trials = self._firsts[drawn] + places.long()
            windows[:, :, samples].addcmul_(self._windows[:, :, samples].index_select(0, trials), fade)
        windows *= (_GAIN_SPREAD * torch.randn_like(windows[:, :1, :1])).exp()

        targets = self._classes[drawn]
        if change.shift:
            windows = _shifted(windows, change.shifts(size, device))
        if change.mixup:
            shares = change.mixing_shares((size, 1), device)
            windows = windows.lerp(windows.roll(1, 0), shares.unsqueeze(2))
            targets = indicators(targets, self._n_classes, windows.dtype)
            targets = targets.lerp(targets.roll(1, 0), shares)
        if change.noise:
            windows += change.noise * self._deviation * torch.randn_like(windows)
        if change.drop_channels:
            windows *= change.kept_channels(windows.shape[:2], device).unsqueeze(2)
        return Batch(windows, targets, windows.new_ones(size))


def whole_trials(windows: Tensor, labels: Tensor, n_classes: int) -> list[Batch]:
    """Return trials as held-out batches. With no trials there are none."""
    if not len(labels):
        return []
    weights = balancing_weights(labels, n_classes, torch.float32)
    columns = (
        values.split(_HELD_OUT_AT_ONCE) for values in (windows.float(), labels, weights / weights.mean())
    )
    return [Batch(*parts) for parts in zip(*columns, strict=True)]


def _shifted(windows: Tensor, shifts: Tensor) -> Tensor:
    """Move each window in time. Its ends are mirrored, since a jump would have power in every band."""
    last = windows.shape[2] - 1
    samples = (torch.arange(last + 1, device=windows.device) + shifts).abs()
    samples = (last - (last - samples).abs()).clamp(min=0)
    return windows.gather(2, samples.unsqueeze(1).expand_as(windows))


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
        pieces.append(
            (slice(inside[0], inside[-1] + 1), upload(np.sqrt(power[inside]), device, torch.float32))
        )
    return pieces
