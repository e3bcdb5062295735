"""Link a behaviour file, and a table of events, to the neural clock."""

from pathlib import Path

import numpy as np

from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._clocks import Link, link_by_length, with_clock_of
from cortigrasp.io._contents import Contents, Hints, Pick, Stream
from cortigrasp.io._event_table import read_event_table
from cortigrasp.io._events import code_events, holds_codes
from cortigrasp.io._open import open_file
from cortigrasp.io._stamps import epoch_unit, seconds_per
from cortigrasp.recording import Event


def link_files(
    behaviour: Contents, stream: Stream, contents: Contents, neural: Stream, offset: float | None
) -> Link:
    """Link by the user's offset, else by time stamps, else by equal length."""
    name = behaviour.path.name
    if offset is not None:
        if not isinstance(offset, int | float) or not np.isfinite(offset):
            raise CortigraspError(f"data.target_offset is {offset!r}. Give a number of seconds.")
        need_clock(behaviour, stream, neural, "data.target_offset")
        return Link(neural.span[0] + offset - stream.span[0])
    if behaviour.acquired is not None and contents.acquired is not None and not neural.trials:
        notice(
            f"{name} is aligned by scans.tsv: it starts at {behaviour.acquired - contents.acquired:.6g} s."
        )
        return Link(behaviour.acquired - contents.acquired)
    if stream.times is None or stream.trials or neural.trials:
        link = link_by_length(stream, neural, name)
        if not link.by_sample:
            notice(f"{name} lasts as long as {contents.path.name}, and is taken to start with it.")
        return link
    same_rate = abs((stream.sfreq or 0) / (neural.sfreq or 1) - 1) < 1e-3
    if (
        neural.times is None
        and same_rate
        and stream.n_samples == neural.n_samples
        and not behaviour.format.startswith("BIDS")
    ):
        if stream.span[0] != neural.span[0]:
            notice(
                f"{name} has one row for each sample of {contents.path.name}, so they are paired in order."
            )
        return Link(by_sample=True)
    if stream.restarts or neural.restarts:
        if (stream.joins, stream.n_samples) == (neural.joins, neural.n_samples):
            return Link(by_sample=True)
        raise CortigraspError(
            f"Time starts again within {name if stream.restarts else contents.path.name}, so its stamps do "
            "not say where a sample belongs. Save each block as a file, or give one rising time."
        )
    shift, how = _shift(stream.span[0], behaviour, contents, neural)
    (first, last), (begin, end) = stream.span, neural.span
    if min(last + shift, end) <= max(first + shift, begin):
        raise CortigraspError(
            f"The time stamps of {name} ({first + shift:.10g} to {last + shift:.10g} s) and of "
            f"{contents.path.name} ({begin:.10g} to {end:.10g} s) do not overlap. If they start together, "
            "set data.target_offset=0; if they share pulses, set data.sync and data.target_sync."
        )
    if neural.times is None or (stream.n_samples, stream.span) != (neural.n_samples, neural.span):
        notice(
            f"{name} is aligned by its time stamps, {how}: it runs from {first + shift - begin:.6g} to "
            f"{last + shift - begin:.6g} s of the {end - begin:.6g} s of {contents.path.name}."
        )
    return Link(shift)


def need_clock(behaviour: Contents, stream: Stream, neural: Stream, key: str) -> None:
    if stream.trials or neural.trials:
        raise CortigraspError(
            f"{key} is for continuous signals, and these are cut into trials. Leave it out."
        )
    if stream.sfreq is None:
        raise CortigraspError(
            f"{behaviour.path.name} {stream.no_rate_because}, and {key} needs one. Set data.target_sfreq."
        )


def _shift(first: float, other: Contents | None, contents: Contents, neural: Stream) -> tuple[float, str]:
    """Return what takes another file's times to the neural clock, and how that is known."""
    is_date, neural_is_date = epoch_unit(first) == "s", epoch_unit(neural.span[0]) == "s"
    if is_date and not neural_is_date and contents.began is not None:
        return -contents.began, "against the start time in the recording's header, which may be a second off"
    if neural_is_date and not is_date and other is not None and other.began is not None:
        return other.began, "from the start time in its header, which may be a second off"
    return (
        0.0,
        "on the clock of the recording" if neural.times is not None else "as seconds into the recording",
    )


def events_from_channel(pick: Pick, unit: str | None, contents: Contents, neural: Stream) -> list[Event]:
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
    path: Path, hints: Hints, unit: str | None, contents: Contents, neural: Stream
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
    shift = _shift(onsets[0], None, contents, neural)[0]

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
