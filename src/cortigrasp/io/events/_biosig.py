"""The event codes of BioSig and GDF, which the BCI Competitions use."""

from collections import Counter

from cortigrasp.data._recording import Event
from cortigrasp.errors import listing
from cortigrasp.io._contents import Contents

UNKNOWN_CUE = "783"

_END_BIT = 0x8000
_NEW_SEGMENT = 0x7FFE
_REJECTED = "1023"
# The cue of class k has the code 768 + k.
_CUES = tuple(str(code) for code in range(769, 781))
# Start and end of a trial, feedback, beep, cross, end of a session and rejection; artefacts, idling and eyes.
_FRAMING = {768, 781, 782, 783, 785, 786, 800, 897, 898, 1010, 1023, *range(257, 288), *range(1072, 1088)}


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
