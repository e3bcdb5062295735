"""BrainVision. MNE reads binary samples; text samples and markers are read here.

MNE cannot read text in vectorised order, and drops the markers past the end that betray a truncated file.
"""

import io
import re
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cortigrasp.data import Event, Span
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._channels import HEAD_RADIUS, make_channel
from cortigrasp.io._contents import Channel, ChannelGroup, Contents, Hints, InMemory
from cortigrasp.io._events import is_join
from cortigrasp.io._limits import (
    MAX_HEADER_BYTES,
    check_channel_count,
    check_fits,
    check_rate,
    damaged,
    library_errors,
    whole_frames,
)

Sections = dict[str, dict[str, str]]

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def read_brainvision(path: Path, hints: Hints) -> Contents:
    header = _sections(path)
    common = header["common infos"]
    if not common.get("datatype", "TIMEDOMAIN").upper().startswith("TIMEDOMAIN"):
        raise CortigraspError(f"{path.name} holds spectra, not signals in time. Export it before the FFT.")
    count = int(_number(path, common, "NumberOfChannels"))
    check_channel_count(path, count)
    sfreq = check_rate(path, 1e6 / (_number(path, common, "SamplingInterval") or np.inf))
    promised = int(_number(path, common, "DataPoints")) or None if "datapoints" in common else None
    channels = [_channel(path, header["channel infos"], k + 1) for k in range(count)]
    for k, channel in enumerate(channels):
        channel.position = _position(header["coordinates"].get(f"ch{k + 1}", ""))
    data = _companion(path, common.get("datafile", ""), (".eeg", ".dat", ".seg"))
    if data is None:
        raise CortigraspError(
            f"{path.name} names the data file {common.get('datafile', '')!r}, which is missing. "
            "Keep the .vhdr, .eeg and .vmrk files in one folder."
        )
    if common.get("dataformat", "BINARY").upper() == "ASCII":
        values = _text_samples(data, header, count, promised)
        stream = ChannelGroup("", channels, len(values), InMemory(values), sfreq)
    else:
        stream = _binary_stream(path, data, header, channels, promised, sfreq)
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
        _cut_trials(contents, int(_number(path, common, "SegmentDataPoints")), sfreq)
    return contents


def _sections(path: Path) -> Sections:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise damaged(path, "it is far too large for a header or marker file")
    stored = path.read_bytes()
    try:
        text = stored.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        cut_in_a_letter = error.reason == "unexpected end of data"
        text = stored.decode("utf-8-sig" if cut_in_a_letter else "cp1252", errors="replace")
    sections: Sections = defaultdict(dict)
    name = ""
    for line in re.split(r"[\r\n]+", text):
        if line.startswith("["):
            name = line.strip().strip("[]").lower()
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            sections[name][key.strip().lower()] = value.strip()
    return sections


def _number(path: Path, section: dict[str, str], key: str) -> float:
    with suppress(KeyError, ValueError):
        if 0 <= (value := float(section[key.lower()])) < 1e18:
            return value
    raise damaged(path, f"{key} is {section.get(key.lower(), 'missing')!r}")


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
    namesakes = [beside[key] for suffix in suffixes if (key := (path.stem + suffix).casefold()) in beside]
    if stated is not None and stated.is_file():
        if namesakes and stated.stem.casefold() != path.stem.casefold():
            notice(f"{path.name} points to {stated.name}, which is read, and not to {namesakes[0].name}.")
        return stated
    if namesakes and name:
        notice(f"{path.name} names {name!r}, which is missing. {namesakes[0].name} is read instead.")
    return namesakes[0] if namesakes else None


def _binary_stream(
    path: Path, data: Path, header: Sections, channels: list[Channel], promised: int | None, sfreq: float
) -> ChannelGroup:
    import mne

    from cortigrasp.io._raw import FromRaw

    binary = header["binary infos"]
    kind = binary.get("binaryformat", "")
    if kind not in _SAMPLE_BYTES or binary.get("usebigendianorder", "NO").upper() == "YES":
        raise CortigraspError(
            f"{path.name} has the binary format {kind!r} or big-endian order, which is not read. "
            f"Export it as one of {', '.join(_SAMPLE_BYTES)}."
        )
    # A V-Amp stores one channel more than its header lists.
    frame = _SAMPLE_BYTES[kind] * (len(channels) + (path.suffix.lower() == ".ahdr"))
    size = data.stat().st_size
    if promised and len(channels) > 1 and size == promised * _SAMPLE_BYTES[kind]:
        notice(f"DataPoints in {path.name} seems to count the values of all channels together.")
        promised = None
    if header["common infos"].get("dataorientation", "").upper() == "VECTORIZED" and (
        size % frame or size // frame != (promised or size // frame)
    ):
        raise damaged(data, "it is truncated, and its channels are stored one after another")
    n_samples = whole_frames(data, size, frame, promised)
    with library_errors(path, "BrainVision"):
        overrides = {"data_fname": data.resolve(), "marker_fname": False}
        raw = mne.io.read_raw_brainvision(path, overrides=overrides, verbose="error")
    for channel, entry in zip(channels, raw.info["chs"], strict=False):
        channel.scale /= entry["cal"] * entry["range"]  # MNE has applied these already
    return ChannelGroup("", channels, n_samples, FromRaw(raw, data), sfreq)


def _text_samples(data: Path, header: Sections, count: int, promised: int | None) -> np.ndarray:
    check_fits(6 * data.stat().st_size, f"Reading {data.name}")
    layout = header["ascii infos"]
    vectorised = header["common infos"].get("dataorientation", "").upper() == "VECTORIZED"
    with library_errors(data, "BrainVision text"):
        lines = data.read_text("latin-1").splitlines()[int(layout.get("skiplines", 0)) :]
        skip = int(layout.get("skipcolumns", 0))
        text = "\n".join(line.split(None, skip)[-1] for line in lines if line.strip())
        if not text:
            raise damaged(data, "it holds no samples")
        point = layout.get("decimalsymbol", ".")
        values = np.loadtxt(io.StringIO(text.replace(",", "." if point == "," else " ")), ndmin=2)
    values = values.T if vectorised else values
    if values.shape[1] != count:
        raise damaged(data, f"it holds {values.shape[1]} channels, and its header says {count}")
    return values[: whole_frames(data, len(values), 1, promised)]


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
    if len(places := {round(zero * sfreq) % length for zero in zeros}) == 1:
        stream.onset = places.pop() / sfreq
    labels = {
        round(event.onset * sfreq) // length: event.label
        for event in contents.events
        if event.onset in zeros and not event.label.startswith("Time 0") and not is_join(event.label)
    }
    stream.trials = tuple(
        Span(k * length, (k + 1) * length, labels.get(k)) for k in range(stream.n_samples // length)
    )
