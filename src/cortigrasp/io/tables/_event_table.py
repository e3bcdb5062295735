"""A table with one row an event or a trial."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cortigrasp.data import Event
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._channels import plain_name, split_unit
from cortigrasp.io._contents import Floats, Hints
from cortigrasp.io.alignment._stamps import epoch_unit, seconds_per
from cortigrasp.io.tables._columns import Column, check_row_lengths, parse_table
from cortigrasp.io.tables._layout import TableHeader, is_unit
from cortigrasp.io.tables._numbers import is_missing, without_text_mark
from cortigrasp.io.tables._text import SAMPLE_LINES, read_lines, split

_ROLES = {
    "onset": r"(\w+_)?(onsets?|start|begin)(_?time)?",
    "time": r"t|time|time_?stamp|latency|sample",
    "duration": r"duration|dur|length",
    "offset": r"(\w+_)?(offsets?|stop|end)(_?time)?",
}
_LABELS = (
    *("trial_?type", "labels?", "class", "condition", "grasp(_?type)?", "object", "event(_?type|_?name)?"),
    *("description", "annotation", "type", "name", "marker", "value", "code", "event_?(id|code)"),
)
LABEL_NAMES = [re.compile(pattern) for pattern in _LABELS]
_SAMPLES = ("sample", "samples", "idx", "index")


@dataclass
class EventTable:
    """Times are in seconds, unless `in_samples`. `stated` is false where seconds are only assumed."""

    events: list[Event]
    in_samples: bool = False
    stated: bool = True


def read_event_table(path: Path, hints: Hints, unit: str | None = None) -> EventTable:
    """Read onsets, with durations or offsets and labels if there are any. `unit` is for columns with none."""
    if unit is not None and unit not in _SAMPLES and seconds_per(unit) is None:
        raise CortigraspError(f"data.events_unit is {unit!r}. Use s, ms or samples.")
    lines, separator = read_lines(path, hints)
    layout = _event_header(path, lines, separator)
    if not any(line.strip(separator + ' "') for line in lines[layout.first :]):
        return EventTable([])
    table = parse_table(path, lines, separator, hints, layout, text=True)
    check_row_lengths(path, table, lines, separator)
    roles: dict[str, tuple[Column, str]] = {}
    for column in table.columns:
        if found := _role(column.name):
            roles.setdefault(found[0], (column, "s" if column.is_date else found[1] or column.unit))
    start, start_unit = roles.get("onset") or roles["time"]
    stated = _known(start_unit) or unit
    onsets = _values(path, start, table.lines)
    known = np.isfinite(onsets)
    start_unit = stated or (epoch_unit(onsets[known][0]) if known.any() else None) or "s"
    onsets = onsets * (seconds_per(start_unit) or 1)
    durations = np.zeros(len(onsets))
    if role := next((role for role in ("duration", "offset") if role in roles), None):
        column, its_unit = roles[role]
        its_unit = _known(its_unit) or ("s" if start.is_date else start_unit)
        if (its_unit in _SAMPLES) != (start_unit in _SAMPLES):
            raise CortigraspError(
                f"{path.name} mixes samples and time in {start.name!r} and {column.name!r}. Use one."
            )
        durations = (
            _values(path, column, table.lines) * (seconds_per(its_unit) or 1) - (role == "offset") * onsets
        )
        if role == "offset" and (open_ended := known & np.isnan(durations)).any():
            raise CortigraspError(
                f"Line {table.lines[open_ended.argmax()]} of {path.name} has an onset with no offset. "
                f"Fill in {column.name!r}, or delete the row."
            )
        if (durations < 0).any():
            raise CortigraspError(
                f"The event on line {table.lines[(durations < 0).argmax()]} of {path.name} ends before it "
                f"starts. Correct {column.name!r}."
            )
    if not known.all():
        notice(
            f"{(~known).sum()} row(s) of {path.name} have no onset and are left out, first line "
            f"{table.lines[known.argmin()]}."
        )
    labels = _labels(table.columns)
    events = [
        Event(float(onsets[k]), float(np.nan_to_num(durations[k])), labels[k]) for k in np.flatnonzero(known)
    ]
    return EventTable(sorted(events), start_unit in _SAMPLES, stated is not None)


def _known(unit: str) -> str | None:
    return unit.lower() if seconds_per(unit) or unit.lower() in _SAMPLES else None


def _role(name: str) -> tuple[str, str] | None:
    """Return what a column holds, and the unit in its name."""
    plain, unit = re.sub(r"[\W_]+", "_", plain_name(name)).strip("_"), split_unit(name)[1]
    stem, _, last = plain.rpartition("_")
    if stem and _known(last):
        plain, unit = stem.removesuffix("_in"), last
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None)
    return (role, "samples" if plain == "sample" else unit) if role else None


def _event_header(path: Path, lines: list[str], separator: str) -> TableHeader:
    rows = [split(line.lstrip("# "), separator) for line in lines[:SAMPLE_LINES]]
    roles = [{found[0] for cell in row if (found := _role(cell))} for row in rows]
    headers = [k for k, found in enumerate(roles) if found & {"onset", "time"}]
    if not headers:
        raise CortigraspError(
            f"{path.name} has no column of onsets; its first row is "
            f"{listing(next((row for row in rows if any(row)), []))}. "
            "An events table needs the column onset, and can have duration or offset, and label."
        )
    # A title such as "Start time, 10:30" names one role too, and holds a number.
    header = max(headers, key=lambda k: (not any(cell[:1].isdigit() for cell in rows[k]), len(roles[k]), -k))
    below = rows[header + 1] if header + 1 < len(rows) else []
    units = [cell.strip("()[] ") for cell in below]
    has_units = any(map(_known, units)) and all(
        is_missing(u) or is_unit(u) or not u[0].isdigit() for u in units
    )
    return TableHeader(rows[header], units if has_units else [], header + 1 + has_units, [])


def _values(path: Path, column: Column, lines: np.ndarray) -> Floats:
    if column.fault:
        raise CortigraspError(column.fault)
    if column.values is None:
        row = next(k for k, cell in enumerate(column.cells) if not is_missing(cell))
        raise CortigraspError(
            f"Line {lines[row]} has {column.cells[row]!r} in column {column.name!r} of {path.name}, "
            "which is no time. Give times as plain numbers."
        )
    return np.where(np.isinf(column.values), np.nan, column.values)


def _labels(columns: list[Column]) -> list[str]:
    """Take each row's label from the first fitting column that has one."""
    named = [c for pattern in LABEL_NAMES for c in columns if pattern.fullmatch(plain_name(c.name))]
    chosen = named or [column for column in columns if column.values is None][:1]
    return [
        next((_label(c, row) for c in chosen if c.cells[row].lower() not in ("", "n/a", "nan")), "event")
        for row in range(len(columns[0].cells))
    ]


def _label(column: Column, row: int) -> str:
    if re.fullmatch(r"\d+[.,]0+", cell := column.cells[row]):  # a code that a spreadsheet made a float
        return re.split("[.,]", cell)[0]
    return without_text_mark(" ".join(unicodedata.normalize("NFC", cell).split()))
