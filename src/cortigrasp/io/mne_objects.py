"""MNE's objects and its FIF files as our streams, and back, without reading any samples."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from cortigrasp.data.recording import Event, Recording
from cortigrasp.io.contents import Channel, ChannelGroup, Contents, LoadSettings, ReadSamples
from cortigrasp.io.events.codes import is_mark
from cortigrasp.io.limits import check_fits, damaged, library_errors

# A finished file ends with an empty tag: kind 108, type 0, size 0, no next tag.
_LAST_TAG = bytes.fromhex("0000006c 00000000 00000000 ffffffff")


class LazyRaw(mne.io.BaseRaw):
    """A `Raw` that asks a source for each chunk."""

    def __init__(self, channels: list[Channel], sfreq: float, n_samples: int, source: ReadSamples) -> None:
        info = mne.create_info([c.name for c in channels], sfreq, [c.type for c in channels], verbose="error")
        for entry, channel in zip(info["chs"], channels, strict=True):
            entry["unit"] = FIFF.FIFF_UNIT_V if channel.unit == "V" else FIFF.FIFF_UNIT_NONE
            if channel.position is not None:
                entry["loc"][:3] = channel.position
        info["bads"] = [channel.name for channel in channels if channel.bad]
        extras = {"source": source, "n_channels": len(channels)}
        super().__init__(info, last_samps=[n_samples - 1], raw_extras=[extras], verbose="error")

    def _read_segment_file(
        self, data: NDArray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: NDArray | None
    ) -> None:
        extras = self._raw_extras[fi]
        values = extras["source"](np.arange(extras["n_channels"])[idx].tolist(), start, stop).T
        data[:] = values if mult is None else mult @ values


@dataclass(frozen=True)
class FromRaw:
    """The source of a `Raw`."""

    raw: mne.io.BaseRaw
    path: Path

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        with library_errors(self.path, "a recording"):
            return self.raw.get_data(list(columns), start, stop, verbose="error").T


def position_of(entry: dict[str, Any]) -> NDArray | None:
    """Return the position in one of MNE's channel entries. It writes zeros or NaN for none."""
    place = np.array(entry["loc"][:3], dtype=float)
    return place if np.isfinite(place).all() and place.any() else None


def contents_of(recording: Recording, path: Path, format_name: str) -> Contents:
    info = recording.raw.info
    channels = [
        Channel(
            name, kind, recording.units.get(name, ""), bad=name in info["bads"], position=position_of(entry)
        )
        for name, kind, entry in zip(info["ch_names"], info.get_channel_types(), info["chs"], strict=True)
    ]
    stream = ChannelGroup("", channels, recording.n_samples, FromRaw(recording.raw, path), recording.sfreq)
    stream.trials, stream.onset = recording.trials, recording.onset
    stream.onsets, stream.metadata = recording.onsets, dict(recording.metadata)
    stream.typed = any(channel.type != "misc" for channel in channels)
    date = info["meas_date"]
    began = date.timestamp() + recording.raw.first_time if date else None
    return Contents(
        path,
        format_name,
        [stream],
        [event._replace(label=_as_mne_means(event.label)) for event in recording.events],
        [],
        info["line_freq"],
        began,
        description=info["description"],
        classes=recording.classes,
        cropped=float(recording.raw.first_time),
    )


def _as_mne_means(label: str) -> str:
    """To MNE, every annotation that starts with bad, in any case, marks bad samples."""
    return f"BAD_{label}" if label.lower().startswith("bad") and not is_mark(label) else label


def annotations_of(events: Sequence[Event]) -> mne.Annotations:
    return mne.Annotations([e.onset for e in events], [e.duration for e in events], [e.label for e in events])


def read_fif(path: Path, hints: LoadSettings) -> Contents:
    with library_errors(path, "FIF"):
        if path.suffix.lower() == ".fif" and _runs_in_a_circle(path):
            raise damaged(path, "its tags lead in a circle")
        try:
            data = mne.io.read_raw_fif(path, verbose="error")
            parts = [Path(name) for name in data.filenames[1:]]
        except ValueError as error:
            if "No raw data" not in str(error):
                raise
            check_fits(6 * path.stat().st_size, f"Reading {path.name}")
            data, parts = mne.read_epochs(path, proj=False, verbose="error"), []
        contents = contents_of(Recording.from_mne(data), path, "FIF")
    contents.sources = parts
    stream = contents.streams[0]
    if not stream.n_samples:
        raise damaged(path, "it holds no samples")
    stream.read([0], stream.n_samples - 1)  # fails here, and not in mid-run, if the last buffer is cut
    if path.suffix.lower() == ".fif" and _lacks_end(path):
        contents.shortfall = "it lacks the tags that close a FIF file"
    return contents


def read_any(path: Path, hints: LoadSettings) -> Contents:
    """Read a format that we have no reader of our own for."""
    suffix = path.suffix.lower()
    read = (
        mne.io.read_raw_egi
        if suffix == ".raw"
        else mne.io.read_raw_nsx
        if ".ns" in suffix
        else mne.io.read_raw
    )
    with library_errors(path, f"a {suffix} file"):
        raw = read(path, verbose="error")
        contents = contents_of(Recording.from_mne(raw), path, type(raw).__name__.removeprefix("Raw"))
    files = path.rglob("*") if path.is_dir() else map(Path, raw.filenames)
    contents.sources = sorted(file for file in files if file.is_file() and not file.samefile(path))
    return contents


def _runs_in_a_circle(path: Path) -> bool:
    """Follow the tags of a FIF file, as MNE would do for ever."""
    seen, place = set(), 0
    with path.open("rb") as file:
        while place >= 0 and place not in seen:
            seen.add(place)
            file.seek(place)
            if len(head := file.read(16)) < 16:
                return False
            size, following = struct.unpack(">8xii", head)
            place = following or place + 16 + size
    return place in seen


def _lacks_end(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(56)
        file.seek(max(path.stat().st_size - 16, 0))
        has_directory = start[52:56] != b"\xff" * 4
        return not has_directory and file.read() != _LAST_TAG
