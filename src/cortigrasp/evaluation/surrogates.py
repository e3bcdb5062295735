"""Surrogate targets, which keep their spectrum and lose their tie to the brain, batch by batch.

Where recordings differ in their targets' level, telling the recordings apart already predicts the targets.
Surrogates that stay within each recording keep that, so it counts as chance.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cortigrasp._typing import Indices, Returned
from cortigrasp.data.dataset import Origin
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.folds import Fold, FoldedData, run_lengths
from cortigrasp.evaluation.splitters import LEVELS, group_names
from cortigrasp.solvers.devices import batch_size, cached_batch_size, once, side_by_side, upload
from cortigrasp.solvers.moments import BlockTargets
from cortigrasp.solvers.split import Split

# Takes one generator a surrogate, and gives (rows, surrogates * targets).
Maker = Callable[[Sequence[np.random.Generator]], Tensor]
_LEAST_SERIES = 16  # in one Fourier transform, whose preparation costs as much as a few of them
_LEAST_TRIALS = 4
_LEAST_ROWS = 50
_NEGLIGIBLE = 0.005  # of a target's variance, between recordings
# For each block, those of its moments that have been computed, by their names in `BlockTargets`.
Moments = list[dict[str, Tensor]]
_MOST_BYTES = 2**30
_AXES = {"mean": 0, "cross": 2, "scatter": 0}  # along which each moment has its surrogates
_LEAST_COLUMNS = 128  # of surrogate targets in a batch; a thinner matrix product is slow
_LEAST_FOR_MOMENTS = 60  # columns that are made at a time, where only their moments are wanted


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


def row_strata(folds: FoldedData, trials: TrialRows | None) -> Indices:
    """Return the stratum of each row of the folds, counted from 0 in their order."""
    plan = folds.plan
    if len(plan.origins) == 1:
        return np.zeros(folds.whole.n_rows, np.int64)
    trial_of_row = trials.of_row if trials else None
    held_out = plan.splitter.holds_out is not None
    return find_strata(plan.origins, plan.recording, folds.whole.targets(), trial_of_row, held_out)


def find_strata(
    origins: Sequence[Origin], recording: Indices, y: Tensor, trial: Indices | None, held_out: bool
) -> Indices:
    """Number the rows by file, or where some files are too short to shuffle, by session or subject.

    `recording` gives each row's place in `origins`. Pooled files whose targets are alike are one stratum.
    """
    for level in reversed(LEVELS):
        names = group_names(origins, level)
        if None in names:
            continue
        lengths = run_lengths(np.unique(np.array(names), return_inverse=True)[1][recording])
        strata = np.repeat(np.arange(len(lengths)), lengths)
        if trial is None:
            is_enough = lengths.min() >= _LEAST_ROWS
        else:
            is_enough = np.bincount(strata[np.unique(trial, return_index=True)[1]]).min() >= _LEAST_TRIALS
        if is_enough and (held_out or _levels_differ(y, lengths)):
            return strata
    return np.zeros(len(recording), np.int64)


def _levels_differ(y: Tensor, lengths: Indices) -> bool:
    mean = y.mean(0)
    between = torch.stack([len(part) * (part.mean(0) - mean).square() for part in y.split(lengths.tolist())])
    return bool((between.sum(0) > _NEGLIGIBLE * (y - mean).square().sum(0)).any())


@dataclass
class SurrogateStore:
    """Holds the moments of the first `n_kept` surrogates of each series, and is emptied by other data."""

    n_kept: float = float("inf")
    identity: Any = None
    moments: dict[tuple[Hashable, range], Moments] = field(default_factory=dict)
    _opened_for: tuple[Split | None, list[int]] = field(default_factory=lambda: (None, []))

    def open_for(self, whole: Split, layout: list[int]) -> None:
        """`layout` is whatever else the surrogates depend on, such as the trials' lengths."""
        if self._opened_for[0] is whole and self._opened_for[1] == layout:
            return
        self._opened_for = whole, layout
        first, digest = whole.blocks[0], hashlib.sha256(repr([layout, whole.n_lags]).encode())
        for values in (*first.x.parts, whole.targets()):
            digest.update(repr([values.shape, values.device]).encode())
            digest.update(values.cpu().contiguous().numpy().data)
        for times in (first.cuts, *(block.times for block in whole.blocks)):
            digest.update(repr(len(times)).encode() + times.tobytes())
        if digest.digest() != self.identity:
            self.identity, self.moments = digest.digest(), {}

    def keep(self, series: Hashable, batch: range, moments: Moments) -> None:
        batches = [moments, *self.moments.values()]
        n_bytes = sum(values.nbytes for each in batches for block in each for values in block.values())
        if batch.start < self.n_kept and n_bytes <= _MOST_BYTES:
            self.moments[series, batch] = moments

    def recall(self, series: Hashable, batch: range) -> Moments | None:
        """Return these surrogates' moments, from whatever batches hold them, or None if any are missing."""
        kept = [(own, moments) for (name, own), moments in list(self.moments.items()) if name == series]
        pieces, first = [], batch.start
        while first < batch.stop:
            found = next((pair for pair in kept if first in pair[0]), None)
            if found is None:
                return None
            own, moments = found
            stop = min(own.stop, batch.stop)
            pieces.append(_cut(moments, len(own), first - own.start, stop - first))
            first = stop
        return joined(pieces)


def moments_of(data: Split) -> Moments:
    return [{name: vars(part)[name] for name in _AXES if name in vars(part)} for part in data.parts]


def joined(batches: Sequence[Moments]) -> Moments:
    """Return the moments that all batches have, for all their surrogates."""
    if len(batches) == 1:
        return batches[0]
    return [
        {
            name: torch.cat([each[name] for each in block], dim=axis)
            for name, axis in _AXES.items()
            if all(name in each for each in block)
        }
        for block in zip(*batches, strict=True)
    ]


def with_moments(whole: Split, moments: Moments, make: Callable[[], Tensor]) -> Split:
    """Return the data with the targets that have these moments. They are made only if they are asked for."""
    made = cache(lambda: whole.with_targets(make()))
    pairs = enumerate(zip(whole.parts, moments, strict=True))
    parts = (_Recalled(part, own, partial(_part_of, made, index)) for index, (part, own) in pairs)
    return replace(whole, parts=tuple(parts))


def _cut(moments: Moments, n_surrogates: int, first: int, count: int) -> Moments:
    def cut(values: Tensor, axis: int) -> Tensor:
        each = values.shape[axis] // n_surrogates
        return values.narrow(axis, first * each, count * each)

    return [{name: cut(values, _AXES[name]) for name, values in block.items()} for block in moments]


def _part_of(made: Callable[[], Split], index: int) -> Tensor:
    return made().parts[index].y


class _Recalled(BlockTargets):
    def __init__(self, like: BlockTargets, moments: dict[str, Tensor], make: Callable[[], Tensor]) -> None:
        self.block, self.n_targets, self._make = like.block, like.n_targets, make
        vars(self).update(moments)

    @once
    def _y(self) -> Tensor:
        return self._make()


@dataclass(frozen=True)
class SurrogateData:
    """`n` surrogates by one method. `store` keeps their moments for later use.

    They are the first of any larger number, and may borrow the moments that were kept for `among`.
    """

    folds: FoldedData
    method: str
    n: int
    trials: TrialRows | None
    seed: int
    store: SurrogateStore | None = None
    among: int | None = None

    def map(self, work: Callable[[Split], Returned], on_moments: bool = False) -> Iterator[Returned]:
        """Yield what `work` makes of each batch. A surrogate does not depend on its batch.

        `on_moments` says that the work needs nothing else of the targets, which allows far larger batches.
        """
        whole, store = self.folds.whole, self.store
        y, strata = whole.targets(), row_strata(self.folds, self.trials)
        maker = within_strata(strata, lambda rows: self._maker(y, rows))
        if store is not None:
            lengths = self.trials.lengths.tolist() if self.trials else []
            store.open_for(whole, [self.seed, *lengths, *run_lengths(strata).tolist()])
        # Other batches would round otherwise, and a job's scores would depend on the jobs before it.
        series, longer = ((self.method, count, on_moments) for count in (self.n, self.among))
        n_made = batch_size(2 * y.nbytes, y.device, least=_LEAST_FOR_MOMENTS // y.shape[1])

        def make(batch: range) -> Tensor:
            return maker(surrogate_generators(self.seed, batch.stop, batch.start))

        def summed_up(batch: range) -> Moments:
            data = whole.with_targets(make(batch))
            for part in data.parts:
                part.cross, part.scatter  # noqa: B018 - computed while the block is in the cache
            return moments_of(data)

        def on_batch(batch: range) -> Returned:
            moments = (store.recall(series, batch) or store.recall(longer, batch)) if store else None
            if moments is not None:
                return work(with_moments(whole, moments, partial(make, batch)))
            if on_moments:
                moments = joined([summed_up(batch[k : k + n_made]) for k in range(0, len(batch), n_made)])
                data = with_moments(whole, moments, partial(make, batch))
            else:
                data = whole.with_targets(make(batch))
            result = work(data)
            if store:
                store.keep(series, batch, moments_of(data))
            return result

        return side_by_side(on_batch, self._batches(y, on_moments), y.device)

    def _maker(self, y: Tensor, rows: slice) -> Maker:
        if self.method == "trial_shuffle":
            return trial_shuffler(y[rows], self.trials.among(rows) if self.trials else None)
        return phase_scrambler(y[rows]) if self.method == "phase" else circular_shifter(y[rows])

    def _batches(self, y: Tensor, on_moments: bool) -> list[range]:
        whole, n = self.folds.whole, self.n
        moment_bytes = len(whole.parts) * whole.n_lags * whole.offset.nbytes * y.shape[1]
        n_bytes = 4 * moment_bytes if on_moments else max(2 * y.nbytes, moment_bytes // 2)
        size = batch_size(n_bytes, y.device, least=_LEAST_COLUMNS // y.shape[1])
        count = 1 if n <= size else min(4 * math.ceil(n / size / 4), n)  # so that workers finish together
        return [range(n * k // count, n * (k + 1) // count) for k in range(count)]


def same_fold(surrogates: Split, fold: Fold) -> tuple[Split, Split]:
    """Return the fold's training and test rows of other data."""
    seen = surrogates.seen_as(fold.train)
    return seen.take(fold.training_blocks), seen.take(fold.test_blocks)
