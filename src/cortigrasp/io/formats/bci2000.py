"""BCI2000 `.dat`, versions 1.0 and 1.1, from its Technical Reference.

A text header is followed by one frame a sample: every channel's value, then the bit-packed state vector.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.channels import make_channel
from cortigrasp.io.contents import Channel, ChannelGroup, Contents, LoadSettings
from cortigrasp.io.events.codes import code_events
from cortigrasp.io.formats.records import map_rows
from cortigrasp.io.limits import MAX_HEADER_BYTES, check_channel_count, check_rate, damaged, whole_frames
from cortigrasp.io.text import decode_text

_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)([^\d.,+-]*)")
# The first of these that is ever set gives the events.
_EVENT_STATES = ("StimulusCode", "TargetCode")


@dataclass(frozen=True)
class _State:
    name: str
    first_bit: int
    n_bits: int

    def unpack(self, vectors: NDArray[np.uint8]) -> NDArray[np.uint64]:
        """Gather the state's bits from (samples, bytes). The least significant come first."""
        first, shift = divmod(self.first_bit, 8)
        values = (vectors[:, first] >> shift).astype(np.uint64)
        for k in range(1, (shift + self.n_bits + 7) // 8):
            values |= vectors[:, first + k].astype(np.uint64) << np.uint64(8 * k - shift)
        return values & np.uint64(2**self.n_bits - 1)


@dataclass(frozen=True)
class _Frames:
    """The source of the signals, less their offsets, and after them the states."""

    path: Path
    header_bytes: int
    frame_bytes: int
    dtype: str
    offsets: Array
    states: list[_State]

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> Array:
        frames = map_rows(self.path, self.header_bytes, self.frame_bytes, start, stop)
        n_signals = len(self.offsets)
        signal_bytes = n_signals * np.dtype(self.dtype).itemsize
        wanted = np.minimum(columns, n_signals - 1)
        values = frames[:, :signal_bytes].view(self.dtype).take(wanted, axis=1) - self.offsets[wanted]
        for place, column in enumerate(columns):
            if column >= n_signals:
                state = self.states[column - n_signals]
                values[:, place] = state.unpack(frames[:, signal_bytes:]) if state.n_bits else 0
        return values


def read_bci2000(path: Path, hints: LoadSettings) -> Contents:
    size = path.stat().st_size
    with path.open("rb") as file:
        first_line = file.readline(512).decode("latin-1")
        meta = {key.lower(): value for key, value in re.findall(r"(\w+)=\s*(\S+)", first_line)}
        meta.setdefault("statevectorlen", meta.get("statevectorlength", ""))
        header_bytes, n_signals, state_bytes = (
            _count(path, meta, key) for key in ("HeaderLen", "SourceCh", "StatevectorLen")
        )
        check_channel_count(path, n_signals)
        if not len(first_line) < header_bytes <= min(size, MAX_HEADER_BYTES):
            raise damaged(path, f"it claims a header of {header_bytes:,} bytes, and holds {size:,} in all")
        header = file.read(header_bytes - len(first_line)).decode("latin-1")
        if not header.endswith("\n") or "\0" in header[-200:]:
            raise damaged(path, "its header does not end where HeaderLen says")
    version, data_format = meta.get("bci2000v", "1.0"), meta.get("dataformat", "int16")
    if version not in ("1.0", "1.1") or data_format not in _DTYPES:
        raise CortigraspError(
            f"{path.name} is BCI2000 version {version!r} with {data_format!r} samples. Versions 1.0 and 1.1 "
            "are read, with int16, int32 or float32. Export it as one of these, or as EDF."
        )
    state_lines, *rest = re.split(r"\[ *Parameter Definition *\]", header, maxsplit=1)
    states = _states(path, state_lines, state_bytes)
    check_channel_count(path, n_signals + len(states))
    parameters = _parameters("".join(rest))
    channels, offsets = _signals(path, parameters, n_signals)
    channels += [Channel(state.name, "stim" if state.name in _EVENT_STATES else "misc") for state in states]
    dtype = _DTYPES[data_format]
    frame_bytes = n_signals * np.dtype(dtype).itemsize + state_bytes
    n_samples = whole_frames(path, size - header_bytes, frame_bytes, None)
    source = _Frames(path, header_bytes, frame_bytes, dtype, offsets, states)
    stream = ChannelGroup("", channels, n_samples, source, _rate(path, parameters))
    contents = Contents(path, f"BCI2000 {version}", [stream])
    columns = {state.name: n_signals + k for k, state in enumerate(states)}
    for name in _EVENT_STATES:
        if name in columns and not contents.events:
            contents.events = code_events(stream, columns[name])
    with suppress(KeyError, IndexError, ValueError):
        date = datetime.fromisoformat(parameters["storagetime"][0])
        contents.began = date.replace(tzinfo=UTC).timestamp()
    return contents


def _count(path: Path, meta: dict[str, str], key: str) -> int:
    text = meta.get(key.lower(), "")
    if not re.fullmatch("[0-9]{1,18}", text):
        raise damaged(path, f"{key} in its first line is {text or 'missing'!r}")
    return int(text)


def _states(path: Path, section: str, state_bytes: int) -> list[_State]:
    """Read lines of name, length in bits, value, byte and bit."""
    states = []
    for line in section.split("\n"):
        if not line.strip() or line.lstrip().startswith("["):
            continue
        found = re.fullmatch(r"\s*(\S+)\s+([0-9]{1,2})\s+\S+\s+([0-9]{1,9})\s+([0-7])(\s.*)?", line)
        if not found:
            raise damaged(path, f"the state definition {line.strip()[:40]!r} is not valid")
        state = _State(found[1], 8 * int(found[3]) + int(found[4]), int(found[2]))
        if state.n_bits > 64 or state.first_bit + state.n_bits > 8 * state_bytes:
            raise damaged(path, f"the state {state.name!r} does not fit in its state vector")
        states.append(state)
    return states


def _parameters(section: str) -> dict[str, list[str]]:
    """Read lines of section, type, "Name=", values and "// comment"."""
    found = (re.match(r"\s*\S+\s+\S+\s+([^\s=]+)=(.*)", line) for line in section.split("\n"))
    return {line[1].lower(): re.split(r"\s//", line[2])[0].split() for line in found if line}


def _items(path: Path, parameters: dict[str, list[str]], name: str) -> list[str]:
    """Return a list's entries. They follow its length or its labels, and precede its default and range."""
    text = " ".join(parameters.get(name.lower(), ["0"]))
    found = re.match(r"(?:([0-9]{1,9})(?!\S)|[\[{(<]([^\]})>]*)[\]})>])(.*)", text)
    if not found:
        raise damaged(path, f"its list {name} has no length")
    count = int(found[1]) if found[1] else len(found[2].split())
    items = found[3].split()[:count]
    if len(items) < count:
        raise damaged(path, f"its list {name} has {len(items)} of {count} entries")
    return ["" if item in ("%", "%0", "%00") else _unescape(item) for item in items]


def _unescape(item: str) -> str:
    return decode_text(unquote_to_bytes(item.replace("%%", "%25").encode("latin-1")))[0]


def _quantity(path: Path, text: str, name: str) -> tuple[float, str]:
    found = _QUANTITY.fullmatch(text)
    if not found or not abs(float(found[1])) < 1e30:
        raise damaged(path, f"{name} is {text[:40]!r}, not a number")
    return float(found[1]), found[2]


def _rate(path: Path, parameters: dict[str, list[str]]) -> float:
    text = (parameters.get("samplingrate") or ["missing"])[0]
    value, unit = _quantity(path, text, "SamplingRate")
    if unit.lower() not in _HERTZ:
        raise damaged(path, f"SamplingRate is {text!r}, in no known unit")
    return check_rate(path, round(value * _HERTZ[unit.lower()], 9))


def _signals(path: Path, parameters: dict[str, list[str]], count: int) -> tuple[list[Channel], Array]:
    """A value is (stored - SourceChOffset) * SourceChGain, in microvolts unless the gain has a unit."""
    names, gains, offsets = (
        _items(path, parameters, name) for name in ("ChannelNames", "SourceChGain", "SourceChOffset")
    )
    for name, items in (("SourceChGain", gains), ("SourceChOffset", offsets)):
        if 0 < len(items) < count:
            raise damaged(path, f"{name} has {len(items)} entries for {count} channels")
    if not gains:
        notice(
            f"{path.name} has no SourceChGain, so its signals are in counts. Set data.unit if you know it."
        )
    channels = []
    for k in range(count):
        gain, unit = _quantity(path, gains[k], "SourceChGain") if gains else (1.0, "?")
        name = names[k] if k < len(names) and names[k] else f"ch{k + 1}"
        channels.append(make_channel(name, unit or "µV", otherwise="eeg"))
        channels[-1].scale *= gain
    return channels, np.array(
        [_quantity(path, text, "SourceChOffset")[0] for text in offsets[:count] or "0" * count]
    )
