"""Sending over Lab Streaming Layer: the loop's outputs, and a recording that is played again."""

import atexit
import configparser
import ctypes
import os
import tempfile
import time
import uuid
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.recording import MARK, Recording
from cortigrasp.errors import CortigraspError, require
from cortigrasp.realtime.hand import TICK_SECONDS

END_OF_REPLAY = "end of replay"
DECODED_TYPE = "Decoded"  # the type of the streams that `live` publishes
_READ_TICKS = 50
_LINGER_SECONDS = 3.0
_MOST_STREAMS = 1024
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")  # in liblsl's order
_LOOPBACK = "127.0.0.1"
_LOCAL_ONLY = {
    "ports": {"IPv6": "disable"},
    "multicast": {
        "ResolveScope": "machine",
        "ListenAddress": _LOOPBACK,
        "MachineAddresses": f"{{{_LOOPBACK}}}",
        "AddressesOverride": "{}",
    },
}


def lsl() -> ModuleType:
    return require("mne_lsl.lsl", "live", "Streaming")


def announced_streams(seconds: float) -> list[Any]:
    """Return every stream that answers. MNE-LSL's search drops twins, and fails on names not in UTF-8."""
    functions = lsl().functions
    found = (ctypes.c_void_p * _MOST_STREAMS)()
    count = functions.lib.lsl_resolve_all(ctypes.byref(found), _MOST_STREAMS, ctypes.c_double(seconds))
    streams = (functions._BaseStreamInfo(found[place]) for place in range(count))
    return list({info.uid: info for info in streams}.values())


def configure_lsl(*, local_only: bool) -> None:
    """Add to the user's configuration, before liblsl reads it at its first use.

    Streams that keep to this machine are found only by asking it by its address, so that is always done.
    """
    config = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes=[";"])
    config.optionxform = str  # type: ignore[assignment, method-assign]
    places = (Path(place).expanduser() for place in (os.environ.get("LSLAPICFG", ""), *_CONFIG_FILES))
    own = next((place for place in places if place.is_file()), None)
    try:
        config.read(own or [], encoding="latin-1")
    except configparser.Error as error:
        raise CortigraspError(f"LSL's configuration, {own}, cannot be read: {error}") from error
    peers = "" if local_only else config.get("lab", "KnownPeers", fallback="").strip("{ }")
    peers = ", ".join(dict.fromkeys(filter(None, [*map(str.strip, peers.split(",")), _LOOPBACK])))
    config.read_dict({"lab": {"KnownPeers": f"{{{peers}}}"}})
    if local_only:
        config.read_dict(_LOCAL_ONLY)
    with tempfile.NamedTemporaryFile("w", encoding="latin-1", suffix=".cfg", delete=False) as file:
        config.write(file)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = file.name


def markers_name(stream: str) -> str:
    return f"{stream}-markers"


def stream_info(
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


def has_role(info: Any, role: str) -> bool:
    """Say whether a stream was described by `describe` with this role, or with one that begins so."""
    return bool(info.source_id.startswith(f"cortigrasp-{role}-"))


def push(outlet: Any, rows: Array, stamps: Array) -> None:
    if len(rows) == 1:
        outlet.push_sample(rows[0], float(stamps[0]))
    else:
        outlet.push_chunk(np.ascontiguousarray(rows), stamps)


class Publisher:
    """A decoder's outputs as a stream. Each is stamped with the time of the last sample that went into it."""

    def __init__(self, name: str, output_names: Sequence[str], sfreq: float) -> None:
        self._outlet = lsl().StreamOutlet(stream_info(name, DECODED_TYPE, output_names, sfreq, "float64"))

    def __call__(self, outputs: Array, stamps: Array) -> None:
        push(self._outlet, outputs, stamps)


class Replay:
    """Values travel as float64 in the recording's own units, so a listener gets exactly the file's."""

    def __init__(self, recording: Recording, name: str, speed: float = 1.0, simulated: bool = False) -> None:
        self._recording = recording
        self._speed = speed
        names, raw = recording.channel_names, recording.raw
        self.simulated = simulated
        role = "replay" if speed == 1 else "replay-fast"
        info = stream_info(name, "EEG", names, recording.sfreq, "float64", role)
        info.set_channel_types(raw.get_channel_types())
        info.set_channel_units([recording.units.get(channel) or "n/a" for channel in names])
        info.desc.append_child_value("replay_speed", repr(float(speed)))
        info.desc.append_child_value("simulated", str(self.simulated).lower())
        self._markers = lsl().StreamOutlet(
            stream_info(markers_name(name), "Markers", ["marker"], 0.0, "string")
        )
        self._outlet = lsl().StreamOutlet(info)

    def wait_for_listener(self) -> None:
        while not self._outlet.wait_for_consumers(0.1):  # short waits let Ctrl-C through
            pass

    def play(self, while_heard: bool = False) -> bool:
        """Send 20 ms at a time. Return whether the end was reached; `while_heard` stops with no listener."""
        recording, now = self._recording, lsl().local_clock
        tick = max(1, round(TICK_SECONDS * recording.sfreq))
        events = deque(event for event in recording.events if MARK not in event.label)
        began = now()
        for first in range(0, recording.n_samples, tick * _READ_TICKS):
            if while_heard and not self._outlet.has_consumers:
                return False
            block = recording.get(
                recording.channel_names, first, min(first + tick * _READ_TICKS, recording.n_samples)
            )
            stamps = began + np.arange(first, first + len(block)) / (recording.sfreq * self._speed)
            for start in range(0, len(block), tick):
                rows, their_stamps = block[start : start + tick], stamps[start : start + tick]
                time.sleep(max(0.0, their_stamps[-1] - now()))
                while events and round(events[0].onset * recording.sfreq) < first + start + len(rows):
                    event = events.popleft()
                    self._markers.push_sample([event.label], began + event.onset / self._speed)
                push(self._outlet, rows, their_stamps)
        self._markers.push_sample([END_OF_REPLAY])
        return True

    def linger(self) -> None:
        """Give listeners time to catch up: LSL drops what they have not read when a stream closes."""
        gained = self._recording.n_samples / self._recording.sfreq * max(0.0, 1 - 1 / self._speed)
        deadline = time.monotonic() + gained + _LINGER_SECONDS
        while self._markers.has_consumers and time.monotonic() < deadline:
            # Only a write finds out that a listener has left.
            time.sleep(0.2)
            self._markers.push_sample([END_OF_REPLAY])
