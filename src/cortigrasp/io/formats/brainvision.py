"""BrainVision: the header, the markers and the samples.

The samples of a BrainVision recording. Each header key that lays them out is honoured or refused.

MNE's reader refuses repeated names, passes over the keys that say where the samples start, and drops the
markers past the end that betray a truncated file.
"""

import io
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data.recording import Event, Span
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import HEAD_RADIUS, make_channel
from cortigrasp.io.contents import Channel, ChannelGroup, Contents, InMemory, LoadSettings, ReadSamples
from cortigrasp.io.events.codes import is_join
from cortigrasp.io.formats.records import map_rows
from cortigrasp.io.limits import (
    MAX_HEADER_BYTES,
    check_channel_count,
    check_fits,
    check_rate,
    damaged,
    library_errors,
    whole_frames,
)
from cortigrasp.io.text import decode_text

# The header's values by section and key, both in lower case.
Sections = dict[str, dict[str, str]]
_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


@dataclass(frozen=True)
class _BinarySamples:
    """Reads a data file in chunks. It holds `n_samples` of each of `width` channels after `offset` bytes."""

    path: Path
    dtype: np.dtype
    offset: int
    width: int
    n_samples: int
    is_vectorised: bool

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        size = self.dtype.itemsize
        if not self.is_vectorised:
            frames = map_rows(self.path, self.offset, size * self.width, start, stop)
            return frames.view(self.dtype)[:, list(columns)]
        values = np.empty((len(columns), stop - start))
        for row, column in zip(values, columns, strict=True):
            first_byte = self.offset + column * self.n_samples * size
            row[:] = map_rows(self.path, first_byte, size, start, stop).view(self.dtype)[:, 0]
        return values.T


def open_samples(
    path: Path, data: Path, header: Sections, n_channels: int, promised: int | None
) -> tuple[ReadSamples, int]:
    """Return what reads the stored values of the header `path`, and how many samples there are."""
    common = header["common infos"]
    likely_format = "ASCII" if header["ascii infos"] and not header["binary infos"] else "BINARY"
    data_format = _choice(path, common, "DataFormat", ("BINARY", "ASCII"), likely_format)
    orientation = _choice(path, common, "DataOrientation", ("MULTIPLEXED", "VECTORIZED"), "MULTIPLEXED")
    is_vectorised = orientation == "VECTORIZED"
    if data_format == "BINARY":
        return _open_binary(path, data, header["binary infos"], n_channels, promised, is_vectorised)
    values = _text_samples(data, header["ascii infos"], n_channels, is_vectorised)
    return InMemory(values), whole_frames(data, len(values), 1, promised)


def header_number(path: Path, section: dict[str, str], key: str, default: float | None = None) -> float:
    if default is not None and not section.get(key.lower()):
        return default
    with suppress(KeyError, ValueError):
        value = float(section[key.lower()])
        if 0 <= value < 1e18:
            return value
    raise damaged(path, f"{key} is {section.get(key.lower(), 'missing')!r}")


def _choice(path: Path, section: dict[str, str], key: str, allowed: Collection[str], default: str) -> str:
    value = section.get(key.lower(), "").upper() or default
    if value not in allowed:
        raise CortigraspError(
            f"{path.name} has {key}={value[:40]}, which is not read. Export it as one of {listing(allowed)}."
        )
    return value


def _open_binary(
    path: Path, data: Path, binary: dict[str, str], n_channels: int, promised: int | None, is_vectorised: bool
) -> tuple[ReadSamples, int]:
    for key in ("ChannelOffset", "SegmentHeaderSize"):
        if header_number(path, binary, key, default=0):
            raise CortigraspError(
                f"{path.name} has {key}={binary[key.lower()]}, which puts other bytes among the samples and "
                "is not read. Export it again without them."
            )
    kind = _choice(path, binary, "BinaryFormat", _DTYPES, "missing")
    is_big_endian = _choice(path, binary, "UseBigEndianOrder", ("NO", "YES"), "NO") == "YES"
    if is_big_endian and kind == "IEEE_FLOAT_32":
        raise CortigraspError(
            f"{path.name} has UseBigEndianOrder=YES with floating-point samples, and programs disagree on "
            "what that means. Export it again in little-endian order."
        )
    dtype = np.dtype((">" if is_big_endian else "<") + _DTYPES[kind])
    offset = int(header_number(path, binary, "DataOffset", default=0))
    size = data.stat().st_size - offset - int(header_number(path, binary, "TrailerSize", default=0))
    width = n_channels
    if path.suffix.lower() == ".ahdr":  # a V-Amp stores one channel more than its header lists
        width += 1
    frame_bytes = dtype.itemsize * width
    if promised and n_channels > 1 and size == promised * dtype.itemsize:
        notice(f"DataPoints in {path.name} seems to count the values of all channels together.")
        promised = None
    if is_vectorised and (size % frame_bytes or promised not in (None, size // frame_bytes)):
        raise damaged(data, "it is truncated, and its channels are stored one after another")
    n_samples = whole_frames(data, size, frame_bytes, promised)
    return _BinarySamples(data.absolute(), dtype, offset, width, n_samples, is_vectorised), n_samples


def _text_samples(data: Path, layout: dict[str, str], n_channels: int, is_vectorised: bool) -> NDArray:
    check_fits(6 * data.stat().st_size, f"Reading {data.name}")
    with library_errors(data, "BrainVision text"):
        lines = data.read_text("latin-1").splitlines()[int(layout.get("skiplines", 0)) :]
        skip = int(layout.get("skipcolumns", 0))
        text = "\n".join(line.split(None, skip)[-1] for line in lines if line.strip())
        if not text:
            raise damaged(data, "it holds no samples")
        point = layout.get("decimalsymbol", ".")
        values = np.loadtxt(io.StringIO(text.replace(",", "." if point == "," else " ")), ndmin=2)
    if is_vectorised:
        values = values.T
    if values.shape[1] != n_channels:
        raise damaged(data, f"it holds {values.shape[1]} channels, and its header says {n_channels}")
    return values


def read_brainvision(path: Path, hints: LoadSettings) -> Contents:
    header = _sections(path)
    common = header["common infos"]
    _check_kind_of_data(path, common)
    count = int(header_number(path, common, "NumberOfChannels"))
    check_channel_count(path, count)
    sfreq = check_rate(path, 1e6 / (header_number(path, common, "SamplingInterval") or np.inf))
    promised = int(header_number(path, common, "DataPoints", default=0)) or None
    channels = [_channel(path, header["channel infos"], k + 1) for k in range(count)]
    for k, channel in enumerate(channels):
        channel.position = _position(header["coordinates"].get(f"ch{k + 1}", ""))
    data = _companion(path, common.get("datafile", ""), (".eeg", ".dat", ".seg"))
    if data is None:
        raise CortigraspError(
            f"{path.name} names the data file {common.get('datafile', '')!r}, which is missing. "
            "Keep the .vhdr, .eeg and .vmrk files in one folder."
        )
    source, n_samples = open_samples(path, data, header, count, promised)
    stream = ChannelGroup("", channels, n_samples, source, sfreq)
    contents = Contents(path, "BrainVision", [stream], sources=[data])
    markers = _companion(path, common.get("markerfile", ""), (".vmrk", ".amrk"))
    if markers:
        _add_markers(contents, markers, sfreq)
    elif common.get("markerfile"):
        notice(f"The marker file {common['markerfile']!r} of {path.name} is missing, so there are no events.")
    if (
        common.get("segmentationtype", "").upper() in ("MARKERBASED", "FIXTIME")
        and "segmentdatapoints" in common
    ):
        _cut_trials(contents, int(header_number(path, common, "SegmentDataPoints")), sfreq)
    return contents


def _check_kind_of_data(path: Path, common: dict[str, str]) -> None:
    kind = common.get("datatype", "").upper() or "TIMEDOMAIN"
    if kind != "TIMEDOMAIN" or common.get("layers", "1") not in ("", "0", "1"):
        raise CortigraspError(
            f"{path.name} holds spectra or complex values (DataType={kind}), not signals in time. Export it "
            "before the FFT or wavelet transform."
        )


def _sections(path: Path) -> Sections:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise damaged(path, "it is far too large for a header or marker file")
    text, _ = decode_text(path.read_bytes())
    sections: Sections = defaultdict(dict)
    name = ""
    for line in re.split(r"[\r\n]+", text):
        if line.startswith("["):
            name = line.strip().strip("[]").lower()
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            sections[name][key.strip().lower()] = value.strip()
    return sections


def _channel(path: Path, entries: dict[str, str], number: int) -> Channel:
    if f"ch{number}" not in entries:
        raise damaged(path, f"it describes no channel {number}, though NumberOfChannels counts it")
    name, _, resolution, unit = [*entries[f"ch{number}"].split(","), "", "", ""][:4]
    channel = make_channel(name.replace(r"\1", ",") or str(number), unit or "µV", otherwise="eeg")
    try:
        channel.scale *= float(resolution or 1)
    except ValueError:
        raise damaged(path, f"the resolution of channel {number} is {resolution!r}") from None
    return channel


def _position(entry: str) -> np.ndarray | None:
    """Read radius in millimetres (1 for an ideal head, 0 for none), then theta and phi in degrees."""
    with suppress(ValueError):
        radius, *angles = map(float, entry.split(","))
        theta, phi = np.radians(angles)
        if radius > 0 and np.isfinite([radius, theta, phi]).all():
            direction = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
            return np.array(direction) * (HEAD_RADIUS if radius == 1 else radius / 1000)
    return None


def _companion(path: Path, named: str, suffixes: tuple[str, ...]) -> Path | None:
    """Find a file beside the header, by the name in the header or, after a renaming, by the header's own."""
    name = re.split(r"[\\/]", named.replace("$b", path.stem))[-1]
    beside = {file.name.casefold(): file for file in path.parent.iterdir()}
    stated = beside.get(name.casefold())
    if stated is not None and (path.parent / name).is_file():
        stated = path.parent / name
    own_names = [(path.stem + suffix).casefold() for suffix in suffixes]
    namesakes = [beside[key] for key in own_names if key in beside]
    if stated is not None and stated.is_file():
        if namesakes and stated.stem.casefold() != path.stem.casefold():
            notice(f"{path.name} points to {stated.name}, which is read, and not to {namesakes[0].name}.")
        return stated
    if namesakes and name:
        notice(f"{path.name} names {name!r}, which is missing. {namesakes[0].name} is read instead.")
    return namesakes[0] if namesakes else None


def _add_markers(contents: Contents, path: Path, sfreq: float) -> None:
    contents.sources.append(path)
    broken = 0
    for key, entry in _sections(path)["marker infos"].items():
        kind, text, place, size, _, date = [*entry.split(","), "", "", "", "", ""][:6]
        # The size must be there too, or the place itself may have been cut short by a crash.
        if entry.count(",") < 3 or not re.fullmatch(r"\s*-?\d{1,15}\s*,\s*\d{0,15}\s*", f"{place},{size}"):
            broken += 1
        elif key == "mk1" and kind == "New Segment" and int(place) <= 1:
            with suppress(ValueError):
                contents.began = datetime.strptime(date, "%Y%m%d%H%M%S%f").replace(tzinfo=UTC).timestamp()
        else:
            label = f"{kind}/{text}".replace(r"\1", ",")
            # `calibrate` writes its cues with the type Cue, and their text is the class.
            label = text if kind == "Cue" or re.match("BAD|EDGE", text) else label
            contents.events.append(Event((int(place) - 1) / sfreq, int(size.strip() or 0) / sfreq, label))
    if broken:
        notice(f"{broken} incomplete marker(s) in {path.name} are left out.")
    length = contents.streams[0].n_samples / sfreq
    last = max((event.onset for event in contents.events), default=0.0)
    # A recorder that stops or crashes may have written its markers a moment ahead of its samples.
    if last > length + 1:
        contents.shortfall = f"its markers go on to {last:.6g} s, and its data end at {length:.6g} s"


def _cut_trials(contents: Contents, length: int, sfreq: float) -> None:
    """Make trials of a segmented export, each labelled by the marker at its time zero."""
    stream = contents.streams[0]
    if not length or stream.n_samples % length:
        raise damaged(contents.path, f"its {stream.n_samples} samples are no whole number of segments")
    zeros = {event.onset for event in contents.events if event.label.startswith("Time 0")}
    places = {round(zero * sfreq) % length for zero in zeros}
    if len(places) == 1:
        stream.onset = places.pop() / sfreq
    labels = {
        round(event.onset * sfreq) // length: event.label
        for event in contents.events
        if event.onset in zeros and not event.label.startswith("Time 0") and not is_join(event.label)
    }
    stream.trials = tuple(
        Span(k * length, (k + 1) * length, labels.get(k)) for k in range(stream.n_samples // length)
    )
