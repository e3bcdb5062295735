"""What an event's label or code means, and events from channels that hold codes."""

import re
from collections import Counter

import numpy as np

from cortigrasp.data.recording import Event
from cortigrasp.errors import listing
from cortigrasp.io.contents import ChannelGroup, Contents

JOIN = "EDGE boundary"
_JOINS = re.compile(r"(edge|bad)[ _]boundary|boundary$|new segment(/|$)", re.IGNORECASE)
UNKNOWN_CUE = "783"
_END_BIT = 0x8000
_NEW_SEGMENT = 0x7FFE
_REJECTED = "1023"
# The cue of class k has the code 768 + k.
_CUES = tuple(str(code) for code in range(769, 781))
# Start and end of a trial, feedback, beep, cross, end of a session and rejection; artefacts, idling and eyes.
_FRAMING = {768, 781, 782, 783, 785, 786, 800, 897, 898, 1010, 1023, *range(257, 288), *range(1072, 1088)}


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


def coded_events(onsets: list[float], codes: list[int], durations: list[float] | None) -> list[Event]:
    """Without durations, a code plus 0x8000 ends the last event of that code. Any other is an event."""
    events: list[Event] = []
    unended: dict[int, int] = {}
    for k in sorted(range(len(codes)), key=onsets.__getitem__):
        code = codes[k]
        if durations is None and code - _END_BIT in unended:
            started = unended.pop(code - _END_BIT)
            events[started] = events[started]._replace(duration=onsets[k] - events[started].onset)
            continue
        unended[code] = len(events)
        label = "New Segment/" if code == _NEW_SEGMENT else str(code)
        events.append(Event(onsets[k], 0.0 if durations is None else durations[k], label))
    return events


def mark_cues(contents: Contents) -> None:
    """Tell the cues from the events that frame every trial, which a classifier would take for classes."""
    counts = Counter(event.label for event in contents.events)
    if not {*_CUES, UNKNOWN_CUE} & set(counts):
        return
    codes = [label for label in counts if label.isdecimal() and int(label) < _END_BIT]
    contents.classes = tuple(sorted(label for label in codes if int(label) not in _FRAMING))
    contents.cues = [event for event in contents.events if event.label in (*contents.classes, UNKNOWN_CUE)]
    contents.class_names = _CUES
    others = sorted(set(codes) - {*contents.classes, UNKNOWN_CUE}, key=int)
    if others:
        contents.event_remark = (
            f"The codes {listing(others)} in {contents.path.name} are no cues, so they start no trial unless "
            "data.labels names them. "
        )
    if counts[_REJECTED]:
        contents.event_remark += (
            f"The {counts[_REJECTED]} trial(s) marked as rejected ({_REJECTED}) are kept."
        )
