"""Events from the channel or the file that the user names, on the neural clock."""

from pathlib import Path

import numpy as np

from cortigrasp.data import Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import ChannelGroup, Contents, Hints, Pick
from cortigrasp.io._events import code_events, holds_codes
from cortigrasp.io.alignment._behaviour import shift_to_neural
from cortigrasp.io.alignment._clocks import with_clock_of
from cortigrasp.io.alignment._stamps import seconds_per
from cortigrasp.io.loading._open import open_file
from cortigrasp.io.tables._event_table import read_event_table


def events_from_channel(
    pick: Pick, unit: str | None, contents: Contents, neural: ChannelGroup
) -> list[Event]:
    """Read events from a channel of codes, or from a MATLAB or NumPy vector that lists their onsets."""
    stream, where = with_clock_of(pick.stream, neural), f"{pick.name} in {contents.path.name}"
    if stream.sfreq is None:
        onsets = stream.read([pick.column])[:, 0]
        onsets = onsets[np.isfinite(onsets)]
        first = int(contents.format.startswith("MATLAB"))
        if scale := seconds_per(unit or ("s" if (onsets % 1).any() else "samples")):
            onsets, how = onsets * scale, unit or "s"
        else:
            onsets, how = (
                neural.span[0] + (onsets - first) / (neural.sfreq or 1),
                f"samples counted from {first}",
            )
        if unit is None:
            notice(f"{where} is read as onsets, in {how}. If that is wrong, set data.events_unit.")
        return [Event(onset, 0.0, pick.name) for onset in onsets.tolist()]
    events = code_events(stream, pick.column) if holds_codes(stream, pick.column) else []
    if not events:
        raise CortigraspError(
            f"{where} gives no events: it is always zero, or a signal and not a series of codes. "
            "Name another channel in data.event_channels."
        )
    return events


def events_from_file(
    path: Path, hints: Hints, unit: str | None, contents: Contents, neural: ChannelGroup
) -> list[Event]:
    """Read events from a table, or from a recording's annotations, on the neural file's clock."""
    if path.suffix.lower() in (".edf", ".bdf", ".vmrk", ".vhdr"):
        events, in_samples, stated = open_file(path, Hints()).events, False, True
    else:
        table = read_event_table(path, Hints(encoding=hints.encoding, decimal=hints.decimal), unit)
        events, in_samples, stated = table.events, table.in_samples, table.stated
    if not events:
        raise CortigraspError(f"{path.name} holds no events. Give it one row an event, below its header.")
    rate, (begin, end) = neural.sfreq or 1.0, neural.span
    onsets = np.array([event.onset for event in events])
    if in_samples:
        rows = np.clip(np.floor(onsets), 0, neural.n_samples - 1).astype(int)
        times = neural.time_at(rows) + (onsets - rows) / rate
        return [Event(float(t), e.duration / rate, e.label) for t, e in zip(times, events, strict=True)]
    shift = shift_to_neural(onsets[0], None, contents, neural)[0]

    def share_inside(by: float) -> float:
        return float(np.mean((onsets + by >= begin - 0.5 / rate) & (onsets + by <= end + 1 / rate)))

    if share_inside(begin) > share_inside(shift):
        shift = begin
        notice(f"The onsets in {path.name} are counted from the first sample of {contents.path.name}.")
    elif abs(begin) > 0.5 / rate and share_inside(begin) == share_inside(shift) > 0:
        notice(
            f"The onsets in {path.name} are read on the clock of {contents.path.name}, which starts at "
            f"{begin:g} s."
        )
    if share_inside(shift) == 0 or (share_inside(shift) < 0.5 and not stated):
        raise CortigraspError(
            f"The onsets in {path.name} ({onsets.min():.10g} to {onsets.max():.10g} s) lie past the end of "
            f"{contents.path.name} or before its start ({begin:.10g} to {end:.10g} s). If they are not "
            "seconds, set data.events_unit=ms or data.events_unit=samples."
        )
    return [event._replace(onset=event.onset + shift) for event in events]
