"""What an event's label means, and events from channels that hold codes."""

import re
from collections import Counter

import numpy as np

from cortigrasp.data._recording import Event
from cortigrasp.errors import listing
from cortigrasp.io._contents import ChannelGroup

JOIN = "EDGE boundary"
_JOINS = re.compile(r"(edge|bad)[ _]boundary|boundary$|new segment(/|$)", re.IGNORECASE)


def is_join(label: str) -> bool:
    return bool(_JOINS.match(label))


def is_bad(label: str) -> bool:
    return bool(re.match(r"BAD|[Bb]ad(?![a-z])", label)) and not is_join(label)


def is_mark(label: str) -> bool:
    """Say whether an event marks a bad span or a join. Those stay, whichever events are chosen."""
    return is_bad(label) or is_join(label)


def without_twin(events: list[Event], others: list[Event], sfreq: float | None) -> list[Event]:
    """Return the events that start with none of the others, to within a sample. Marks are not counted."""
    times, slack = np.sort([event.onset for event in others]), 1.5 / (sfreq or 1.0)
    onsets = np.array([event.onset for event in events])
    is_alone = np.searchsorted(times, onsets + slack) == np.searchsorted(times, onsets - slack)
    return [
        event for event, alone in zip(events, is_alone, strict=True) if alone and not is_mark(event.label)
    ]


def counted(events: list[Event]) -> str:
    """List each label with its count, for a message."""
    return listing(f"{label} ({count})" for label, count in Counter(e.label for e in events).items())


def code_events(stream: ChannelGroup, column: int) -> list[Event]:
    """Return an event "name/code" for each run of one code.

    The rest between events is 0. In a column that is mostly blank it is the blank, and 0 is a code.
    """
    channel = stream.channels[column]
    rest, scale = 0.0, 1.0
    if channel.unit == "V":  # a line that was stored as a voltage need not rest at zero
        rest, scale = float(np.nan_to_num(np.median(_probe(stream, column)))), channel.scale or 1.0
    # A code that lasts across the end of a run or a cut trial starts anew.
    edges = np.array([start for start, _ in stream.stretches()] if stream.trials else [0])
    starts, codes, last = [], [], np.inf
    for first, stop in stream.blocks():
        values = (stream.read([column], first, stop)[:, 0] - rest) / scale
        values[~np.isfinite(values)] = np.inf
        is_new = values != np.append(last, values[:-1])
        is_new[edges[(edges >= first) & (edges < stop)] - first] = True
        starts.append(np.flatnonzero(is_new) + first)
        codes.append(values[is_new])
        last = values[-1]
    at, code = np.concatenate(starts), np.concatenate(codes)
    lengths, on = np.diff(at, append=stream.n_samples), np.isfinite(code)
    n_zeros = lengths[code == 0].sum()
    if n_zeros > 0.1 * lengths[~on].sum():
        on &= code != 0
    rows = zip(stream.time_at(at[on]).tolist(), lengths[on].tolist(), code[on].tolist(), strict=True)
    return [
        Event(onset, length / (stream.sfreq or 1.0), f"{channel.name}/{value + 0.0:.10g}")
        for onset, length, value in rows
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
