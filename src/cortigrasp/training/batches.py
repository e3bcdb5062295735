"""The batches of a network: short pieces of unbroken runs, or trials pieced together from one class."""

import math

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.devices import batch_size, upload
from cortigrasp.solvers.discriminant import balancing_weights, indicators
from cortigrasp.training.plan import Augmentation, Batch, RandomBatches

_CROP = 24  # scored samples
_LEAST_STEPS = 20  # an epoch
_TILE = 256  # scored samples of a held-out crop
_USUAL_STEPS, _LEAST_STEPS_OF_TRIALS = 20, 6  # an epoch
_FADE = 0.1  # of a piece
_GAIN_SPREAD = 0.2  # of a window's log gain
_HELD_OUT_AT_ONCE = 256


class Crops:
    """Runs end to end, in float32. Each has `warm_up` inputs before its first target, as has each crop."""

    def __init__(self, inputs: Tensor, targets: Tensor, run_lengths: Indices, warm_up: int) -> None:
        self.inputs, self.targets, self.warm_up = inputs.float(), targets.float(), warm_up
        self.longest = int(run_lengths.max())
        ends = np.cumsum(run_lengths)
        run = np.repeat(np.arange(len(ends)), run_lengths)
        first = (ends - run_lengths)[run]
        tiles = np.flatnonzero((np.arange(len(run)) - first) % _TILE == 0)
        # For each target row: its run's first row and end, and how much further on its input lies.
        self._first, self._end, self._ahead, self._tiles = (
            upload(values, inputs.device) for values in (first, ends[run], (run + 1) * warm_up, tiles)
        )

    def __len__(self) -> int:
        return len(self.targets)

    def starts_around(self, middles: Tensor, length: int) -> Tensor:
        """Return the first rows of the crops that lie around these rows, as far as their runs allow."""
        length = min(length, self.longest)
        starts = torch.minimum(middles - length // 2, self._end[middles] - length)
        return torch.maximum(starts, self._first[middles])

    def cut(self, starts: Tensor, length: int, shifts: Tensor | None = None) -> tuple[Batch, Tensor]:
        """Return the crops and their rows, (crops, time). Past a run's end, its last row repeats, unscored.

        `shifts` moves each crop's inputs in time, but never out of its run.
        """
        steps = torch.arange(-self.warm_up, min(length, self.longest), device=starts.device)
        wanted, last = starts[:, None] + steps, self._end[starts, None] - 1
        rows = input_rows = torch.minimum(wanted, last)
        if shifts is not None:
            input_rows = (rows + shifts).clamp(self._first[starts, None] - self.warm_up, last)
        inputs = _take(self.inputs, input_rows + self._ahead[starts, None])
        rows = rows.clamp(min=0)
        return Batch(inputs, _take(self.targets, rows), (steps >= 0) & (wanted <= last)), rows

    def tiles(self, n_copies: int = 1) -> list[tuple[Batch, Tensor]]:
        """Return crops that score every row once, in batches that so many copies of a network can take."""
        # A network's activations are taken to be a thousand numbers a sample.
        tile_bytes = 4 * n_copies * (min(_TILE, self.longest) + self.warm_up) * (self.inputs.shape[1] + 1000)
        groups = self._tiles.split(batch_size(tile_bytes, self.inputs.device))
        return [self.cut(starts, _TILE) for starts in groups]

    def in_order(self) -> list[Batch]:
        """Return the rows as held-out batches."""
        return [batch for batch, _ in self.tiles()]


class CropBatches(RandomBatches):
    """Crops around random rows. An epoch covers the data about once, in at least 20 steps.

    `channel_of` numbers each feature's channel. Any inputs after those features are never dropped.
    """

    def __init__(self, crops: Crops, batch_size: int, augmentation: Augmentation, channel_of: Tensor) -> None:
        n_steps = max(math.ceil(len(crops) / (batch_size * _CROP)), _LEAST_STEPS)
        super().__init__([crops.inputs, crops.targets, channel_of], n_steps, batch_size, augmentation)
        self._crops, self._channel_of = crops, channel_of
        self._own_deviation = _own_deviation(crops.inputs) if augmentation.drift else 0.0

    def draw(self) -> Batch:
        crops, change = self._crops, self.augmentation
        middles = torch.randint(len(crops), (self.batch_size,), device=self.device)
        shifts = change.shifts(self.batch_size, self.device) if change.shift else None
        batch = _mixed(crops.cut(crops.starts_around(middles, _CROP), _CROP, shifts)[0], change)
        inputs = batch.inputs + change.noise * torch.randn_like(batch.inputs)
        inputs += change.drift * self._own_deviation * torch.randn_like(inputs[:, :1])
        return batch._replace(inputs=_with_dropped_channels(inputs, self._channel_of, change))


class EnsembleBatches(RandomBatches):
    """Crops for several copies of a network, which each leave one fold out.

    `folds` gives each row its fold, or -1 where it has no target. A crop has `length` samples, of which the
    first `n_unscored` only warm the network up. Noise has the unit of drift here.
    """

    def __init__(
        self,
        crops: Crops,
        folds: Indices,
        augmentation: Augmentation,
        channel_of: Tensor,
        *,
        n_steps: int,
        batch_size: int,
        length: int,
        n_unscored: int,
        seed: int,
    ) -> None:
        self._folds = upload(folds, crops.inputs.device)
        examples = [crops.inputs, crops.targets, channel_of, self._folds]
        super().__init__(examples, n_steps, batch_size, augmentation)
        self._crops, self._channel_of, self._seed = crops, channel_of, seed
        self._length, self._n_unscored = length, n_unscored
        self._own_deviation = _own_deviation(crops.inputs)

        learns = (folds >= 0) & (folds != np.arange(folds.max() + 1)[:, None])
        longest = learns.sum(1).max()
        rows = [np.flatnonzero(own)[np.arange(longest) * own.sum() // longest] for own in learns]
        self._learns, self._rows = upload(learns, self.device), upload(rows, self.device)
        # Drawing fresh noise would cost more than the step itself, so each step takes a slice of this.
        batch_values = len(rows) * batch_size * length * crops.inputs.shape[1]
        self._noise = torch.randn(2 * batch_values, device=self.device)

    def draw(self) -> Batch:
        crops, change = self._crops, self.augmentation
        shape = (len(self._rows), self.batch_size)
        middles = self._rows.gather(
            1, torch.randint(self._rows.shape[1], shape, device=self.device)
        ).flatten()
        shifts = change.shifts(len(middles), self.device) if change.shift else None
        batch, rows = crops.cut(crops.starts_around(middles, self._length), self._length, shifts)
        inputs, targets, inside = (values.unflatten(0, shape) for values in batch)
        scored = inside & self._learns.gather(1, rows.view(shape[0], -1)).view_as(inside)
        scored[:, :, : self._n_unscored] = False

        inputs, targets, scored = _mixed(Batch(inputs, targets, scored), change)
        start = int(np.random.default_rng([self._seed, self.n_drawn]).integers(len(self._noise) // 2))
        noise = self._noise[start : start + inputs.numel()].view_as(inputs)
        inputs.addcmul_(noise, self._own_deviation, value=change.noise)
        inputs += change.drift * self._own_deviation * torch.randn_like(inputs[:, :, :1])
        return Batch(_with_dropped_channels(inputs, self._channel_of, change), targets, scored)

    def left_out(self) -> list[Batch]:
        """Return held-out batches, in which each copy is scored on the fold that it leaves out."""
        n_copies = len(self._rows)
        copies = torch.arange(n_copies, device=self.device)[:, None, None]
        batches = []
        for (inputs, targets, inside), rows in self._crops.tiles(n_copies):
            inputs, targets = (values.expand(n_copies, -1, -1, -1) for values in (inputs, targets))
            batches.append(Batch(inputs, targets, inside & (self._folds[rows] == copies)))
        return [batch for batch in batches if batch.weights.any()]


def _take(values: Tensor, rows: Tensor) -> Tensor:
    return values.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _mixed(batch: Batch, change: Augmentation) -> Batch:
    """Mix each crop with the one before it, in place."""
    if not change.mixup:
        return batch
    inputs, targets, scored = batch
    shares = change.mixing_shares((*inputs.shape[:-2], 1, 1), inputs.device)
    inputs.lerp_(inputs.roll(1, -3), shares)
    targets.lerp_(targets.roll(1, -3), shares)
    return Batch(inputs, targets, scored & scored.roll(1, -2))


def _with_dropped_channels(inputs: Tensor, channel_of: Tensor, change: Augmentation) -> Tensor:
    """Set all features of some channels to zero, which is their mean, in place."""
    if change.drop_channels:
        n_features = len(channel_of)
        kept = change.kept_channels((*inputs.shape[:-2], 1, n_features), inputs.device)
        inputs[..., :n_features] *= kept.index_select(-1, channel_of)
    return inputs


def _own_deviation(inputs: Tensor) -> Tensor:
    """Return the size of the part of each standardised input that the others do not explain.

    Drift of the full size would drown the small differences between EEG channels, where their signal lies.
    """
    covariance = inputs.double().T @ inputs.double() / len(inputs)
    covariance.diagonal().add_(1e-6)
    return torch.linalg.inv_ex(covariance)[0].diagonal().rsqrt().float()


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
