"""What an LSL stream says of its channels, and what the user says where it says too little."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cortigrasp._typing import Array, Mask
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io._channels import BRAIN_TYPES, guess_type, volts_per
from cortigrasp.realtime.streams._lsl import has_role
from cortigrasp.realtime.streams._stream import StreamDescription

_NEURAL_TYPES = (*BRAIN_TYPES, "ieeg", "lfp")
# Programs give these to every channel, whatever it holds, so the channel's name decides.
_VAGUE_TYPES = ("", "eeg", "signal", "data", "raw", "unknown", "n/a", "none", "exg", "fiffv_eeg_ch")
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # MNE-LSL gives a unit as its power of ten
_SIZED_UNIT = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*(\D+)", re.IGNORECASE)  # as in "0.1 uV"
_FIELDS = ("label", "name", "type", "unit", "scaling_factor")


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
        in_words = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name)  # as in BrainAmp's triggerStream
        return (guess_type(name) or guess_type(in_words)) in (None, *BRAIN_TYPES)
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
