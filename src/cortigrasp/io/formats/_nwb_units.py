"""The sorted units of an NWB file, as spike counts in bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import Channel, ChannelGroup
from cortigrasp.io._limits import check_channel_count, check_fits, check_rate, damaged

UNITS = "units"


@dataclass(frozen=True)
class _SpikeCounts:
    """Counts spikes on demand. Sample k is the bin that ends at `(first_bin + k) * width`.

    A bin is stamped with its end, so that no sample holds a spike from its own future. A unit's count is NaN
    outside the (start, stop) rows of its `observed`, where it has any.
    """

    spike_times: list[Array]
    observed: list[Array]
    first_bin: int
    width: float

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        # The slack keeps a spike that lies on an edge in one bin, however the product rounds.
        edges = (self.first_bin + np.arange(start - 1, stop) + 1e-7) * self.width
        counts = np.empty((len(columns), stop - start))
        for row, column in zip(counts, columns, strict=True):
            row[:] = np.diff(np.searchsorted(self.spike_times[column], edges, side="right"))
            spans = self.observed[column]
            if len(spans):
                middles = edges[1:] - self.width / 2
                n_begun = np.searchsorted(np.sort(spans[:, 0]), middles)
                row[n_begun <= np.searchsorted(np.sort(spans[:, 1]), middles)] = np.nan
        return counts.T


def count_units(file: h5py.File) -> int:
    return len(file[f"{UNITS}/spike_times_index"]) if f"{UNITS}/spike_times_index" in file else 0


def binned_units(path: Path, file: h5py.File, width: float) -> ChannelGroup:
    """Return one channel for each unit, with its spikes in each bin of `width` seconds."""
    if not count_units(file):
        raise CortigraspError(f"{path.name} has no units table with spike times. Leave out data.spike_bin.")
    check_channel_count(path, count_units(file))
    table = file[UNITS]
    check_fits(2 * table["spike_times"].nbytes, f"The spike times of {path.name}")
    spike_times = [np.sort(times[np.isfinite(times)]) for times in _rows_of(path, table, "spike_times")]
    firing = [times for times in spike_times if len(times)]
    if not firing:
        raise CortigraspError(f"The units of {path.name} have no spikes. Leave out data.spike_bin.")
    observed = [np.zeros((0, 2))] * len(spike_times)
    if "obs_intervals_index" in table:
        observed = _rows_of(path, table, "obs_intervals")
    first_bin = int(np.floor(min(times[0] for times in firing) / width))
    last_bin = int(np.ceil(max(times[-1] for times in firing) / width))
    # A bin that ends at the session's start would lie before it.
    if first_bin == 0 and min(times[0] for times in firing) > 0:
        first_bin = 1
    n_bins = last_bin - first_bin + 1
    check_fits(16 * n_bins, f"{n_bins:,} bins", "Set data.spike_bin to a longer time, in seconds.")
    ids = table["id"][:].tolist() if "id" in table else list(range(len(spike_times)))
    channels = [Channel(f"unit_{number}", unit="spikes") for number in ids]
    if "quality" in table and table["quality"].dtype.kind in "OS":
        for channel, quality in zip(channels, table["quality"][:], strict=True):
            channel.bad = quality.lower() == b"noise"
    counts = _SpikeCounts(spike_times, observed, first_bin, width)
    sfreq = check_rate(path, float(f"{1 / width:.12g}"))
    return ChannelGroup(UNITS, channels, n_bins, counts, sfreq, start=first_bin * width)


def _rows_of(path: Path, table: h5py.Group, column: str) -> list[Array]:
    """Split a ragged column into one array for each unit."""
    values, ends = table[column][:].astype(float), table[f"{column}_index"][:].astype(np.int64)
    if ends[-1] != len(values) or (np.diff(ends) < 0).any():
        raise damaged(path, f"the index of its units' {column} does not fit them")
    return np.split(values, ends[:-1])
