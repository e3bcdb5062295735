"""One pass over the raw data: which channels and stretches can be used, and how large the signals are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cortigrasp._typing import Array, Mask
from cortigrasp.data._dataset import Dataset, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.alignment._resample import runs

_CHUNK_VALUES = 2**20
_SCALE_SECONDS = 2.0
_DROPOUT_SECONDS = 0.25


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
