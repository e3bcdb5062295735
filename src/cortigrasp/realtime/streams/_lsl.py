"""Lab Streaming Layer as transport only: no filtering, no dejittering and no silent reconnection."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cortigrasp.errors import CortigraspError, listing, require, suggest
from cortigrasp.io import volts_per
from cortigrasp.realtime.hands._hand import TICK_SECONDS
from cortigrasp.realtime.streams._stream import Packet, StreamDescription, StreamEnded

END_OF_REPLAY = "end of replay"
_DECODED = "Decoded"
_NEURAL_TYPES = ("", "eeg", "ecog", "seeg", "dbs", "ieeg", "lfp")
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # MNE-LSL gives a unit as its power of ten
_CONNECT_SECONDS = 10.0
_MOST_SAMPLES = 4096
_SILENCE_SECONDS = 2.0
_PATIENCE_SECONDS = 1.25 * TICK_SECONDS
_READY_SECONDS = TICK_SECONDS - 0.0025


def lsl() -> ModuleType:
    return require("mne_lsl.lsl", "live", "Streaming")


def markers_name(stream: str) -> str:
    return f"{stream}-markers"


def describe(
    name: str, stype: str, channel_names: Sequence[str], sfreq: float, dtype: str, role: str = "out"
) -> Any:
    """Return a new stream's description. Its source is unique, so that two of one name can be told apart."""
    if not name:
        raise CortigraspError("A stream's name cannot be empty.")
    info = lsl().StreamInfo(
        name, stype, len(channel_names), sfreq, dtype, f"cortigrasp-{role}-{uuid.uuid4()}"
    )
    info.set_channel_names(list(channel_names))
    return info


def push(outlet: Any, rows: NDArray[np.float64], stamps: NDArray[np.float64]) -> None:
    if len(rows) == 1:
        outlet.push_sample(rows[0], float(stamps[0]))
    else:
        outlet.push_chunk(np.ascontiguousarray(rows), stamps)


class Publisher:
    """The decoded values as a stream, stamped with the time of the samples that they came from."""

    def __init__(self, name: str, output_names: Sequence[str], sfreq: float) -> None:
        self._outlet = lsl().StreamOutlet(describe(name, _DECODED, output_names, sfreq, "float64"))
        self._sfreq = sfreq
        self.speed = 1.0  # of a replay, whose stamps lie that much closer together

    def __call__(self, outputs: NDArray[np.float64], stamp: float) -> None:
        push(self._outlet, outputs, stamp + np.arange(1 - len(outputs), 1) / (self._sfreq * self.speed))


class LslSource:
    """One stream of samples and, where there is one, its markers.

    Without a `name` the only regular stream is taken. Without `markers`, NAME-markers is taken if it
    exists. `unit` overrides the units that the stream declares.
    """

    def __init__(
        self, name: str | None = None, markers: str | None = None, unit: str | None = None, wait: float = 30.0
    ) -> None:
        self._lsl = lsl()
        signal, marking = _find(name, markers, wait)
        try:
            self._inlet = self._connect(signal)
            self._markers = None if marking is None else self._connect(marking)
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
        self.description = _description(info, unit)
        self.has_markers = marking is not None
        self._replayed = _is_replay(signal)
        self._tick = max(1, round(TICK_SECONDS * self.description.sfreq))
        self._waiting: deque[tuple[float, str]] = deque()
        self._ending = False
        self._heard_at = -np.inf
        self._name, self._uid, self._alive_at = signal.name, signal.uid, time.monotonic()

    def _connect(self, info: Any) -> Any:
        seconds = 3600 if _is_replay(info) else 360  # a fast replay runs far ahead
        inlet = self._lsl.StreamInlet(
            info, max_buffered=seconds, recover=False, processing_flags=["clocksync"]
        )
        inlet.time_correction(_CONNECT_SECONDS)  # slow the first time only
        return inlet

    def now(self) -> float:
        return float(self._lsl.local_clock())

    def pull(self, get_ready: Callable[[], None] = lambda: None) -> Packet:
        try:
            samples, stamps = self._samples(get_ready)
            if self._ending and not len(stamps):
                raise StreamEnded(lost=False)
            if len(stamps):
                self._alive_at = time.monotonic()
            elif time.monotonic() > self._alive_at + _SILENCE_SECONDS:
                self._look_for_stream()
            return Packet(samples, stamps, self._due_markers(stamps))
        except (RuntimeError, TimeoutError) as error:
            raise StreamEnded(lost=not self._ending) from error

    def _look_for_stream(self) -> None:
        """liblsl does not always tell an inlet that its outlet closed. The hand is stopped by now."""
        if not any(info.uid == self._uid for info in self._lsl.resolve_streams(2.0, name=self._name)):
            raise StreamEnded(lost=True)
        self._alive_at = time.monotonic()

    def _samples(self, get_ready: Callable[[], None]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        if self.description.speed != 1:
            # Taken tick by tick, a fast replay plays out as it would have in real time.
            return self._pull(_PATIENCE_SECONDS, self._tick)
        early = max(0.0, self._heard_at + _READY_SECONDS - time.monotonic())
        parts = [self._pull(early, self._tick)]
        if missing := self._tick - len(parts[0][1]):
            if early:
                get_ready()
            parts.append(self._pull(_PATIENCE_SECONDS - early, missing))
        if self._inlet.samples_available:
            parts.append(self._pull(0.0, _MOST_SAMPLES))
        samples, stamps = zip(*parts, strict=True)
        if any(map(len, stamps)):
            self._heard_at = time.monotonic()
        return np.concatenate(samples), np.concatenate(stamps)

    def _pull(self, timeout: float, n_samples: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        # The inlet hands out its own buffers, which the next call overwrites.
        samples, stamps = self._inlet.pull_chunk(timeout, n_samples)
        return samples.astype(np.float64), stamps.copy()

    def _due_markers(self, stamps: NDArray[np.float64]) -> list[tuple[float, str]]:
        while self._markers is not None:
            values, stamp = self._markers.pull_sample(0.0)
            if stamp is None:
                break
            label = values[0] if isinstance(values[0], str) else f"{values[0]:.15g}"
            if self._replayed and label == END_OF_REPLAY:
                self._ending = True
            else:
                self._waiting.append((stamp, label))
        reached = np.inf if self.description.speed == 1 else stamps.max(initial=-np.inf)
        due = []
        while self._waiting and self._waiting[0][0] <= reached:
            due.append(self._waiting.popleft())
        return due

    def close(self) -> None:
        self._inlet = self._markers = None


def _find(name: str | None, markers: str | None, wait: float) -> tuple[Any, Any]:
    deadline = time.monotonic() + wait
    while True:
        # Listening for a whole second, not for the first answer, is what shows up a second match.
        streams = lsl().resolve_streams(1.0)
        regular = [info for info in streams if info.sfreq > 0 and info.dtype != "string"]
        signal = _only([s for s in regular if (s.name == name if name else s.stype != _DECODED)], "--stream")
        if signal is not None:
            wanted = markers or markers_name(signal.name)
            marking = _only([info for info in streams if info.name == wanted], "--markers")
            if marking is not None or not (markers or _is_replay(signal)):
                return signal, marking
        if time.monotonic() >= deadline:
            missing = name if signal is None else wanted
            seen = [info.name for info in streams if info.stype != _DECODED]
            named = f" named {missing!r}" if missing else ""
            raise CortigraspError(
                f"No {'regularly sampled' if signal is None else 'marker'} LSL stream{named} appeared in "
                f"{wait:g} s.{suggest(missing or '', seen)} Streams seen: {listing(seen)}. Start the "
                "amplifier's LSL program or `cortigrasp replay FILE`, or give a longer --wait."
            )


def _is_replay(info: Any) -> bool:
    return info.source_id.startswith("cortigrasp-replay-")


def _only(streams: list[Any], flag: str) -> Any:
    if len(streams) > 1:
        raise CortigraspError(
            f"{len(streams)} LSL streams match: {listing(f'{s.name!r} on {s.hostname}' for s in streams)}. "
            f"Choose one with {flag} NAME, and stop any other of the same name."
        )
    return streams[0] if streams else None


def _description(info: Any, unit: str | None) -> StreamDescription:
    def declared(values: list[str | None] | None) -> list[str]:
        if values is not None and len(values) != info.n_channels:
            raise CortigraspError(
                f"The stream {info.name!r} has {info.n_channels} channels but describes {len(values)}. "
                "Correct the channel list in the program that sends it."
            )
        return [(value or "").strip() for value in values or [""] * info.n_channels]

    names = declared(info.get_channel_names())
    if not all(names):
        raise CortigraspError(
            f"The stream {info.name!r} does not name all its channels, so they cannot be matched. "
            "Enter the labels in the program that sends it."
        )
    units = [unit or text for text in declared(info.get_channel_units())]
    return StreamDescription(
        info.name,
        names,
        float(info.sfreq),
        np.array([volts_per(_POWERS.get(text, text)) or 0.0 for text in units]),
        np.array([kind.casefold() in _NEURAL_TYPES for kind in declared(info.get_channel_types())]),
        float(info.desc.child_value("replay_speed") or 1),
        info.desc.child_value("simulated") == "true",
    )
