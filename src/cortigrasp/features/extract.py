"""Running a front end over a data set: which channels and stretches can be used, and their features."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import rfft
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data.dataset import Dataset, Origin, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.front_end import FrontEnd, ReadSpan
from cortigrasp.io.clocks import runs
from cortigrasp.io.limits import check_fits
from cortigrasp.stages import Stage

_CHUNK_VALUES = 2**20
_SCALE_SECONDS = 2.0
_DROPOUT_SECONDS = 0.25
_MAINS_PROMINENCE = 4.0


class Stretch(NamedTuple):
    """Clean samples start <= t < stop of one segment."""

    segment: int
    start: int
    stop: int


@dataclass(frozen=True)
class Survey:
    """`scale` is each channel's typical SD within two seconds. `left_out` counts samples by cause."""

    channels: list[str]
    scale: Array
    stretches: list[Stretch]
    left_out: dict[str, int]


def survey(dataset: Dataset, names: Sequence[str], *, may_drop: bool = True, quiet: bool = False) -> Survey:
    """Find flat and empty channels, and drop them with a notice if `may_drop`; find the clean stretches.

    With `quiet`, the caller tells of the dropped channels.
    """
    missing, low, high = np.zeros(len(names)), np.full(len(names), np.inf), np.full(len(names), -np.inf)
    spreads, gaps, frozen = [], [], []
    piece = max(round(_SCALE_SECONDS * dataset.sfreq), 20)
    for segment in dataset.segments:
        gaps.append(np.zeros(segment.n_samples, bool))
        frozen.append(np.zeros(segment.n_samples, bool))
        before = np.full(len(names), -1)
        for rows, values in _chunks(segment, names):
            bits = values.view(np.int64)  # in which NaN equals itself
            frozen[-1][rows] = np.r_[(bits[0] == before).all(), (bits[1:] == bits[:-1]).all(axis=1)]
            before, finite = bits[-1], np.isfinite(values)
            if not finite.all() or segment.bad[rows].any():
                gaps[-1][rows] = ~finite.all(axis=1)
                missing += (~finite).sum(axis=0)
                values = np.where(finite & ~segment.bad[rows, None], values, np.nan)
            low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
            step = max(piece, len(values) // 16)
            spreads += [values[start : start + piece].std(axis=0) for start in range(0, len(values), step)]

    total = sum(segment.n_samples for segment in dataset.segments)
    empty = missing - missing.min() > total / 2
    flat = ~empty & (low == high)
    kept = ~(empty | flat) | (not may_drop)
    for mask, fault in ((flat, "flat"), (empty, "mostly NaN")):
        if mask.any() and not quiet:
            outcome = "and dropped" if may_drop else "but needed by the decoder"
            notice(f"Channels that are {fault}, {outcome}: {listing(np.array(names)[mask])}.")
    channels = [name for name, keep in zip(names, kept, strict=True) if keep]
    if not channels:
        raise CortigraspError(
            f"Every input channel is flat or empty ({listing(names)}). Choose others with data.neural."
        )
    if missing[~kept].any():
        gaps = [_gaps(segment, channels) for segment in dataset.segments]
    scale = np.ma.median(np.ma.masked_invalid(spreads), axis=0).filled(0.0)
    return Survey(channels, scale[kept], *_clean_stretches(dataset, gaps, frozen, len(names)))


def some_pieces(dataset: Dataset, stretches: Sequence[Stretch], names: Sequence[str]) -> Iterator[Array]:
    """Yield (time, channels) of up to 8 s each, spread over the data, and 20 minutes in all at most."""
    for segment, start, stop in spread_over(stretches, dataset.sfreq, 8.0, 1200.0):
        yield dataset.segments[segment].read(names, start, stop)


def spread_over(stretches: Sequence[Stretch], sfreq: float, each: float, most: float) -> list[Stretch]:
    """Cut stretches into pieces of `each` seconds, and keep every k-th, for about `most` seconds at most."""
    size = max(round(each * sfreq), 1)
    pieces = [
        Stretch(segment, first, min(first + size, stop))
        for segment, start, stop in stretches
        for first in range(start, stop, size)
    ]
    seconds = sum(piece.stop - piece.start for piece in pieces) / sfreq
    return pieces[:: int(np.ceil(seconds / most))]


def find_mains(dataset: Dataset, found: Survey) -> float | None:
    """Return 50 or 60 Hz if a line there, or at a harmonic, stands out of the spectrum. Else the file's."""
    spectra, length = [], round(dataset.sfreq)
    for segment, start, stop in spread_over(found.stretches, dataset.sfreq, 1.0, 60.0):
        if stop - start >= length / 5 > 20:
            piece = dataset.segments[segment].read(
                found.channels[:: -(-len(found.channels) // 16)], start, stop
            )
            spectra.append(np.abs(rfft((piece - piece.mean(0)).T * np.hanning(len(piece)), length)) ** 2)
    if not spectra:
        return dataset.line_freq
    power = np.mean(spectra, axis=0)  # (channels, Hz)

    def prominence(mains: int) -> float:
        lines = [hertz for hertz in (mains, 2 * mains, 3 * mains) if hertz + 8 < power.shape[1]]
        sides = [power[:, [hertz - 8, hertz - 7, hertz + 7, hertz + 8]].mean(axis=1) for hertz in lines]
        ratios = [power[:, hertz] / (side + 1e-300) for hertz, side in zip(lines, sides, strict=True)]
        return max((float(np.percentile(ratio, 75)) for ratio in ratios), default=0.0)

    best = max((50, 60), key=prominence)
    return float(best) if prominence(best) > _MAINS_PROMINENCE else dataset.line_freq


def _chunks(segment: Segment, names: Sequence[str]) -> Iterator[tuple[slice, Array]]:
    size = max(_CHUNK_VALUES // len(names), 1)
    for start in range(0, segment.n_samples, size):
        yield slice(start, start + size), segment.read(names, start, start + size)


def _gaps(segment: Segment, names: Sequence[str]) -> Mask:
    return np.concatenate([~np.isfinite(values).all(axis=1) for _, values in _chunks(segment, names)])


def _clean_stretches(
    dataset: Dataset, gaps: list[Mask], frozen: list[Mask], n_channels: int
) -> tuple[list[Stretch], dict[str, int]]:
    causes = {
        "bad": "are annotated as bad",
        "nan": "hold NaN or infinity",
        "frozen": "are frozen on every channel",
    }
    left_out = dict.fromkeys(causes, 0)
    stretches = []
    for index, (segment, gap, same) in enumerate(zip(dataset.segments, gaps, frozen, strict=True)):
        dropout = np.zeros_like(same)
        # One or two columns may well stand still; a whole montage does so only in a dropout or in padding.
        for start, stop in runs(same) if n_channels > 2 and dataset.sfreq >= 100 else []:
            dropout[start:stop] = stop - start >= _DROPOUT_SECONDS * dataset.sfreq
        clean = np.ones(segment.n_samples, bool)
        for cause, mask in zip(causes, (segment.bad, gap, dropout), strict=True):
            left_out[cause] += int((mask & clean).sum())
            clean &= ~mask
        stretches += [Stretch(index, start, stop) for start, stop in runs(clean)]
    for cause, count in left_out.items():
        if count:
            notice(
                f"{count} samples ({count / dataset.sfreq:.3g} s) of the input {causes[cause]}, and were "
                "left out."
            )
    if not stretches:
        raise CortigraspError(
            "No sample is left: all are NaN or annotated as bad. Check the file and data.neural."
        )
    return stretches, left_out


@dataclass(frozen=True)
class Features:
    """The stretches' features end to end, with each row's segment and its place there in raw samples."""

    x: Tensor
    lengths: list[int]
    segment: Indices
    position: Array

    def rows(self, segment: int, start: float, stop: float) -> slice:
        """Return the rows of a segment with start <= position < stop."""
        first, last = np.searchsorted(self.segment, [segment, segment + 1])
        return slice(
            *(first + np.searchsorted(self.position[first:last], [start - 1e-6, stop - 1e-6])).tolist()
        )

    def unbroken(self, segment: Indices, end: Array, count: int) -> Indices:
        """Return the last row up to each position `end`, or -1 unless `count` unbroken rows end there."""
        stretch = np.repeat(np.arange(len(self.lengths)), self.lengths)
        step = np.median(np.diff(self.position)) if len(self.position) > 1 else 1.0
        rows = np.array(
            [self.rows(int(s), -np.inf, e + 2e-6).stop - 1 for s, e in np.broadcast(segment, end)], int
        )
        rows = rows.reshape(end.shape)
        if not len(stretch):
            return rows
        near = (self.segment[rows] == segment) & (end - self.position[rows] < step)
        return np.where(
            near & (rows >= count - 1) & (stretch[(rows - count + 1).clip(0)] == stretch[rows]), rows, -1
        )


class RecordingMemory:
    """Runs a stage that outlasts breaks, carrying its state through each recording's stretches."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._states: dict[Origin, Tensor] = {}

    def run(self, x: Tensor, origin: Origin, seen: int = 0) -> Tensor:
        """Return the outputs for the recording's next stretch, of which `seen` first rows were dropped."""
        state = self._states.get(origin, self._stage.initial_state)
        y, self._states[origin] = self._stage(x, state, seen)
        return y


class _Remembering(Stage):
    """Stands in a chain for the stage that a `RecordingMemory` runs."""

    def __init__(self, memory: RecordingMemory, origin: Origin) -> None:
        super().__init__()
        self.run = memory.run
        self.origin = origin

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self.run(x, self.origin, seen), state


def _stretch_by_stretch(front_end: FrontEnd) -> Callable[[ReadSpan, int, Origin], Tensor]:
    """Return what gives the features of one stretch after another."""
    stages = list(front_end.stages)
    lasting = next((place for place, stage in enumerate(stages) if stage.outlasts_breaks), None)
    if lasting is None:
        return lambda read, n_samples, origin: front_end.transform(read, n_samples)
    memory = RecordingMemory(stages[lasting])

    def transform(read: ReadSpan, n_samples: int, origin: Origin) -> Tensor:
        # All stages go chunk by chunk together, since a classifier's windows are too wide to hold whole.
        stages[lasting] = _Remembering(memory, origin)
        whole = FrontEnd(stages, **front_end.settings()).to(front_end.anchor.device)
        return whole.transform(read, n_samples)

    return transform


def extract(
    dataset: Dataset,
    stretches: Sequence[Stretch],
    front_end: FrontEnd,
    *,
    names: Sequence[str] | None = None,
    warm_only: bool = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Features:
    """Start the front end from rest on each stretch. `names` are its channels as this data set spells them.

    With `warm_only`, the outputs whose past is missing are dropped. Running statistics are carried through
    the stretches of one recording.
    """
    total, done = sum(stretch.stop - stretch.start for stretch in stretches), 0

    _check_memory(front_end, stretches)

    def reader(stretch: Stretch) -> ReadSpan:
        def read(start: int, stop: int) -> Array:
            nonlocal done
            progress(done / total)
            done += stop - start
            segment = dataset.segments[stretch.segment]
            return segment.read(names or front_end.channel_names, stretch.start + start, stretch.start + stop)

        return read

    skip = front_end.history if warm_only else 0
    transform = _stretch_by_stretch(front_end)
    parts, positions = [], []
    for stretch in stretches:
        x = transform(reader(stretch), stretch.stop - stretch.start, dataset.segments[stretch.segment].origin)
        parts.append(x[skip:])
        positions.append(stretch.start + front_end.clock.positions(len(x))[skip:])
    lengths = [len(part) for part in parts]
    segment = np.repeat([stretch.segment for stretch in stretches], lengths)
    return Features(torch.cat(parts), lengths, segment, np.concatenate(positions))


def _check_memory(front_end: FrontEnd, stretches: Sequence[Stretch]) -> None:
    lengths = [stretch.stop - stretch.start for stretch in stretches]
    values = 2 * sum(lengths) / front_end.clock.step * len(front_end.feature_channels)
    if not front_end.causal:
        values += max(lengths) * len(front_end.channel_names)
    remedy = "Use fewer channels or a lower feature rate; features.causal=true filters in chunks."
    check_fits(8 * values, "Computing the features", remedy)
