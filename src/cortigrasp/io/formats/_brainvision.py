"""BrainVision: the header and the markers.

MNE's reader refuses repeated names, passes over the keys that say where the samples start, and drops the
markers past the end that betray a truncated file.
"""

import re
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cortigrasp.data._recording import Event, Span
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._channels import HEAD_RADIUS, make_channel
from cortigrasp.io._contents import Channel, ChannelGroup, Contents, Hints
from cortigrasp.io._events import is_join
from cortigrasp.io._limits import (
    MAX_HEADER_BYTES,
    check_channel_count,
    check_rate,
    damaged,
)
from cortigrasp.io.formats._brainvision_samples import Sections, header_number, open_samples


def read_brainvision(path: Path, hints: Hints) -> Contents:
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
