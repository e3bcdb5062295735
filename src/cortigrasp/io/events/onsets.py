"""Find onsets in tables, channels and variables, and put them on the recording's clock."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.recording import UNLABELLED, Event
from cortigrasp.errors import (
    CortigraspError,
    MissingChannelError,
    MissingEventsError,
    listing,
    notice,
    suggest,
)
from cortigrasp.io.clocks import shift_to_neural, with_clock_of
from cortigrasp.io.contents import ChannelGroup, Contents, Pick
from cortigrasp.io.events.codes import code_events, holds_codes
from cortigrasp.io.events.table import EventColumn, EventTable, find_name, is_single, label_of
from cortigrasp.io.loading.select import choose, matches
from cortigrasp.io.stamps import seconds_per

_ONSET_VARIABLE = re.compile(r"\w*onsets?|pos(itions?)?|latenc(y|ies)|trig|samples?", re.IGNORECASE)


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


def variable_named(arrays: Mapping[str, Any], word: str) -> Any:
    """Return a variable, the only field of that name, or column k of a matrix for NAME_k. None if none is."""
    name = find_name(arrays, word)
    if name is not None:
        return arrays[name]
    fields = [name for name in arrays if name.endswith(f".{word}")]
    if len(fields) == 1:
        return arrays[fields[0]]
    column = re.fullmatch(r"(.+)_([1-9]\d*)", word)
    return _column(variable_named(arrays, column[1]), int(column[2]) - 1) if column else None


def _column(value: Any, index: int) -> Any:
    if isinstance(value, list) and value and all(np.ndim(run) == 2 for run in value):
        return [_column(run, index) for run in value]
    if not isinstance(value, np.ndarray) or value.ndim != 2:
        return None
    rows = _one_row_each(value)
    return rows[:, index] if index < rows.shape[1] else None


def _one_row_each(matrix: np.ndarray) -> np.ndarray:
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def stored_pieces(contents: Contents, neural: ChannelGroup) -> list[tuple[int, int] | None]:
    """Return (start, stop) of each run or trial of the file, and None for one that holds no samples."""
    stretches: list[tuple[int, int] | None] = list(neural.stretches())
    stored = contents.arrays.get(neural.name)
    if isinstance(stored, list):
        filled = [isinstance(piece, np.ndarray) and piece.size > 0 for piece in stored]
        if sum(filled) == len(stretches):
            remaining = iter(stretches)
            return [next(remaining) if is_filled else None for is_filled in filled]
    return stretches


def event_matrix(name: str, value: Any) -> tuple[Any, dict[str, EventColumn]] | None:
    """Read a matrix whose first column rises and whose last holds codes, as MNE's array of events is."""
    if not isinstance(value, np.ndarray) or np.squeeze(value).ndim != 2:
        return None
    rows = _one_row_each(value)
    if (np.diff(rows[:, 0]) < 0).any() or len(np.unique(rows[:, -1])) > max(len(rows) / 2, 2):
        return None
    return rows[:, 0], {f"{name}_{k + 1}": EventColumn.of(column) for k, column in enumerate(rows.T.tolist())}


def table_of_variable(
    name: str, value: Any, unit: str | None, source: Contents, contents: Contents, neural: ChannelGroup
) -> EventTable:
    """Read onsets from a variable of `source`, which is the recording `contents` or a file beside it.

    The events are labelled with the variable's name, unless it is a matrix that has their codes too.
    """
    where, matrix = f"{name} in {source.path.name}", event_matrix(name, value)
    value, columns = matrix or (value, {})
    runs = _numbers_by_run(value, where)
    onsets = np.concatenate([np.zeros(0), *runs])
    known = onsets[np.isfinite(onsets)]
    first = int(source.format.startswith("MATLAB") and 0 not in known)
    scale = seconds_per(unit or ("s" if (known % 1).any() else "samples"))
    if unit is None:
        how = "s" if scale else f"samples counted from {first}"
        notice(f"{where} is read as onsets, in {how}. If that is wrong, set data.events_unit.")
    pieces = stored_pieces(contents, neural)
    if len(pieces) > 1 and len(runs) == 1 and _lie_within(onsets, pieces, scale, neural):
        runs = list(onsets[:, None])
    if len(runs) > 1:
        if len(runs) != len(pieces):
            raise CortigraspError(
                f"{where} has onsets for {len(runs)} runs, and the signals have {len(pieces)}. Name a "
                "variable with one vector of onsets for each run in data.event_channels."
            )
        in_samples = [run * scale * (neural.sfreq or 1) if scale else run - first for run in runs]
        onsets, scale = across_runs(in_samples, pieces), None
    else:
        onsets = onsets * scale if scale else onsets - first
    codes = columns[list(columns)[-1]].labels if columns else [name] * len(onsets)
    events = [
        Event(onset, 0.0, code or UNLABELLED) for onset, code in zip(onsets.tolist(), codes, strict=True)
    ]
    return EventTable(name, events, columns, in_samples=scale is None)


def _numbers_by_run(value: Any, where: str) -> list[Array]:
    if isinstance(value, list) and all(map(is_single, value)):
        runs = [[np.nan if label_of(item) is None else np.ravel(item)[0] for item in value]]
    else:
        runs = [[] if run is None else run for run in value] if isinstance(value, list) else [value]
    try:
        arrays = [np.squeeze(np.asarray(run, dtype=float)) for run in runs]
    except (TypeError, ValueError):
        arrays = []
    if not arrays or any(array.ndim > 1 and array.size for array in arrays):
        raise CortigraspError(
            f"{where} is no vector of onsets. Name one in data.event_channels (NAME_1 is the first column "
            "of a matrix); classes go in data.trial_labels."
        )
    return [np.ravel(array) for array in arrays]


def _lie_within(
    onsets: Array, pieces: list[tuple[int, int] | None], scale: float | None, neural: ChannelGroup
) -> bool:
    """Say whether there is one onset for each cut trial, counted from that trial's start."""
    if not neural.trials or len(onsets) != len(pieces):
        return False
    longest = max(stop - start for start, stop in neural.stretches())
    samples = onsets * scale * (neural.sfreq or 1) if scale else onsets
    return not (samples > longest).any()


def across_runs(runs: list[Array], pieces: list[tuple[int, int] | None]) -> Array:
    """Count from the first run's start. An onset beyond its own run becomes NaN, and not one of the next."""
    placed = []
    for samples, piece in zip(runs, pieces, strict=True):
        start, stop = piece or (0, 0)
        placed.append(np.where((samples > -0.5) & (samples < stop - start), start + samples, np.nan))
    return np.concatenate(placed)


@dataclass(frozen=True)
class Onsets:
    """Events on the recording's clock, in their stored order, and the table that they are the rows of."""

    events: list[Event]
    table: EventTable | None = None


@dataclass(frozen=True)
class EventSearch:
    """Where onsets and labels are looked for: a recording, and perhaps a file of events beside it."""

    contents: Contents
    neural: ChannelGroup
    outside: Contents | None = None
    unit: str | None = None

    @property
    def files(self) -> list[Contents]:
        return [self.contents] if self.outside is None else [self.outside, self.contents]

    def place(self, table: EventTable, file: Contents) -> Onsets:
        if file is self.contents:
            return Onsets(own_events(table, self.neural), table)
        return Onsets(outside_events(table, file.path.name, self.contents, self.neural), table)

    def sampled_channels(self, word: str, key: str) -> list[Pick]:
        """Return the channels of that name that have a value at each moment, on the recording's clock."""
        picks = matches(self.contents.picks(), word, self.contents.path.name, key)
        clocked = [Pick(with_clock_of(pick.stream, self.neural), pick.column) for pick in picks]
        # A list of onsets may have a rate beside it too, as mrk.pos has in mrk.fs.
        seconds = self.neural.n_samples / (self.neural.sfreq or 1) if self.contents.arrays else 0
        return [
            pick
            for pick in clocked
            if pick.stream.sfreq is not None and pick.stream.n_samples / pick.stream.sfreq > 0.1 * seconds
        ]

    def not_found(self, word: str, key: str) -> CortigraspError:
        names: list[str] = []
        for file in self.files:
            names += [*file.arrays, *(name for table in file.event_tables for name in table.columns)]
            names += [table.name for table in file.event_tables if not table.columns]
        names += self.neural.metadata
        if not self.contents.arrays:
            names += [pick.name for pick in self.contents.picks() if pick.channel.type in ("stim", "misc")]
        where = " or ".join(file.path.name for file in self.files)
        remedy = f"Set {key} to one of {listing(dict.fromkeys(names), 20)}." if names else "Leave it out."
        return MissingEventsError(
            f"{key} is {word!r}, and there is no such column, variable, channel or stream in {where}."
            f"{suggest(word, names)} {remedy}"
        )


def find_onsets(search: EventSearch, words: list[str]) -> list[Onsets]:
    """Return the events of each word, and those of the file beside unless a word chose among them."""
    found: list[Onsets] = []
    is_outside_chosen = False
    for word in words:
        own = _in_channels(search, word) or _in_file(search, search.contents, word, whole_only=True)
        outside = [] if own or search.outside is None else _in_file(search, search.outside, word)
        is_outside_chosen |= bool(outside)
        named = own or outside or _in_file(search, search.contents, word)
        if not named:
            if search.outside is None and not search.contents.event_tables and not search.contents.arrays:
                try:
                    choose(search.contents, word, "data.event_channels")  # says which channels there are
                except MissingChannelError as error:
                    raise MissingEventsError(str(error)) from None
            raise search.not_found(word, "data.event_channels")
        found += named
    if search.outside is not None and not is_outside_chosen:
        found += _unasked(search, search.outside)
    return found


def _in_channels(search: EventSearch, word: str) -> list[Onsets]:
    contents, found = search.contents, []
    tables = {table.name: table for table in contents.event_tables}
    if find_name(tables, word) is not None:
        return []
    for pick in search.sampled_channels(word, "data.event_channels"):
        if pick.name in tables:  # its cells are more than numbers
            found.append(search.place(tables[pick.name], contents))
            continue
        if pick.channel.fault:
            raise CortigraspError(pick.channel.fault)
        events = code_events(pick.stream, pick.column) if holds_codes(pick.stream, pick.column) else []
        if not events:
            raise MissingEventsError(
                f"{pick.name} in {contents.path.name} gives no events: it is always zero, or a signal and "
                "not a series of codes. Name another channel in data.event_channels."
            )
        found.append(Onsets(events))
    return found


def _in_file(search: EventSearch, file: Contents, word: str, *, whole_only: bool = False) -> list[Onsets]:
    """Look for a table or a variable of that name, and then for a column of a table."""
    tables = {table.name: table for table in file.event_tables}
    name = find_name(tables, word)
    if name is not None:
        return [search.place(tables[name], file)]
    variables = _variables(file, word)
    if variables or whole_only:
        return [_of_variable(search, file, name, value) for name, value in variables.items()]
    for table in file.event_tables:
        column = table.column_named(word)
        if column is not None:
            return [search.place(table.starting_at(column), file)]
    return []


def _variables(file: Contents, word: str) -> dict[str, Any]:
    """A matrix of onsets alone gives each of its columns, as a pattern gives each variable."""
    value = variable_named(file.arrays, word)
    picks = matches(file.picks(), word, file.path.name, "data.event_channels") if file.arrays else []
    if value is not None and (len(picks) < 2 or event_matrix(word, value)):
        return {picks[0].name if len(picks) == 1 else word: value}
    return {pick.name: pick.stream.read([pick.column])[:, 0] for pick in picks}


def _of_variable(search: EventSearch, file: Contents, name: str, value: Any) -> Onsets:
    table = table_of_variable(name, value, search.unit, file, search.contents, search.neural)
    return search.place(table, file)


def _unasked(search: EventSearch, file: Contents) -> list[Onsets]:
    """Return the events of a file in which no setting points to any. One of labels alone has none."""
    if file.event_tables:
        table = file.event_tables[0]
        if table.onset_remark:
            notice(table.onset_remark)
        return [search.place(table, file)]
    if not file.arrays:
        raise CortigraspError(f"{file.path.name} holds no events. Name another file in data.events_path.")
    names = [
        name
        for name, value in file.arrays.items()
        if _ONSET_VARIABLE.fullmatch(name.rpartition(".")[2]) or event_matrix(name, value)
    ]
    if len(names) > 1:
        raise CortigraspError(
            f"The onsets in {file.path.name} could be {listing(names)}. Name one, as in "
            f"data.event_channels=[{names[0]}]."
        )
    return [_of_variable(search, file, name, file.arrays[name]) for name in names]
