"""Data records as EDF, BDF and GDF store them: a fixed number of samples of each signal in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cortigrasp.io.channels import BRAIN_TYPES, make_channel
from cortigrasp.io.contents import Channel, ChannelGroup
from cortigrasp.io.limits import check_rate, damaged
from cortigrasp.io.text import decode_text

INT24 = "V3"


def map_rows(path: Path, offset: int, row_bytes: int, start: int, stop: int) -> NDArray[np.uint8]:
    """Map some rows of a file. A map of the whole would keep every page that was read in memory."""
    if path.stat().st_size < offset + stop * row_bytes:
        raise damaged(path, "it has become shorter since it was opened")
    return np.asarray(np.memmap(path, np.uint8, "r", offset + start * row_bytes, (stop - start, row_bytes)))


@lru_cache(maxsize=4096)  # a study's files repeat the same few fields
def header_text(stored: bytes) -> str:
    return decode_text(stored.strip(b" \0"))[0]


@dataclass
class Signal:
    """One signal's place in a record. Physical values are `stored * gain + offset`, after any `mask`."""

    channel: Channel
    dtype: str
    per_record: int
    first_byte: int
    gain: float = 1.0
    offset: float = 0.0
    mask: int | None = None

    @property
    def stop_byte(self) -> int:
        return self.first_byte + self.per_record * np.dtype(self.dtype).itemsize


def lay_out(
    names: Sequence[str], units: Sequence[str], dtypes: Sequence[str], counts: Sequence[int]
) -> list[Signal]:
    signals: list[Signal] = []
    for k, (name, unit, dtype, count) in enumerate(zip(names, units, dtypes, counts, strict=True)):
        channel = make_channel(name or str(k + 1), unit, otherwise="eeg", order=k)
        signals.append(Signal(channel, dtype, count, signals[-1].stop_byte if signals else 0))
    return signals


def calibrate(signal: Signal, physical: Sequence[float], digital: Sequence[float]) -> None:
    """Set the line through the two stated extremes. Without one, the values stay counts."""
    rise, run = physical[1] - physical[0], digital[1] - digital[0]
    if rise and run and np.isfinite([rise, run, rise / run]).all():
        signal.gain = rise / run
        signal.offset = physical[0] - digital[0] * signal.gain
    else:
        signal.channel.unit, signal.channel.scale = "", 1.0


@dataclass(frozen=True)
class Records:
    """The source of signals that share a rate."""

    path: Path
    header_bytes: int
    record_bytes: int
    signals: list[Signal]

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        count = self.signals[0].per_record
        first = start // count
        rows = map_rows(self.path, self.header_bytes, self.record_bytes, first, -(-stop // count))
        values = np.empty((len(columns), stop - start))
        for row, column in zip(values, columns, strict=True):
            signal = self.signals[column]
            stored = _decode(rows[:, signal.first_byte : signal.stop_byte].ravel(), signal.dtype)
            stored = stored[start - first * count : stop - first * count]
            row[:] = stored if signal.mask is None else stored & signal.mask
            row *= signal.gain
            row += signal.offset
        return values.T


def _decode(stored: NDArray[np.uint8], dtype: str) -> NDArray:
    if dtype != INT24:
        return stored.view(dtype)
    wide = np.zeros((len(stored) // 3, 4), np.uint8)
    wide[:, 1:] = stored.reshape(-1, 3)
    return wide.view("<i4")[:, 0] >> 8


def streams_by_rate(
    path: Path, signals: list[Signal], header_bytes: int, record_bytes: int, n_records: int, seconds: float
) -> list[ChannelGroup]:
    """Return one stream a rate, that with the most brain signal first."""
    groups: dict[int, list[Signal]] = {}
    for signal in signals:
        if signal.per_record:
            groups.setdefault(signal.per_record, []).append(signal)
    streams = [
        ChannelGroup(
            "",
            [signal.channel for signal in group],
            count * n_records,
            Records(path, header_bytes, record_bytes, group),
            check_rate(path, count / seconds if seconds else 0.0),
        )
        for count, group in groups.items()
    ]
    return sorted(
        streams, key=lambda s: (-s.n_samples * sum(c.type in BRAIN_TYPES for c in s.channels), -s.n_samples)
    )
