"""Tell brain channels from the other things that an amplifier records, where the file does not say."""

import re
from collections import Counter

import numpy as np

from cortigrasp.io._channels import BRAIN_TYPES, guess_type, is_electrode
from cortigrasp.io._contents import Channel, ChannelGroup

# BioSemi's name for its spare inputs is another maker's name for all of its electrodes.
_EXTERNAL = re.compile(r"(eeg |pol )?(exg|ext|bip)[ _-]?\d+", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)\d+\W*((ref|le|avg?)\d*)?", re.IGNORECASE)
_SHORTEST_ROW = 4  # contacts of one name that pass for a strip or a cap, beside scalp electrodes
_PROBE_SAMPLES = 500


def set_aside_auxiliary(stream: ChannelGroup) -> None:
    """Retype the channels that were taken for EEG for want of a telling name, but do not fit the others."""
    brain = [channel for channel in stream.channels if channel.type in BRAIN_TYPES]
    others = [channel for channel in brain if not _EXTERNAL.fullmatch(channel.name)]
    if not others:
        return
    undecided = [channel for channel in stream.channels if channel.guessed or channel.type == "misc"]
    external = [channel for channel in undecided if _EXTERNAL.fullmatch(channel.name)]
    for channel in external + _strays(others) + _counters(stream):
        channel.type, channel.set_aside = "misc", True


def doubt_stated_eeg(stream: ChannelGroup) -> None:
    """Retype EEG channels whose names say otherwise: MNE calls every channel of an EDF or BDF file EEG."""
    stated = [channel for channel in stream.channels if channel.type == "eeg" and not channel.guessed]
    kinds = [
        "misc" if _EXTERNAL.fullmatch(channel.name) else guess_type(channel.name) or "eeg"
        for channel in stated
    ]
    if not any(kind in BRAIN_TYPES for kind in kinds):
        return
    for channel, kind in zip(stated, kinds, strict=True):
        if kind not in BRAIN_TYPES:
            channel.type, channel.set_aside = kind, True


def is_not_brain(channel: Channel) -> bool:
    """Say whether something shows that a channel is no brain signal, as opposed to nothing being known."""
    if channel.type != "misc":
        return channel.type not in BRAIN_TYPES
    named_otherwise = guess_type(channel.name) not in (None, *BRAIN_TYPES)
    return channel.set_aside or named_otherwise


def is_vouched_for(channel: Channel) -> bool:
    """Say whether the file, or the channel's name, states that it is a brain signal."""
    if channel.type == "misc":
        return is_electrode(channel.name)
    return channel.type in BRAIN_TYPES and (not channel.guessed or is_electrode(channel.name))


def _strays(channels: list[Channel]) -> list[Channel]:
    """Return the channels with odd names, where most are scalp electrodes or numbered contacts."""
    unknown = [channel for channel in channels if not is_vouched_for(channel)]
    stems = [_stem(channel.name) for channel in unknown]
    n_scalp = sum(is_electrode(channel.name) for channel in channels)
    counts = Counter(_stem(channel.name) for channel in channels)
    if 2 * n_scalp > len(channels):
        return [
            channel
            for channel, stem in zip(unknown, stems, strict=True)
            if stem is None or counts[stem] < _SHORTEST_ROW
        ]
    if 2 * stems.count(None) < len(channels):
        return [channel for channel in unknown if not re.search(r"\d", channel.name)]
    return []


def _stem(name: str) -> str | None:
    """Return "g" for G12, and None for a name that ends in no number."""
    found = _NUMBERED.fullmatch(name)
    return found[1].casefold() if found else None


def _counters(stream: ChannelGroup) -> list[Channel]:
    """Return the nameless channels that rise in equal steps, as sample counters and clocks do."""
    columns = [k for k, channel in enumerate(stream.channels) if channel.guessed and channel.type == "eeg"]
    if not columns or stream.n_samples < _PROBE_SAMPLES:
        return []
    with np.errstate(all="ignore"):
        steps = np.diff(stream.read(columns, 0, _PROBE_SAMPLES), axis=0)
        usual = np.median(steps, axis=0)
        counts = (usual > 0) & (np.mean(abs(steps - usual) < 0.01 * usual, axis=0) > 0.95)
    if 2 * counts.sum() >= len(columns):
        return []
    return [stream.channels[k] for k, is_counter in zip(columns, counts, strict=True) if is_counter]
