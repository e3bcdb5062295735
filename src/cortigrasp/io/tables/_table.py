"""A table with one row a sample."""

import re
from itertools import compress
from pathlib import Path

import numpy as np

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.io._channels import fold, guess_type, make_channel, plain_name, split_unit
from cortigrasp.io._contents import ChannelGroup, Contents, Hints, InMemory
from cortigrasp.io._limits import MAX_SFREQ
from cortigrasp.io.alignment._stamps import seconds_per, use_time_column
from cortigrasp.io.events._marker_columns import table_of_cells
from cortigrasp.io.events._table import EventTable
from cortigrasp.io.tables._columns import Column, ParsedTable, check_row_lengths, parse_table

_TIME = re.compile(
    r"((lsl|unix|elapsed|relative|rel|system|sample|utc|local|date|epoch)_?)?"
    r"(t|time|time_?stamp|elapsed|zeit|temps|tiempo|tempo|tijd|tid)s?"
    r"(_?(in_)?(?P<unit>(?<=_)s|[muμn]s|[muμn]?secs?|(milli|micro|nano)?seconds|millis|min|minutes))?"
)
_INDEX = re.compile(
    r"(unnamed:_\d+|#|no|nr|row|id|idx|index|(sample|frame|trial|block)s?(_?(index|idx|number|num|no|nr|id|#))?)?"
)
_MOST_CODES_OF_A_COLUMN = 256
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate)"
    r"\W{0,4}(?:hz\W{1,4})?(\d+(?:\.\d+)?)(?![\d,]\d)\s*(k?)",
    re.I,
)


def read_plain_table(path: Path, lines: list[str], separator: str, hints: Hints) -> Contents:
    table = parse_table(path, lines, separator, hints)
    check_row_lengths(path, table, lines, separator)
    stated = _STATED_RATE.search("\n".join(table.layout.titles))
    sfreq = float(stated[1]) * (1000 if stated[2] else 1) if stated else 0
    stream = table_stream(path, table, hints, sfreq if 0 < sfreq < MAX_SFREQ else None)
    return Contents(path, "table", [stream], event_tables=marker_tables(table))


def marker_tables(table: ParsedTable) -> list[EventTable]:
    """Return the events of the columns that hold words, or other cells that are no plain numbers."""
    tables = []
    for column in table.columns:
        is_marker = (column.is_date or column.fault) and guess_type(column.name) == "stim"
        has_few_codes = column.fault and len(set(column.cells)) <= _MOST_CODES_OF_A_COLUMN
        if column.values is None or is_marker or has_few_codes:
            tables.append(table_of_cells(column.name, column.cells))
    return [found for found in tables if found.name and found.events]


def table_stream(path: Path, table: ParsedTable, hints: Hints, sfreq: float | None = None) -> ChannelGroup:
    """Make channels of the numeric columns, and a clock of the time column."""
    named = bool(table.layout.names)
    for k, column in enumerate(table.columns):
        if not column.name and (not named or (k and _is_filled(column))):
            column.name = f"ch{k + 1}"
    time = _time_column(path, table, hints)
    if time is not None:
        _drop_empty_rows(table)
    numeric = [
        column
        for column in table.columns
        if column.values is not None
        and not column.is_date
        and column is not time
        and (column.name or _is_filled(column))
        and not _is_index(column)
        and not (time_unit(column.name) is not None and _rises(column))
    ]
    stream = stream_of(path, numeric, sfreq)
    stream.joins = table.joins
    stream.no_numbers = [column.name for column in table.columns if column.values is None and column.name]
    if time is not None and time.values is not None:
        if time.fault:
            raise CortigraspError(time.fault)
        unit = "s" if time.is_date else time.unit or time_unit(time.name) or ""
        use_time_column(stream, time.values, time.name, unit, hints, path.name)
    return stream


def _drop_empty_rows(table: ParsedTable) -> None:
    """With a time column an empty row holds nothing, not even a place."""
    filled = np.any([np.isfinite(c.values) for c in table.columns if c.values is not None], axis=0)
    if filled.any() and not filled.all():
        table.joins = tuple(sorted({int(filled[:k].sum()) for k in table.joins} - {0, int(filled.sum())}))
        for column in table.columns:
            column.values = None if column.values is None else column.values[filled]
            column.cells = list(compress(column.cells, filled))


def stream_of(path: Path, columns: list[Column], sfreq: float | None, *, typed: bool = False) -> ChannelGroup:
    if not columns:
        raise CortigraspError(
            f"{path.name} has no column of numbers besides its time. Export the signals too."
        )
    channels = [make_channel(column.name or "ch1", column.unit) for column in columns]
    for channel, column in zip(channels, columns, strict=True):
        channel.fault = column.fault
    values = np.column_stack([numbers_of(path, column) for column in columns])
    return ChannelGroup("", channels, len(values), InMemory(values), sfreq, typed=typed)


def numbers_of(path: Path, column: Column) -> np.ndarray:
    if column.values is None:
        raise CortigraspError(
            f"Column {column.name!r} of {path.name} holds text, not numbers. Export it again."
        )
    return column.values


def time_unit(name: str) -> str | None:
    """Return the unit that a time column's name states, "" for none, or None if it is no such name."""
    plain, stated = plain_name(name).replace("/", "_").replace(".", "_").strip("_"), split_unit(name)[1]
    plain = re.sub("_+", "_", plain)
    if seconds_per(plain) and len(plain) > 2:
        return plain
    found = _TIME.fullmatch(plain)
    if found:
        unit = found["unit"] or stated
        return unit if seconds_per(unit) else ""
    return stated if plain == "x" and seconds_per(stated) else None


def _time_column(path: Path, table: ParsedTable, hints: Hints) -> Column | None:
    valued = [column for column in table.columns if column.values is not None]
    if hints.time is not None:
        if hints.ignores_time:
            return None
        for column in valued:
            if fold(hints.time) in (fold(column.name), fold(split_unit(column.name)[0])):
                return column
        names = [column.name for column in valued]
        raise CortigraspError(
            f"{path.name} has no column {hints.time!r} of times.{suggest(hints.time, names)} "
            f"Set {hints.key('time')} to one of {listing(names)}."
        )
    # A lone "T" or "TS" can be a signal too.
    by_name = [c for c in valued if time_unit(c.name) is not None and (len(c.name) > 2 or _rises(c))]
    others = [c for c in valued if c.is_date or (c is table.columns[0] and seconds_per(c.unit) and _rises(c))]
    return next(iter(by_name + others), None)


def _is_filled(column: Column) -> bool:
    return column.values is not None and bool(np.isfinite(column.values).any())


def _rises(column: Column) -> bool:
    known = np.zeros(0) if column.values is None else column.values[np.isfinite(column.values)]
    return bool(len(known) > 1 and np.ptp(known) > 0 and np.mean(np.diff(known) >= 0) > 0.95)


def _is_index(column: Column) -> bool:
    return bool(_INDEX.fullmatch(plain_name(column.name))) and _rises(column)
