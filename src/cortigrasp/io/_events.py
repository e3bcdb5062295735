"""What an event's label means, and events from channels that hold codes."""

import re

import numpy as np

from cortigrasp.data import Event
from cortigrasp.io._contents import ChannelGroup

JOIN = "EDGE boundary"
_JOINS = re.compile(r"(edge|bad)[ _]boundary|boundary$|new segment(/|$)", re.IGNORECASE)


def is_join(label: str) -> bool:
    return bool(_JOINS.match(label))


def is_bad(label: str) -> bool:
    return bool(re.match(r"BAD|[Bb]ad(?![a-z])", label)) and not is_join(label)


def code_events(stream: ChannelGroup, column: int) -> list[Event]:
    """Return an event "name/code" for each run of one code other than zero."""
    channel = stream.channels[column]
    rest, scale = 0.0, 1.0
    if channel.unit == "V":  # a line that was stored as a voltage need not rest at zero
        rest, scale = float(np.nan_to_num(np.median(_probe(stream, column)))), channel.scale or 1.0
    starts, codes, last = [], [], 0.0
    for first, stop in stream.blocks():
        values = np.nan_to_num((stream.read([column], first, stop)[:, 0] - rest) / scale, posinf=0, neginf=0)
        changes = np.flatnonzero(np.diff(values, prepend=last))
        starts.append(changes + first)
        codes.append(values[changes])
        last = values[-1]
    at, code = np.concatenate(starts), np.concatenate(codes)
    lengths = np.diff(at, append=stream.n_samples) / (stream.sfreq or 1.0)
    on = code != 0
    return [
        Event(onset, length, f"{channel.name}/{value:.10g}")
        for onset, length, value in zip(
            stream.time_at(at[on]).tolist(), lengths[on].tolist(), code[on].tolist(), strict=True
        )
    ]


def _probe(stream: ChannelGroup, column: int) -> np.ndarray:
    return np.nan_to_num(stream.read([column], 0, min(stream.n_samples, 5000))[:, 0], posinf=0, neginf=0)


def holds_codes(stream: ChannelGroup, column: int) -> bool:
    """Tell steps from a noisy voltage, which changes with nearly every sample."""
    probe = _probe(stream, column)
    return bool(np.count_nonzero(np.diff(probe)) < 0.25 * len(probe))


def trigger_events(stream: ChannelGroup) -> list[Event]:
    """Return the events of the trigger channels that hold codes."""
    events = []
    for column, channel in enumerate(stream.channels):
        if channel.type == "stim" and holds_codes(stream, column):
            events += code_events(stream, column)
    return sorted(events)
