"""Receiving over Lab Streaming Layer, as mere transport: no filter, dejittering or silent reconnection."""

import math
import re
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cortigrasp._typing import Array, Mask
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.channels import BRAIN_TYPES, guess_type, volts_per
from cortigrasp.realtime.hand import TICK_SECONDS
from cortigrasp.realtime.lsl_outlets import (
    DECODED_TYPE,
    END_OF_REPLAY,
    announced_streams,
    has_role,
    lsl,
    markers_name,
)
from cortigrasp.realtime.stream import Packet, StreamDescription, StreamEnded

_NEURAL_TYPES = (*BRAIN_TYPES, "ieeg", "lfp")
# Programs give these to every channel, whatever it holds, so the channel's name decides.
_VAGUE_TYPES = ("", "eeg", "signal", "data", "raw", "unknown", "n/a", "none", "exg", "fiffv_eeg_ch")
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # MNE-LSL gives a unit as its power of ten
_SIZED_UNIT = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*(\D+)", re.IGNORECASE)  # as in "0.1 uV"
_FIELDS = ("label", "name", "type", "unit", "scaling_factor")
_CONNECT_SECONDS = 10.0
_MOST_SAMPLES = 4096
_SILENCE_SECONDS = 2.0
_LAST_SAMPLES_SECONDS = 0.5
_PATIENCE_SECONDS = 1.25 * TICK_SECONDS
_Chunk = tuple[Array, Array]


@dataclass(frozen=True)
class ChannelOverrides:
    """What the user says in the stream's place. `neural` holds names or patterns."""

    unit: str | None = None
    scale: float | None = None
    names: Sequence[str] | None = None
    neural: Sequence[str] | None = None


def text_of_error(error: UnicodeDecodeError) -> str:
    """Return the text that was not UTF-8. liblsl passes bytes on as they are, and Windows has its own."""
    return bytes(error.object).decode("cp1252", errors="replace")


def read_text(read: Callable[[], str]) -> str:
    try:
        return read()
    except UnicodeDecodeError as error:
        return text_of_error(error)


def read_description(info: Any, given: ChannelOverrides) -> tuple[StreamDescription, Array]:
    """Return the stream's description, and the factor that takes each channel's numbers to its unit."""
    channels = _declared_channels(info, given)
    names = _names(info.name, channels, given)
    volts = np.array([_volts(given.unit or channel["unit"]) for channel in channels])
    if given.neural:
        neural = _named(given.neural, names)
    else:
        types_are_sure = has_role(info, "replay")
        types = [channel["type"].casefold() for channel in channels]
        neural = np.array([_is_neural(*pair, types_are_sure) for pair in zip(names, types, strict=True)])
    # For other sensors the field is a divisor as often as a factor, so their numbers stay as they came.
    scales = np.ones(len(names))
    for index in np.flatnonzero(neural | (volts > 0)):
        scales[index] = given.scale or _scale(info.name, channels[index]["scaling_factor"])
    if given.scale is None and (scales != 1).any():
        factors = listing((f"{factor:g}" for factor in np.unique(scales[scales != 1])), 4)
        notice(
            f"The stream {info.name!r} declares a scaling factor ({factors}), and its numbers are multiplied "
            "by it. If its program has done that already, give --scale 1."
        )
    speed = float(info.desc.child_value("replay_speed") or 1)
    simulated = info.desc.child_value("simulated") == "true"
    return StreamDescription(info.name, names, float(info.sfreq), volts, neural, speed, simulated), scales


def _declared_channels(info: Any, given: ChannelOverrides) -> list[dict[str, str]]:
    channels = []
    element = info.desc.child("channels").child("channel")
    while not element.empty():
        channels.append({field: _field(element, field) for field in _FIELDS})
        element = element.next_sibling("channel")
    if len(channels) == info.n_channels:
        return channels
    if channels and not given.names:
        raise CortigraspError(
            f"The stream {info.name!r} has {info.n_channels} channels but describes {len(channels)}. Correct "
            "the program that sends it, or set its description aside with --channel-names A,B,... and --unit."
        )
    return [dict.fromkeys(_FIELDS, "")] * info.n_channels


def _field(element: Any, name: str) -> str:
    return read_text(lambda: element.child_value(name)).strip()


def _names(stream: str, channels: list[dict[str, str]], given: ChannelOverrides) -> list[str]:
    if given.names:
        if len(given.names) != len(channels) or len(set(given.names)) != len(channels):
            raise CortigraspError(
                f"The stream {stream!r} has {len(channels)} channels, and --channel-names gives "
                f"{len(set(given.names))} different names. Give each channel its own, in the stream's order."
            )
        return list(given.names)
    declared = [channel["label"] or channel["name"] for channel in channels]
    names = [name or f"ch{number}" for number, name in enumerate(declared, 1)]
    if not all(declared):
        numbered = [name for name, label in zip(names, declared, strict=True) if not label]
        notice(
            f"The stream {stream!r} has channels with no label, which are called {listing(numbered, 3)}. "
            "Name them with --channel-names A,B,..."
        )
    return names


def _volts(unit: str) -> float:
    sized = _SIZED_UNIT.fullmatch(unit)
    if sized:
        return float(sized[1]) * (volts_per(sized[2]) or 0.0)
    return volts_per(_POWERS.get(unit, unit)) or 0.0


def _is_neural(name: str, declared_type: str, type_is_sure: bool) -> bool:
    if declared_type in _VAGUE_TYPES and not type_is_sure:
        return guess_type(name) in (None, *BRAIN_TYPES)
    return declared_type in _NEURAL_TYPES


def _named(patterns: Sequence[str], names: list[str]) -> Mask:
    chosen = np.zeros(len(names), dtype=bool)
    for pattern in patterns:
        matches = [name == pattern or fnmatchcase(name.casefold(), pattern.casefold()) for name in names]
        if not any(matches):
            raise CortigraspError(
                f"--neural names {pattern!r}, which the stream lacks.{suggest(pattern, names)} "
                f"Its channels are {listing(names)}."
            )
        chosen |= matches
    return chosen


def _scale(stream: str, text: str) -> float:
    try:
        factor = float(text.replace(",", ".") or 1)  # some programs write numbers as their locale does
    except ValueError:
        factor = math.nan
    if factor == 0 or not math.isfinite(factor):
        raise CortigraspError(
            f"The stream {stream!r} declares the scaling factor {text!r}, which cannot be used. "
            "Give the right one with --scale X, or --scale 1 for none."
        )
    return factor


class LslSource:
    """One stream of samples and, where there is one, its markers.

    Without a `name` the only regular stream is taken. Without `markers`, NAME-markers is taken if it
    exists. `wait` is how many seconds to look for them.
    """

    def __init__(
        self,
        name: str | None = None,
        markers: str | None = None,
        overrides: ChannelOverrides | None = None,
        wait: float = 30.0,
    ) -> None:
        self.now: Callable[[], float] = lsl().local_clock
        signal, marking = _find(name, markers, wait)
        self.is_replay = has_role(signal, "replay")
        self.has_markers = marking is not None
        # Stamps that lie microseconds apart need no clock correction, and would suffer from its error.
        synchronise = not has_role(signal, "replay-fast")
        try:
            self._inlet = self._connect(signal, synchronise)
            self._markers = None if marking is None else self._connect(marking, synchronise)
            # A replay begins once its samples have a listener, so the markers are opened first.
            if self._markers is not None:
                self._markers.open_stream(_CONNECT_SECONDS)
            self._inlet.open_stream(_CONNECT_SECONDS)
            info = self._inlet.get_sinfo(_CONNECT_SECONDS)
        except (RuntimeError, TimeoutError) as error:
            raise CortigraspError(
                f"The stream {signal.name!r} was found but does not answer ({error}) Check its program and "
                "any firewall."
            ) from error
        self.description, self._scales = read_description(info, overrides or ChannelOverrides())
        self._tick = max(1, round(TICK_SECONDS * self.description.sfreq))
        self._waiting: deque[tuple[float, str]] = deque()
        self._last_label = ""
        self._ending = False
        self._alive_at = time.monotonic()
        self._uid = signal.uid

    def _connect(self, info: Any, synchronise: bool) -> Any:
        seconds = 3600 if self.is_replay else 360  # a fast replay runs far ahead
        flags = ["clocksync"] if synchronise else None
        try:
            inlet = lsl().StreamInlet(info, max_buffered=seconds, recover=False, processing_flags=flags)
        except UnicodeDecodeError as error:
            raise CortigraspError(
                f"The stream {text_of_error(error)!r} is not named in UTF-8. Rename it in plain letters."
            ) from error
        if synchronise:
            inlet.time_correction(_CONNECT_SECONDS)  # slow the first time only
        return inlet

    def pull(self) -> Packet:
        try:
            # Pulling is how a lost marker stream is found. Before the wait, it costs nothing.
            self._pull_markers()
            samples, stamps = self._samples()
            if self._markers is not None and self._markers.samples_available:
                self._pull_markers()
            if len(stamps):
                self._alive_at = time.monotonic()
            elif self._ending:
                raise StreamEnded(lost=False)
            elif time.monotonic() > self._alive_at + _SILENCE_SECONDS:
                self._look_for_stream()
            return Packet(samples, stamps, self._due_markers(stamps))
        except (RuntimeError, TimeoutError) as error:
            raise StreamEnded(lost=not self._ending) from error

    def _look_for_stream(self) -> None:
        """liblsl does not always tell an inlet that its outlet closed. The hand is stopped by now."""
        if not any(info.uid == self._uid for info in announced_streams(2.0)):
            raise StreamEnded(lost=True)
        self._alive_at = time.monotonic()

    def _samples(self) -> _Chunk:
        if self.description.speed != 1:
            # Taken tick by tick, a fast replay plays out as it would have in real time. Its end marker
            # travels apart from its last samples, and may overtake them.
            return self._pull(_LAST_SAMPLES_SECONDS if self._ending else _PATIENCE_SECONDS, self._tick)
        chunk = self._pull(_PATIENCE_SECONDS, self._tick)
        if self._inlet.samples_available:
            chunk = _joined(chunk, self._pull(0.0, _MOST_SAMPLES))
        return chunk

    def _pull(self, timeout: float, n_samples: int) -> _Chunk:
        # The inlet hands out its own buffers, which the next call overwrites.
        samples, stamps = self._inlet.pull_chunk(timeout, n_samples)
        return samples * self._scales, stamps.copy()

    def _pull_markers(self) -> None:
        while self._markers is not None:
            marker = self._pull_marker(self._markers)
            if marker is None:
                return
            label = marker[1]
            # A marker stream with a regular rate repeats its value, and sends 0 or nothing for no marker.
            is_filler = self._markers.sfreq > 0 and label in (self._last_label, "0")
            self._last_label = label
            if self.is_replay and label == END_OF_REPLAY:
                self._ending = True
            elif label and not is_filler:
                self._waiting.append(marker)

    def _pull_marker(self, inlet: Any) -> tuple[float, str] | None:
        try:
            values, stamps = inlet.pull_chunk(0.0, 1)
        except UnicodeDecodeError as error:
            # MNE-LSL has pulled the marker by then, and its stamp is still in the inlet's buffer.
            buffer = getattr(inlet, "_buffer_ts", {}).get(1)
            return (self.now() if buffer is None else buffer[0]), text_of_error(error)
        if not len(stamps):
            return None
        value = values[0][0]
        return float(stamps[0]), value if isinstance(value, str) else f"{value:.15g}"

    def _due_markers(self, stamps: Array) -> list[tuple[float, str]]:
        if not self._waiting:
            return []
        reached = math.inf if self.description.speed == 1 else stamps.max(initial=-math.inf)
        due = []
        while self._waiting and self._waiting[0][0] <= reached:
            due.append(self._waiting.popleft())
        return due

    def close(self) -> None:
        self._inlet = self._markers = None


def _joined(first: _Chunk, second: _Chunk) -> _Chunk:
    if not len(first[1]):
        return second
    return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _name(info: Any) -> str:
    return read_text(lambda: info.name)


def _host(info: Any) -> str:
    return read_text(lambda: info.hostname)


def _find(name: str | None, markers: str | None, wait: float) -> tuple[Any, Any]:
    """Return the stream of samples, and that of markers or None."""
    deadline = time.monotonic() + wait
    while True:
        # Listening for a whole second, not for the first answer, is what shows up a second match.
        streams = announced_streams(1.0)
        signal = _only([info for info in streams if _could_be_signal(info, name, markers)], "--stream")
        if signal is not None:
            if not name and _host(signal) != socket.gethostname():
                raise CortigraspError(
                    f"The only stream, {_name(signal)!r}, comes from {_host(signal)}, and may be another "
                    "rig's. "
                    "If it is yours, name it with --stream."
                )
            wanted = markers or markers_name(_name(signal))
            named_so = [info for info in streams if _name(info) == wanted]
            marking = _only(
                [info for info in named_so if markers or _host(info) == _host(signal)], "--markers"
            )
            if marking is not None or not (markers or has_role(signal, "replay")):
                return signal, marking
        if time.monotonic() >= deadline:
            missing = name if signal is None else wanted
            seen = [_name(info) for info in streams if not _is_decoded(info)]
            named = f" named {missing!r}" if missing else ""
            raise CortigraspError(
                f"No {'regularly sampled' if signal is None else 'marker'} LSL stream{named} appeared in "
                f"{wait:g} s.{suggest(missing or '', seen)} Streams seen: {listing(seen)}. Start the "
                "amplifier's LSL program or `cortigrasp replay FILE`, or give a longer --wait."
            )


def _is_decoded(info: Any) -> bool:
    return read_text(lambda: info.stype) == DECODED_TYPE


def _could_be_signal(info: Any, name: str | None, markers: str | None) -> bool:
    if info.sfreq <= 0 or info.dtype == "string":
        return False
    if name:
        return _name(info) == name
    return not _is_decoded(info) and _name(info) != markers


def _only(streams: list[Any], flag: str) -> Any:
    if len(streams) > 1:
        found = listing(f"{_name(info)!r} on {_host(info)}" for info in streams)
        raise CortigraspError(
            f"{len(streams)} LSL streams match: {found}. "
            f"Choose one with {flag} NAME, and stop any other of the same name."
        )
    return streams[0] if streams else None
