"""Targets that keep their spectrum and lose their tie to the brain."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers._budget import cached_batch_size
from cortigrasp.solvers._upload import upload

# Takes one generator a surrogate, and gives (rows, surrogates * targets).
Maker = Callable[[Sequence[np.random.Generator]], Tensor]

_LEAST_SERIES = 16  # in one Fourier transform, whose preparation costs as much as a few of them


class TrialRows:
    """Trials end to end, which can be read at any fraction of their length."""

    def __init__(self, lengths: Indices, device: torch.device) -> None:
        starts = np.cumsum(lengths) - lengths
        self.of_row = np.repeat(np.arange(len(lengths)), lengths)
        progress = (np.arange(lengths.sum()) - starts[self.of_row]) / np.maximum(lengths - 1, 1)[self.of_row]
        self.progress = upload(progress, device)
        self.lengths = lengths
        self._first = upload(starts, device)
        self._last = upload(starts + lengths - 1, device)

    def among(self, rows: slice) -> "TrialRows":
        """Return the whole trials that these rows are."""
        return TrialRows(self.lengths[np.unique(self.of_row[rows])], self.progress.device)

    def read(self, y: Tensor, trials: Indices, progress: Tensor) -> Tensor:
        """Interpolate y in the given trials at the given progress, from 0 to 1; the two broadcast."""
        index = upload(trials, y.device)
        first, last = self._first[index], self._last[index]
        place = first + progress * (last - first)
        before = place.long()
        after = torch.minimum(before + 1, last)
        values = y.index_select(0, before.flatten())
        values.lerp_(y.index_select(0, after.flatten()), (place - before).reshape(-1, 1))
        return values.unflatten(0, place.shape)


def within_strata(strata: Indices, maker_of: Callable[[slice], Maker]) -> Maker:
    """Make the surrogates of each run of rows in one stratum by themselves, and join them."""
    edges = np.r_[0, np.flatnonzero(np.diff(strata)) + 1, len(strata)].tolist()
    makers = [maker_of(slice(start, stop)) for start, stop in pairwise(edges)]
    if len(makers) == 1:
        return makers[0]
    return lambda generators: torch.cat([make(generators) for make in makers])


def surrogate_generators(seed: int, n: int, first: int = 0) -> list[np.random.Generator]:
    """Give each surrogate its own stream, so that none depends on its batch. Skip those before `first`."""
    sequences = (np.random.SeedSequence([seed, 1], spawn_key=(index,)) for index in range(first, n))
    return [np.random.default_rng(sequence) for sequence in sequences]


def phase_scrambler(y: Tensor, *, together: bool = True) -> Maker:
    """Rotate each frequency by a random angle; `together` keeps the columns' cross-spectra."""
    mean, n_fft = y.mean(0), next_fast_len(len(y), real=True)
    spectrum = torch.fft.rfft((y - mean).T.contiguous(), n_fft) * (n_fft / len(y)) ** 0.5
    n_columns, n_bins = spectrum.shape
    # Long series go a few at a time, or every step would have to fetch them from main memory.
    n_series = max(cached_batch_size(spectrum[0].nbytes, y.device), _LEAST_SERIES)
    width = n_columns if together else min(n_series, n_columns)
    n_at_once = max(n_series // width, 1)

    def scramble(generators: Sequence[np.random.Generator], columns: slice, out: Tensor) -> None:
        shape = (1 if together else out.shape[1], n_bins)
        shares = np.empty((len(generators), *shape))
        for rng, own in zip(generators, shares, strict=True):
            rng.random(out=own)
        angles = upload(shares, y.device).mul_(2 * np.pi)
        series = torch.fft.irfft(spectrum[columns] * torch.complex(angles.cos(), angles.sin()), n_fft)
        torch.add(series[:, :, : len(y)], mean[columns, None], out=out)

    def make(generators: Sequence[np.random.Generator]) -> Tensor:
        scrambled = y.new_empty(len(generators), n_columns, len(y))
        for first, left in product(range(0, len(generators), n_at_once), range(0, n_columns, width)):
            some, columns = slice(first, first + n_at_once), slice(left, left + width)
            scramble(generators[some], columns, scrambled[some, columns])
        return scrambled.flatten(0, 1).T

    return make


def circular_shifter(y: Tensor) -> Maker:
    """Roll by at least a twentieth of the length either way."""
    least = max(len(y) // 20, 1)

    def make(generators: Sequence[np.random.Generator]) -> Tensor:
        shifts = [int(rng.integers(least, len(y) - least + 1)) for rng in generators]
        rows = torch.arange(len(y), device=y.device)[:, None] - upload(shifts, y.device)
        return y.index_select(0, rows.remainder_(len(y)).flatten()).view(len(y), -1)

    return make


def trial_shuffler(y: Tensor, trials: TrialRows | None) -> Maker:
    """Give each trial another one's targets, stretched to its length."""
    if trials is None or len(trials.lengths) < 2:
        raise CortigraspError(
            "Shuffling trials needs trials, and these data have none, or one. Use chance.methods=[phase]."
        )
    y = y.contiguous()  # its rows are what is picked

    def make(generators: Sequence[np.random.Generator]) -> Tensor:
        donors = np.stack([_other_trials(len(trials.lengths), rng) for rng in generators], axis=1)
        shuffled = y.new_empty(len(y), len(generators), y.shape[1])
        size = cached_batch_size(2 * shuffled[0].nbytes, y.device)
        for first in range(0, len(y), size):
            rows = slice(first, first + size)
            shuffled[rows] = trials.read(y, donors[trials.of_row[rows]], trials.progress[rows, None])
        return shuffled.flatten(1)

    return make


def _other_trials(n: int, rng: np.random.Generator) -> Indices:
    """Move runs of neighbouring trials together: slow signals carry over from one trial to the next."""
    n_runs = max(n // 5, min(n, 6))
    while True:
        runs = np.array_split(np.roll(np.arange(n), rng.integers(n)), n_runs)
        order = np.concatenate([runs[index] for index in rng.permutation(n_runs)])
        if (order != np.arange(n)).all():
            return order


def derangement(n: int, rng: np.random.Generator) -> Indices:
    """Return a random permutation that leaves nothing in its place; n is at least 2."""
    while True:
        order = rng.permutation(n)
        if (order != np.arange(n)).all():
            return order
