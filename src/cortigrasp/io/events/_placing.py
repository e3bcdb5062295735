"""Put the events of a table on the recording's clock, keeping their order."""

from dataclasses import replace

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._contents import ChannelGroup, Contents
from cortigrasp.io.alignment._behaviour import shift_to_neural
from cortigrasp.io.events._table import EventTable


def own_events(table: EventTable, neural: ChannelGroup) -> list[Event]:
    """Place a table of the recording's own file."""
    if not table.in_samples:
        return table.events
    rate, samples = neural.sfreq or 1.0, _onsets(table)
    rows = np.clip(np.floor(np.nan_to_num(samples)), 0, neural.n_samples - 1).astype(int)
    times = neural.time_at(rows) + (samples - rows) / rate
    return [
        Event(time, event.duration / rate, event.label)
        for time, event in zip(times.tolist(), table.events, strict=True)
    ]


def outside_events(table: EventTable, name: str, contents: Contents, neural: ChannelGroup) -> list[Event]:
    """Place a table of the file `name`, whose zero need not be the recording's."""
    events = own_events(table, neural)
    onsets = _onsets(replace(table, events=events))
    onsets = onsets[np.isfinite(onsets)]
    if not len(onsets):
        raise CortigraspError(f"{name} holds no events. Give it one row an event, below its header.")
    shift = 0.0 if table.in_samples else shift_to_neural(onsets[0], None, contents, neural)[0]
    if table.began is not None and contents.began is not None:
        shift = table.began - contents.began
    elif contents.cropped and shift == 0:
        shift = _shift_for_cropped(table, onsets, name, contents, neural)
    elif not table.in_samples:
        shift = _shift_for_late_clock(onsets, shift, name, contents, neural)
    inside = _share_inside(onsets + shift, neural)
    if inside == 0 or (inside < 0.5 and not table.stated):
        begin, end = neural.span
        remedy = "If they are not seconds, set data.events_unit=ms or data.events_unit=samples."
        if table.in_samples or table.uncropped:
            remedy = "Check that the file belongs to this recording, at this sampling rate."
        raise CortigraspError(
            f"The onsets in {name} ({onsets.min():.10g} to {onsets.max():.10g} s) lie past the end of "
            f"{contents.path.name} or before its start ({begin:.10g} to {end:.10g} s). {remedy}"
        )
    return [event._replace(onset=event.onset + shift) for event in events]


def drop_events_in_gaps(contents: Contents, neural: ChannelGroup) -> None:
    """An event within a jump of the clock has no sample. At the gap's edge it would label the wrong ones."""
    if neural.times is None or not neural.joins:
        return
    after_gap = np.array(neural.joins)
    step = 1 / (neural.sfreq or 1.0)
    gap_starts, gap_stops = neural.time_at(after_gap - 1) + step, neural.time_at(after_gap) - step / 2
    kept, dropped, shortened = [], [], []
    for event in contents.events:
        gap = int(np.searchsorted(gap_starts, event.onset + 1e-9)) - 1
        if gap < 0 or event.onset >= gap_stops[gap]:
            kept.append(event)
        elif event.onset + event.duration > gap_stops[gap] + step:
            kept.append(event)
            shortened.append(event)
        else:
            dropped.append(event)
    contents.events = kept
    for events, fate in ((dropped, "are left out"), (shortened, "are moved to the gap's end")):
        if events:
            shown = listing((f"{event.label} at {event.onset:g} s" for event in events), 4)
            notice(
                f"{len(events)} event(s) of {contents.path.name} start in a gap of the recording, and "
                f"{fate}: {shown}."
            )


def _onsets(table: EventTable) -> Array:
    return np.array([event.onset for event in table.events], dtype=float)


def _share_inside(onsets: Array, neural: ChannelGroup) -> float:
    rate, (begin, end) = neural.sfreq or 1.0, neural.span
    return float(np.mean((onsets >= begin - 0.5 / rate) & (onsets <= end + 1 / rate)))


def _shift_for_late_clock(
    onsets: Array, shift: float, name: str, contents: Contents, neural: ChannelGroup
) -> float:
    """Where the recording's clock does not start at 0, onsets count on it or from the first sample."""
    begin = neural.span[0]
    from_first, on_clock = _share_inside(onsets + begin, neural), _share_inside(onsets + shift, neural)
    if from_first > on_clock:
        notice(f"The onsets in {name} are counted from the first sample of {contents.path.name}.")
        return begin
    if abs(begin) > 0.5 / (neural.sfreq or 1.0) and from_first == on_clock > 0:
        notice(
            f"The onsets in {name} are read on the clock of {contents.path.name}, which starts at {begin:g} "
            "s."
        )
    return shift


def _shift_for_cropped(
    table: EventTable, onsets: Array, name: str, contents: Contents, neural: ChannelGroup
) -> float:
    """MNE counts from the start of the recording before it was cropped, and other programs do not."""
    cropped = contents.cropped
    if table.uncropped and (table.in_samples or table.began is not None):
        return -cropped
    own = np.sort([event.onset for event in contents.events])
    tolerance = 1 / (neural.sfreq or 1.0)

    def fit(shift: float) -> tuple[bool, bool]:
        moved = onsets + shift
        near = np.searchsorted(own, moved + tolerance) > np.searchsorted(own, moved - tolerance)
        return bool(near.mean() > 0.5), _share_inside(moved, neural) == 1

    # The annotations of a recording with a date are saved with that date, so these are the user's own.
    likelier_first = [-cropped, 0.0] if table.uncropped and contents.began is None else [0.0, -cropped]
    shift = max(likelier_first, key=fit)
    if shift:
        taken = f"from the uncropped start. If they count from the first sample, add {cropped:g} s"
    else:
        taken = f"from its first sample. If they count from the uncropped start, subtract {cropped:g} s"
    notice(
        f"{contents.path.name} starts {cropped:g} s into a longer recording, and the onsets in {name} are "
        f"counted {taken} in that file."
    )
    return shift
