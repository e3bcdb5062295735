"""The CSV files of OpenViBE: a clock, a block counter, the channels, and three columns of stimulations."""

import re
from pathlib import Path

from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import check_rate
from cortigrasp.io.events._biosig import mark_cues
from cortigrasp.io.events._table import EventTable
from cortigrasp.io.tables._columns import check_row_lengths, parse_table
from cortigrasp.io.tables._layout import TableHeader
from cortigrasp.io.tables._table import table_stream
from cortigrasp.io.tables._text import SAMPLE_LINES, split

# A signal states its rate here. A feature vector or a spectrum states its shape.
_CLOCK = re.compile(r"time:(?:(?P<rate>\d+(?:\.\d+)?) ?hz|[\dx:]+)", re.IGNORECASE)
_NO_CHANNELS = ("epoch", "end time", "sampling rate")
_EVENT_COLUMNS = ("event id", "event date", "event duration")


def openvibe_header(lines: list[str], separator: str) -> int | None:
    """Return the index of OpenViBE's row of names, or None if the table is not one of its files."""
    for k, line in enumerate(lines[:SAMPLE_LINES]):
        if "time" not in line.lower():
            continue
        names = [name.lower() for name in split(line, separator) if name]
        is_legacy = names[0] == "time (s)" and names[-1] == "sampling rate"
        if is_legacy or any(map(_CLOCK.fullmatch, names)):
            return k
    return None


def read_openvibe(path: Path, lines: list[str], separator: str, header: int, hints: Hints) -> Contents:
    names = split(lines[header], separator)
    keys = [name.lower() for name in names]
    place = next((k for k, name in enumerate(names) if _CLOCK.fullmatch(name)), 0)
    clock = _CLOCK.fullmatch(names[place])
    sfreq = check_rate(path, float(clock["rate"])) if clock and clock["rate"] else None
    names[place] = "Time (s)"
    table = parse_table(path, lines, separator, hints, TableHeader(names, [], header + 1, []), ragged=True)
    check_row_lengths(path, table, lines, separator)
    events = []
    if "event id" in keys:
        # Where a column has been deleted, an event lies at its row's time and does not last.
        stand_ins = (0, place, len(keys))
        places = [
            keys.index(key) if key in keys else other
            for key, other in zip(_EVENT_COLUMNS, stand_ins, strict=True)
        ]
        for number in table.lines.tolist():
            cells = split(lines[number - 1], separator) + [""] * len(keys)
            events += _stimulations(path, number, *(cells[k] for k in places))
    others = _NO_CHANNELS + _EVENT_COLUMNS
    table.columns = [column for column in table.columns if column.name.lower() not in others]
    signals = table_stream(path, table, hints, sfreq)
    if signals.restarts and events:
        notice(
            f"The times in {path.name} run back, as with overlapping epochs, so its events may be misplaced."
        )
    contents = Contents(path, "OpenViBE", [signals], events)
    if events:  # named as a column, its codes are labelled like those of any other
        coded = [event._replace(label=f"Event Id/{event.label}") for event in events]
        contents.event_tables = [EventTable("Event Id", coded)]
    mark_cues(contents)
    return contents


def _stimulations(path: Path, line: int, codes: str, dates: str, durations: str) -> list[Event]:
    """Read one row's stimulations. Several that fall on one sample are joined by colons."""
    if not codes:
        return []
    labels = [code.strip().removesuffix(".0") for code in codes.split(":")]
    try:
        onsets = _seconds(dates)
        lengths = _seconds(durations) if durations else [0.0] * len(labels)
        return [Event(*fields) for fields in zip(onsets, lengths, labels, strict=True)]
    except ValueError:
        raise CortigraspError(
            f"Line {line} of {path.name} has the Event Id {codes[:40]!r}, but not one Event Date and Event "
            "Duration for each. Correct the row, or empty these three cells."
        ) from None


def _seconds(cell: str) -> list[float]:
    values = [float(part.replace(",", ".")) for part in cell.split(":")]
    if not all(abs(value) < 1e12 for value in values):
        raise ValueError(cell)
    return values
