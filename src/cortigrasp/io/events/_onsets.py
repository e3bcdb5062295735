"""Find the onsets that `data.event_channels` and `data.events_path` name."""

import re
from dataclasses import dataclass
from typing import Any

from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io._contents import ChannelGroup, Contents, Pick
from cortigrasp.io._events import code_events, holds_codes
from cortigrasp.io.alignment._clocks import with_clock_of
from cortigrasp.io.events._placing import outside_events, own_events
from cortigrasp.io.events._table import EventTable, find_name
from cortigrasp.io.events._variables import event_matrix, table_of_variable, variable_named
from cortigrasp.io.loading._select import choose, matches

_ONSET_VARIABLE = re.compile(r"\w*onsets?|pos(itions?)?|latenc(y|ies)|trig|samples?", re.IGNORECASE)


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
        return CortigraspError(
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
                choose(search.contents, word, "data.event_channels")  # says which channels there are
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
            raise CortigraspError(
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
