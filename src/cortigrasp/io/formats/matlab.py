"""MATLAB files of version 5 to 7.3: plain variables, FieldTrip's structs and EEGLAB's."""

import struct
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data.recording import Event, end_to_end
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.channels import HEAD_RADIUS, METRES, guess_type, make_channel
from cortigrasp.io.contents import Channel, ChannelGroup, Contents, InMemory, LoadSettings, ReadSamples
from cortigrasp.io.events.table import EventColumn, EventTable, label_of
from cortigrasp.io.formats.arrays import contents_of_variables
from cortigrasp.io.formats.competitions import apply_layout, with_known_axes
from cortigrasp.io.formats.records import map_rows
from cortigrasp.io.limits import (
    check_channel_count,
    check_fits,
    check_rate,
    damaged,
    library_errors,
    read_in_isolation,
    whole_frames,
)

Struct = dict[str, Any]
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {*range(1, 19)} - {8, 10, 11}
# Version 7.3 stores each element of these on its own, which is slow to read.
_UNUSED_IN_EEGLAB = (
    *("urevent", "urchanlocs", "chaninfo", "epoch", "etc", "reject", "stats", "history", "urchan", "ref"),
    *("theta", "radius", "sph_theta", "sph_phi", "sph_radius", "sph_theta_besa", "sph_phi_besa"),
)


@dataclass(frozen=True)
class _Fdt:
    """The source of EEGLAB's data file: float32, one sample of every channel at a time."""

    path: Path
    n_channels: int

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        return map_rows(self.path, 0, 4 * self.n_channels, start, stop).view("<f4")[:, list(columns)]


def is_eeglab(value: Any) -> bool:
    return isinstance(value, dict) and {"data", "srate", "nbchan", "pnts"} <= set(value)


def is_fieldtrip(value: Any) -> bool:
    return isinstance(value, dict) and {"trial", "time", "label"} <= set(value)


def eeglab_contents(path: Path, eeg: Struct) -> Contents:
    count, length, n_trials = (int(eeg.get(key, 1)) for key in ("nbchan", "pnts", "trials"))
    check_channel_count(path, count)
    sfreq, n_samples = check_rate(path, float(eeg["srate"])), length * n_trials
    contents = Contents(path, "EEGLAB", [])
    source: ReadSamples
    if isinstance(eeg["data"], str):
        data = _data_file(path, eeg["data"])
        n_samples = whole_frames(data, data.stat().st_size, 4 * count, n_samples)
        source, contents.sources = _Fdt(data, count), [data]
    elif np.size(eeg["data"]) == count * n_samples > 0:
        source = InMemory(np.reshape(eeg["data"], (count, n_samples), order="F").T)
    else:
        raise damaged(path, f"its data do not have the {count} x {length} x {n_trials} values that it states")
    stream = ChannelGroup("", _eeglab_channels(eeg, count), n_samples, source, sfreq)
    contents.streams = [stream]
    rows = _rows(eeg.get("event"))
    contents.events = [_eeglab_event(row, sfreq) for row in rows]
    if n_trials > 1:
        _cut_epochs(stream, length, -_scalar(eeg.get("xmin")), contents.events, rows)
    elif rows:
        fields = [name for name in rows[0] if name not in ("latency", "duration", "urevent")]
        columns = {
            name: EventColumn(EventColumn.of([row.get(name) for row in rows]).labels) for name in fields
        }
        contents.event_tables = [EventTable("event", list(contents.events), columns)]
    return contents


def _eeglab_event(row: Struct, sfreq: float) -> Event:
    label = label_of(row.get("type")) or "event"
    # A boundary's duration is that of the data that were removed there.
    duration = 0.0 if label == "boundary" else max(float(np.nan_to_num(_scalar(row.get("duration")))), 0)
    return Event((_scalar(row.get("latency")) - 1) / sfreq, duration / sfreq, label)


def _cut_epochs(
    stream: ChannelGroup, length: int, zero: float, events: list[Event], rows: list[Struct]
) -> None:
    """Each epoch gets the type and the other fields of the first event at its time zero."""
    sfreq = stream.sfreq or 1.0
    at_zero: dict[int, Struct] = {}
    for event, row in zip(events, rows, strict=True):
        if np.isfinite(event.onset):
            epoch, sample = divmod(round(event.onset * sfreq), length)
            if abs(sample - zero * sfreq) < 1.01:
                at_zero.setdefault(epoch, {**row, "type": event.label})
    epochs = [at_zero.get(k, {}) for k in range(stream.n_samples // length)]
    stream.onset = float(np.nan_to_num(zero))
    stream.trials = end_to_end([length] * len(epochs), [epoch.get("type") for epoch in epochs])
    stream.metadata = {name: [epoch.get(name) for epoch in epochs] for name in (rows[0] if rows else [])}


def _data_file(path: Path, named: str) -> Path:
    stated, namesake = path.parent / Path(named.replace("\\", "/")).name, path.with_suffix(".fdt")
    if stated.suffix.lower() == ".fdt" and stated.is_file():
        return stated
    if not namesake.is_file():
        raise CortigraspError(
            f"{path.name} keeps its samples in {named!r}, which is missing or no .fdt file. "
            "Keep the .set and its .fdt in one folder."
        )
    notice(f"{path.name} names {named!r}, which is missing. {namesake.name} is read instead.")
    return namesake


def _eeglab_channels(eeg: Struct, count: int) -> list[Channel]:
    rows = _rows(eeg.get("chanlocs"))
    rows = rows if len(rows) == count else [{}] * count
    channels = [
        make_channel(label_of(row.get("labels")) or f"ch{k + 1}", "µV", otherwise="eeg")
        for k, row in enumerate(rows)
    ]
    # EEGLAB's x points to the nose and its y to the left, in any unit.
    places = np.array(
        [[-_scalar(row.get("Y")), _scalar(row.get("X")), _scalar(row.get("Z"))] for row in rows]
    )
    known = np.isfinite(places).all(axis=1) & places.any(axis=1)
    radius = np.median(np.linalg.norm(places[known], axis=1)) if known.any() else 1.0
    for channel, row, place, has_place in zip(channels, rows, places, known, strict=True):
        stated = guess_type(label_of(row.get("type")) or "")
        channel.type = stated if stated and stated != "eeg" else channel.type
        channel.guessed &= stated is None
        channel.position = place * HEAD_RADIUS / radius if has_place else None
    return channels


def fieldtrip_stream(path: Path, name: str, data: Struct) -> ChannelGroup:
    """Read a raw or epoched struct: `trial` and `time` hold one array for each trial."""
    labels, header = _listed(data["label"]), data.get("hdr") if isinstance(data.get("hdr"), dict) else {}
    check_channel_count(path, len(labels))
    blocks = data["trial"]
    blocks = list(blocks) if np.ndim(blocks[0]) == 2 else _listed(blocks)
    times = _listed(data["time"])
    times = times * len(blocks) if len(times) == 1 else times
    if any(np.size(block) != len(labels) * np.size(time) for block, time in zip(blocks, times, strict=True)):
        raise damaged(path, f"a trial of {name} does not have one row a label and one column a time")
    parts = [np.reshape(block, (len(labels), -1)).T for block in blocks]
    sfreq = _scalar(data.get("fsample"))
    sfreq = sfreq if np.isfinite(sfreq) else float(f"{(len(times[0]) - 1) / np.ptp(times[0]):.10g}")
    units, kinds = (_by_label(header or {}, key) for key in ("chanunit", "chantype"))
    places = _fieldtrip_places(data.get("elec"))
    channels = []
    for label in map(str, labels):
        channel = make_channel(label, units.get(label, ""), otherwise="eeg")
        if kinds.get(label, "unknown") != "unknown":
            channel.type, channel.guessed = guess_type(kinds[label]) or "misc", False
        channel.position = places.get(label)
        channels.append(channel)
    values = np.concatenate(parts) if len(parts) > 1 else parts[0]
    stream = ChannelGroup(name, channels, len(values), InMemory(values), check_rate(path, sfreq))
    if len(parts) > 1:
        stream.metadata = _trial_info(data.get("trialinfo"), len(parts))
        first = next(iter(stream.metadata.values()), None)
        codes = None if first is None else [label_of(value) for value in first]
        stream.trials = end_to_end([len(part) for part in parts], codes)
        _set_time_zero(stream, times)
    return stream


def _trial_info(info: Any, n_trials: int) -> dict[str, list[Any]]:
    if isinstance(info, list) and len(info) == n_trials:
        if all(isinstance(row, dict) for row in info):
            return {name: [row.get(name) for row in info] for name in info[0]}
        return {"trialinfo_1": info}
    if not isinstance(info, np.ndarray) or not info.ndim or not info.size or len(info) != n_trials:
        return {}
    return {f"trialinfo_{k + 1}": column for k, column in enumerate(info.reshape(n_trials, -1).T.tolist())}


def _set_time_zero(stream: ChannelGroup, times: list[Any]) -> None:
    starts = np.array([np.ravel(time)[0] for time in times], dtype=float)
    stops = np.array([np.ravel(time)[-1] for time in times], dtype=float)
    if starts.max() > stops.min() and (np.diff(starts) > 0).all():  # the times are the recording's own
        return
    if np.ptp(starts) < 0.5 / (stream.sfreq or 1.0):
        stream.onset = 0.0 - float(starts[0])
    else:
        stream.onsets = tuple((0.0 - starts).tolist())


def add_fieldtrip_events(contents: Contents, data: Struct) -> None:
    """Read the events that a continuous struct keeps in `cfg.event`, as samples of the original file."""
    stream, cfg, header = contents.streams[0], data.get("cfg"), data.get("hdr")
    rows = _rows(cfg.get("event")) if isinstance(cfg, dict) and not stream.trials else []
    if not rows:
        return
    rate = _scalar(header.get("Fs")) if isinstance(header, dict) else np.nan
    rate = rate if rate > 0 else stream.sfreq or 1.0
    if np.size(data.get("sampleinfo", [])) == 2:
        begin = (float(np.ravel(data["sampleinfo"])[0]) - 1) / rate
    else:  # resampling removes it
        begin = float(np.ravel(_listed(data["time"])[0])[0])
    for row in rows:
        label = "/".join(filter(None, [label_of(row.get("type")), label_of(row.get("value"))])) or "event"
        duration = max(float(np.nan_to_num(_scalar(row.get("duration")))), 0) / rate
        contents.events.append(Event((_scalar(row.get("sample")) - 1) / rate - begin, duration, label))
    columns = {name: EventColumn([label_of(row.get(name)) for row in rows]) for name in ("type", "value")}
    contents.event_tables = [EventTable("event", list(contents.events), columns)]


def _by_label(struct: Struct, key: str) -> dict[str, Any]:
    pairs = zip(_listed(struct.get("label", [])), _listed(struct.get(key, [])), strict=False)
    return {label: value for label, value in pairs if isinstance(value, str)}


def _fieldtrip_places(elec: Any) -> dict[str, Array]:
    if not isinstance(elec, dict) or "chanpos" not in elec or str(elec.get("unit")) not in METRES:
        return {}
    pairs = zip(_listed(elec["label"]), np.atleast_2d(elec["chanpos"]) * METRES[elec["unit"]], strict=False)
    return {label: place for label, place in pairs if place.shape == (3,) and np.isfinite(place).all()}


def _listed(value: Any) -> list[Any]:
    """pymatreader gives a cell or struct array of one as its bare item."""
    return value if isinstance(value, list) else [value]


def _rows(struct: Any) -> list[Struct]:
    """Turn a struct array, which comes as one list for each field, into one dict for each element."""
    if isinstance(struct, list):
        return [row for row in struct if isinstance(row, dict)]
    if not isinstance(struct, dict) or not struct:
        return []
    if not all(isinstance(value, list) for value in struct.values()):
        return [struct]
    return [dict(zip(struct, row, strict=True)) for row in zip(*struct.values(), strict=False)]


def _scalar(value: Any) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else np.nan


def read_matlab(path: Path, hints: LoadSettings) -> Contents:
    import pymatreader  # noqa: F401  (once here, and not in each child process)

    stored = read_in_isolation(partial(_variables, path), path, "a MATLAB file")
    with library_errors(path, "a MATLAB file"):
        # EEGLAB saves one struct, or that struct's fields as variables.
        sets = [value for value in (stored, *stored.values()) if is_eeglab(value)]
        if sets:
            if len(sets) > 1:
                notice(f"{path.name} holds {len(sets)} EEGLAB sets, and the first is read.")
            return eeglab_contents(path, sets[0])
        structs = {name: value for name, value in stored.items() if is_fieldtrip(value)}
        streams = [fieldtrip_stream(path, name, value) for name, value in structs.items()]
        format_name = "MATLAB (FieldTrip)" if streams else "MATLAB"
        contents = contents_of_variables(path, format_name, stored, with_known_axes(stored, hints), streams)
        if streams:
            add_fieldtrip_events(contents, structs[streams[0].name])
        else:
            apply_layout(contents)
        return contents


def _variables(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    with library_errors(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_fits(2 * _unpacked_bytes(path), f"Reading {path.name}")
        return read_mat(path, ignore_fields=_UNUSED_IN_EEGLAB if path.suffix.lower() == ".set" else None)


def _check_tags(path: Path) -> None:
    """Walk the elements of a version 5 file, since SciPy crashes the process on one of an unknown type."""
    with path.open("rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order:
            tag = file.read(8)
            if len(tag) < 8:
                break
            kind, size = struct.unpack(order, tag)
            kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # a small element holds its data
            if kind not in _ELEMENT_TYPES:
                raise damaged(path, f"the element at byte {file.tell() - 8} has the unknown type {kind}")
            if kind != _MATRIX:  # whose own elements follow
                file.seek(size if kind == _COMPRESSED else size + -size % 8, 1)


def _unpacked_bytes(path: Path) -> float:
    """Return the size of the variables from their headers, since compression hides it."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        _check_tags(path)
        return max(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)), path.stat().st_size)
    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        # Through the low-level interface, since a struct array can have many thousand datasets.
        def add(name: bytes) -> None:
            item = h5py.h5o.open(file.id, name)
            if isinstance(item, h5py.h5d.DatasetID):
                sizes.append(item.get_space().get_simple_extent_npoints() * item.get_type().get_size())

        h5py.h5o.visit(file.id, add)
    return sum(sizes)
