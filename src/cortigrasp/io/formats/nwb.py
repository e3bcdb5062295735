"""NWB 2, through h5py: pynwb takes seconds to import, and refuses early files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data.recording import UNLABELLED, Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.channels import BRAIN_TYPES, guess_type, make_channel
from cortigrasp.io.contents import Channel, ChannelGroup, Contents, LoadSettings
from cortigrasp.io.events.table import LABEL_NAMES, EventColumn, EventTable, label_of
from cortigrasp.io.limits import (
    check_channel_count,
    check_fits,
    check_rate,
    damaged,
    library_errors,
    read_in_isolation,
)
from cortigrasp.io.stamps import use_stamps

UNITS = "units"
_ELECTRODES = "general/extracellular_ephys/electrodes"
_MOST_COMPRESSION = 10_000
_NOT_SIGNALS = ("SpikeEventSeries", "IntervalSeries", "IndexSeries")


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


@dataclass(frozen=True)
class _Series:
    """The source of a time series. The file is open only while a chunk is read."""

    path: Path
    name: str
    gains: Array
    offset: float

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        with library_errors(self.path, "NWB"), h5py.File(self.path, "r") as file:
            stored = file[self.name][start:stop].reshape(stop - start, -1)
        return stored[:, list(columns)] * self.gains[list(columns)] + self.offset


def read_nwb(path: Path, hints: LoadSettings) -> Contents:
    return read_in_isolation(partial(_read, path, hints), path, "NWB")


def _read(path: Path, hints: LoadSettings) -> Contents:
    contents = Contents(path, "NWB", [])
    with library_errors(path, "NWB"), h5py.File(path, "r") as file:
        if "acquisition" not in file and "processing" not in file:
            raise CortigraspError(
                f"{path.name} is HDF5, but neither NWB nor MATLAB 7.3. Export its arrays as .npz or .mat."
            )
        roots = [root for root in ("acquisition", "processing", "stimulus") if root in file]
        groups = dict(found for root in roots for found in _series_in(contents, file[root], root, set()))
        leaves = [place.rpartition("/")[2] for place in groups]
        for (place, group), leaf in zip(groups.items(), leaves, strict=True):
            _add_series(contents, file, group, place, leaf if leaves.count(leaf) == 1 else place)
        for name, table in file.get("intervals", {}).items():
            events = _intervals(name, table)
            contents.events += events
            contents.event_tables.append(EventTable(name, events, _columns(table, len(events)), "start_time"))
        contents.order_streams(lambda s: -s.n_samples * sum(c.type in BRAIN_TYPES for c in s.channels))
        contents.n_units = count_units(file)
        if hints.spike_bin is not None:
            contents.streams.insert(0, binned_units(path, file, hints.spike_bin))
    has_brain_signal = any(pick.channel.type in BRAIN_TYPES for pick in contents.picks())
    if contents.n_units and hints.spike_bin is None and not has_brain_signal and not hints.role:
        notice(
            f"{path.name} has the spike times of {contents.n_units} units. To use them as inputs, give a bin "
            "width in seconds, as in data.spike_bin=0.05."
        )
    return contents


def _series_in(
    contents: Contents, group: h5py.Group, place: str, seen: set[Any]
) -> Iterator[tuple[str, h5py.Group]]:
    """Yield each series with its place in this file. h5py's own walk follows no link to another file."""
    seen.add(group.id)
    for name in group:
        link = group.get(name, getlink=True)
        item = None if isinstance(link, h5py.SoftLink) else group.get(name)
        if isinstance(link, h5py.ExternalLink) and item is None:
            notice(
                f"{place}/{name} of {contents.path.name} lies in {Path(link.filename).name}, which is "
                "missing."
            )
        elif isinstance(link, h5py.ExternalLink) and item is not None:
            contents.sources = list(dict.fromkeys([*contents.sources, Path(item.file.filename)]))
        if isinstance(item, h5py.Group) and item.id not in seen:
            if _is_series(item):
                yield f"{place}/{name}", item
            yield from _series_in(contents, item, f"{place}/{name}", seen)


def _is_series(item: Any) -> bool:
    return (
        isinstance(item, h5py.Group)
        and isinstance(item.get("data"), h5py.Dataset)
        and ("timestamps" in item or "starting_time" in item)
    )


def _plain(value: Any) -> Any:
    """Return a number or a text. Early writers stored each as an array of one, and text as bytes."""
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _add_series(contents: Contents, file: h5py.File, group: h5py.Group, place: str, name: str) -> None:
    path, data, kind = contents.path, group["data"], _plain(group.attrs.get("neurodata_type", ""))
    if data.dtype.kind in "OS" and "timestamps" in group:
        pairs = zip(group["timestamps"][:].tolist(), data[:], strict=True)
        events = [Event(time, 0.0, str(_plain(text))) for time, text in pairs]
        contents.events += events
        contents.event_tables.append(EventTable(name, events))
    if data.dtype.kind not in "biuf" or data.ndim not in (1, 2) or len(data) < 2 or kind in _NOT_SIGNALS:
        return
    width = data.shape[1] if data.ndim == 2 else 1
    check_channel_count(path, width)
    most = data.file.id.get_filesize() * (
        1 if data.compression is None and data.chunks is None else _MOST_COMPRESSION
    )
    if not data.is_virtual and data.nbytes > most:
        raise damaged(path, f"{name} claims {len(data):,} samples, more than the file holds")
    gains = np.full(width, float(_plain(data.attrs.get("conversion", 1.0))))
    if "channel_conversion" in group:
        gains *= group["channel_conversion"][:]
    electrical = "electrodes" in group or kind == "ElectricalSeries"
    series_type = guess_type(name.rpartition("/")[2]) or ("ecog" if electrical else "misc")
    unit = str(_plain(data.attrs.get("unit", "")))
    channels = [make_channel(name if width == 1 else f"{name}_{k + 1}", unit) for k in range(width)]
    for channel in channels:
        channel.type = series_type
    source = _Series(path, f"{place}/data", gains, float(_plain(data.attrs.get("offset", 0.0))))
    stream = ChannelGroup(name, channels, len(data), source)
    if "starting_time" in group:
        stream.start = float(_plain(group["starting_time"][()]))
        stream.sfreq = check_rate(path, float(_plain(group["starting_time"].attrs["rate"])))
    else:
        check_fits(50 * len(group["timestamps"]), f"The time stamps of {name}")
        try:
            if len(group["timestamps"]) != len(data):
                raise damaged(path, "the counts differ")
            use_stamps(stream, np.ravel(group["timestamps"][:]).astype(float), f"{name} in {path.name}")
        except CortigraspError:
            notice(f"{name} in {path.name} is left out: it lacks one rising time stamp for each sample.")
            return
    file = group.file if _ELECTRODES in group.file else file  # a linked series counts its own file's rows
    if "electrodes" in group and _ELECTRODES in file and len(group["electrodes"]) == width:
        taken = {pick.name for pick in contents.picks()}
        _describe_electrodes(stream, file[_ELECTRODES], np.ravel(group["electrodes"][:]), taken)
    contents.streams.append(stream)


def _describe_electrodes(stream: ChannelGroup, table: h5py.Group, rows: NDArray, taken: set[str]) -> None:
    def column(*names: str) -> NDArray | None:
        return next((table[name][:][rows] for name in names if name in table), None)

    labels, bad, good = column("label", "channel_name", "name"), column("bad"), column("good")
    axes = [column(axis) for axis in "xyz"]
    places = None if any(axis is None for axis in axes) else np.array(axes, dtype=float).T
    if places is not None and np.isfinite(places).any():
        # The standard says micrometres and most ECoG files use millimetres, so go by the size of a head.
        largest = np.nanmax(abs(places))
        places *= 1.0 if largest < 1 else 1e-3 if largest < 1000 else 1e-6
    for k, channel in enumerate(stream.channels):
        label = "" if labels is None else str(_plain(labels[k]))
        if label:
            channel.name = f"{stream.name}_{label}" if label in taken else label
            channel.type = guess_type(label) or channel.type
        channel.bad = bool(bad is not None and bad[k]) or bool(good is not None and not good[k])
        if places is not None and np.isfinite(places[k]).all():
            channel.position = places[k]


def _intervals(name: str, table: h5py.Group) -> list[Event]:
    if "start_time" not in table or "stop_time" not in table:
        return []
    starts, stops = (np.ravel(table[key][:]).astype(float) for key in ("start_time", "stop_time"))
    labels = ["BAD_invalid" if name == "invalid_times" else name.removesuffix("s")] * len(starts)
    keys = [key for pattern in LABEL_NAMES for key in table if pattern.fullmatch(key.lower())]
    if name != "invalid_times" and keys and table[keys[0]].shape == starts.shape:
        labels = [label_of(_plain(item)) or UNLABELLED for item in table[keys[0]][:]]
    return [
        Event(start, max(float(np.nan_to_num(stop - start)), 0.0), label)
        for start, stop, label in zip(starts.tolist(), stops.tolist(), labels, strict=True)
    ]


def _columns(table: h5py.Group, n_rows: int) -> dict[str, EventColumn]:
    """Return the columns of an interval table that have one number or text in each row."""
    columns = {}
    for name, column in table.items():
        is_ragged = name.endswith("_index") or f"{name}_index" in table
        is_plain = isinstance(column, h5py.Dataset) and column.dtype.kind in "biufOS"
        if is_plain and column.shape == (n_rows,) and not is_ragged:
            columns[name] = EventColumn.of(column[:].tolist())
    return columns
