"""Tables of samples: one row a sample with any columns of markers, or one row a channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.channels import BRAIN_TYPES, fold, guess_type, make_channel, plain_name, split_unit
from cortigrasp.io.contents import ChannelGroup, Contents, InMemory, LoadSettings
from cortigrasp.io.events.table import EventTable, label_of
from cortigrasp.io.limits import MAX_CHANNELS, MAX_SFREQ
from cortigrasp.io.stamps import seconds_per, use_time_column
from cortigrasp.io.tables.columns import (
    Column,
    ParsedTable,
    check_row_lengths,
    is_comment,
    is_summary,
    parse_table,
)
from cortigrasp.io.tables.text import is_missing, looks_numeric, split

_CODE = r"-?\d+(?:\.0*)?"
_LEAST_SAMPLES = 20
# A column with fewer values than this, or with longer gaps, may list events instead.
_MOST_CODES, _LONGEST_GAP_SECONDS = 12, 1.0
_EVENT_NAME = re.compile(r"event|label|class|mark|cue|code|onset|trial|target_?id", re.IGNORECASE)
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
# With fewer values in a row, a table may just as well be a short one with many channels.
_LEAST_SAMPLES_IN_A_ROW = 50


def table_of_cells(name: str, cells: Sequence[str]) -> EventTable:
    """Make an event of each run of rows with the same cell. Blanks and zeros are the rest between them."""
    events, row = [], 0
    for cell, run in groupby(cells):
        length = sum(1 for _ in run)
        events += [Event(float(row), float(length), label) for label in _labels(name, cell)]
        row += length
    return EventTable(name, events, in_samples=True, is_trigger=guess_type(name) == "stim")


def _labels(name: str, cell: str) -> list[str]:
    """A code is labelled as in a trigger channel. Several on one sample are written 769:786, or so."""
    if re.fullmatch(rf"{_CODE}( ?[:;|] ?{_CODE})*", cell):
        codes = [int(float(code)) for code in re.findall(_CODE, cell)]
        return [f"{name}/{code}" for code in codes if code]
    word = label_of(" ".join(cell.split()))
    return [] if word is None else [word]


def split_by_rate(table: ChannelGroup, sfreq: float | None, where: str) -> list[ChannelGroup]:
    """Give each set of slower columns a group of its own, on the times of the rows that it fills.

    `sfreq` is the rate of the rows. The group with the most brain signal comes first.
    """
    sfreq = table.sfreq or sfreq
    if sfreq is None or not isinstance(table.source, InMemory):
        return [table]
    values = table.source.values
    columns_by_rows: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(np.isnan(values).mean(axis=0) > 0.05).tolist():
        channel = table.channels[k]
        may_be_events = channel.type == "stim" or _EVENT_NAME.search(channel.name)
        if not may_be_events and not channel.fault and _is_slower(values[:, k], sfreq):
            columns_by_rows.setdefault(np.isfinite(values[:, k]).tobytes(), []).append(k)
    if not columns_by_rows:
        return [table]
    for k, channel in enumerate(table.channels):
        channel.order = k
    slower = {k for columns in columns_by_rows.values() for k in columns}
    full = [k for k in range(len(table.channels)) if k not in slower]
    groups = [_own_rows(table, values, columns, sfreq, where) for columns in columns_by_rows.values()]
    if full:
        channels = [table.channels[k] for k in full]
        groups.insert(0, replace(table, channels=channels, source=InMemory(values[:, full]), sfreq=sfreq))
    return sorted(groups, key=_rank)


def _rank(group: ChannelGroup) -> tuple[int, int]:
    n_brain = sum(channel.type in BRAIN_TYPES for channel in group.channels)
    return -n_brain * group.n_samples, -len(group.channels) * group.n_samples


def _is_slower(column: NDArray, sfreq: float) -> bool:
    filled = np.flatnonzero(np.isfinite(column))
    if len(filled) < _LEAST_SAMPLES:
        return False
    gaps = np.diff(filled)
    usual = np.median(gaps)
    has_few_values = len(np.unique(column[filled])) <= _MOST_CODES
    if usual > sfreq * _LONGEST_GAP_SECONDS or (has_few_values and usual > 0.2 * sfreq):
        return False
    if np.mean(gaps > 1) > 0.8:
        return True
    # Nearly as fast as the rows. Samples that were lost at random would not leave their gaps so evenly.
    spacing = np.diff(filled[:-1][gaps > 1])
    is_even = len(spacing) >= _LEAST_SAMPLES and np.mean(abs(spacing - np.median(spacing)) <= 1) > 0.95
    return bool(is_even and np.quantile(gaps, 0.99) <= 2)


def _own_rows(
    table: ChannelGroup, values: NDArray, columns: list[int], sfreq: float, where: str
) -> ChannelGroup:
    rows = np.flatnonzero(np.isfinite(values[:, columns[0]]))
    times = table.start + rows / sfreq if table.times is None else table.times[rows]
    steps = np.diff(times)
    # A pause of the sensor is a gap, which is not bridged.
    is_gap = steps > 2.5 * np.median(steps)
    is_gap |= np.diff(np.searchsorted(table.joins, rows, side="right")) > 0
    own_rate = float(f"{1 / np.mean(steps[~is_gap] if not is_gap.all() else steps):.6g}")
    channels = [table.channels[k] for k in columns]
    names = channels[0].name if len(channels) == 1 else f"{channels[0].name} to {channels[-1].name}"
    return replace(
        table,
        channels=channels,
        n_samples=len(rows),
        source=InMemory(values[:, columns][rows]),
        sfreq=own_rate,
        start=float(times[0]),
        times=times,
        joins=tuple((np.flatnonzero(is_gap) + 1).tolist()),
        remark=(
            f"{names} in {where} has empty cells between its {len(rows):,} values, so it is read as a signal "
            f"at {own_rate:g} Hz."
        ),
    )


def read_plain_table(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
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


def table_stream(
    path: Path, table: ParsedTable, hints: LoadSettings, sfreq: float | None = None
) -> ChannelGroup:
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


def _time_column(path: Path, table: ParsedTable, hints: LoadSettings) -> Column | None:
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


def with_samples_in_rows(
    path: Path, lines: list[str], separator: str, hints: LoadSettings
) -> tuple[list[str], str]:
    """Return a table's lines and separator, after turning it if its rows are channels."""
    axes = [axis for axis in hints.axes or [] if axis != "trials"]
    if axes == ["time", "channels"]:
        return lines, separator
    is_asked = axes == ["channels", "time"]
    filled = [line for line in lines if line.strip(separator + " ") and not is_comment(line)]
    if not filled or len(filled) > MAX_CHANNELS:
        return lines, separator
    width = len(split(filled[len(filled) // 2], separator))
    if not is_asked and width < max(_LEAST_SAMPLES_IN_A_ROW, 2 * len(filled)):
        return lines, separator
    rows = [[cell.replace("\t", " ") for cell in split(line, separator)] for line in filled]
    titles = []
    while len(rows[0]) < width / 2 or (width > 2 and not any(rows[0][2:])):
        titles.append(" ".join(rows.pop(0)))
        if not rows:
            return lines, separator
    if _names_columns(rows[0]):
        # Names above the columns make them channels, unless electrodes name the rows.
        n_electrodes = sum(guess_type(row[0]) in BRAIN_TYPES for row in rows[1:])
        if len(rows) == 1 or not (is_asked or 2 * n_electrodes > len(rows)):
            return lines, separator
        rows = rows[1:]
    while len(rows) > 1 and (not any(rows[-1][1:]) or is_summary(rows[-1][0])):
        notice(f"The last row of {path.name} ({rows.pop()[0][:30]!r}) is no channel, and is left out.")
    rows = _of_one_length(path, rows)
    if not rows[0][0] and _is_clock(rows[0][1:]):
        rows[0][0] = "time"
    if not is_asked:
        notice(
            f"{path.name} has {len(rows)} rows of {width:,} cells, so it is transposed: each row is read as "
            "a channel. If each row is a sample, set data.axes=[time,channels]."
        )
    comments = [line for line in lines if is_comment(line)] + [f"# {title}" for title in titles]
    return comments + ["\t".join(cells) for cells in zip(*rows, strict=True)], "\t"


def _names_columns(row: list[str]) -> bool:
    cells = [cell for cell in row[1:100] if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, cells)) < len(cells)


def _of_one_length(path: Path, rows: list[list[str]]) -> list[list[str]]:
    # Separated by spaces, a first row of times has no cell above the channels' names.
    has_names = len(rows) > 1 and not looks_numeric(rows[-1][0])
    if has_names and looks_numeric(rows[0][0]) and len(rows[0]) == len(rows[-1]) - 1:
        rows[0].insert(0, "")
    # Some programs end each row with a separator.
    n_filled = [max(k + 1 for k, cell in enumerate(row) if cell) if any(row) else 0 for row in rows]
    for k, row in enumerate(rows):
        if len(row) < max(n_filled):
            raise CortigraspError(
                f"{path.name} seems transposed, with one row for each channel, but row {k + 1} has "
                f"{len(row):,} cells and another has {max(n_filled):,}. Write NaN for missing samples, or if "
                "each row is a sample, set data.axes=[time,channels]."
            )
    return [row[: max(n_filled)] for row in rows]


def _is_clock(cells: list[str]) -> bool:
    """Tell times from the sample numbers 0, 1, 2 that pandas writes above the columns."""
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells[:100] if cell])
    except ValueError:
        return False
    steps = np.diff(values)
    return bool(len(steps) and (steps > 0).all() and not (steps == 1).all())
