"""A table with one row an event or a trial."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.recording import UNLABELLED, Event
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import plain_name, split_unit
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.events.table import LABEL_NAMES, EventColumn, EventTable, Labels, find_name
from cortigrasp.io.stamps import epoch_unit, seconds_per
from cortigrasp.io.tables.columns import (
    Column,
    ParsedTable,
    TableHeader,
    check_row_lengths,
    is_unit,
    parse_table,
)
from cortigrasp.io.tables.text import SAMPLE_LINES, is_missing, read_lines, split, without_text_mark

# The names of each kind of column, the likeliest first.
_ROLES = {
    "onset": (
        r"onsets?(_?time)?",
        r"\w+_onsets?(_?time)?",
        r"(start|begin)(_?time)?",
        r"\w+_(start|begin)(_?time)?",
        r"t|time|time_?stamp|latency|sample",
    ),
    "duration": (r"duration", r"dur|length"),
    "offset": (r"(offsets?|stop|end)(_?time)?", r"\w+_(offsets?|stop|end)(_?time)?"),
}
_SAMPLES = ("sample", "samples", "idx", "index")
_MNE_COLUMNS = ["onset", "duration", "description"]


def check_events_unit(unit: str | None) -> None:
    if unit is not None and unit not in _SAMPLES and seconds_per(unit) is None:
        raise CortigraspError(f"data.events_unit is {unit!r}. Use s, ms or samples.")


def read_event_table(path: Path, hints: LoadSettings, unit: str | None = None) -> EventTable:
    """Read onsets, with durations or offsets and labels if there are any. `unit` is for columns with none."""
    return parse_event_table(path, *read_lines(path, hints), hints, unit, [])


def parse_event_table(
    path: Path,
    lines: list[str],
    separator: str,
    hints: LoadSettings,
    unit: str | None,
    onset_names: Sequence[str],
) -> EventTable:
    """The first of `onset_names` that is a column holds the onsets, and else the likeliest by its name."""
    header = _event_header(path, lines, separator, onset_names)
    if not any(line.strip(separator + ' "') for line in lines[header.first :]):
        return EventTable(path.name, [])
    table = parse_table(path, lines, separator, hints, header, text=True)
    check_row_lengths(path, table, lines, separator)
    start, remark = _onset_column(path, table.columns, onset_names)
    onsets = _values(path, start, table.lines)
    known = np.isfinite(onsets)
    stated = _unit_of(start) or unit
    start_unit = stated or (epoch_unit(onsets[known][0]) if known.any() else None) or "s"
    onsets = onsets * (seconds_per(start_unit) or 1)
    durations = np.nan_to_num(_durations(path, table, start, onsets, start_unit))
    if not known.all():
        notice(
            f"{(~known).sum()} row(s) of {path.name} have no onset and are left out, first line "
            f"{table.lines[known.argmin()]}."
        )
    rows = np.flatnonzero(known)
    columns = {
        column.name: _event_column(column, rows, start_unit) for column in table.columns if column.name
    }
    labels = _default_labels(table.columns, rows)
    return EventTable(
        path.name,
        [
            Event(*fields)
            for fields in zip(onsets[rows].tolist(), durations[rows].tolist(), labels, strict=True)
        ],
        columns,
        onset_column=start.name,
        onset_remark=remark,
        in_samples=start_unit in _SAMPLES,
        stated=stated is not None,
        uncropped=start.is_date and list(columns)[:3] == _MNE_COLUMNS,
    )


def has_onsets(lines: list[str], separator: str, onset_names: Sequence[str]) -> bool:
    return any("onset" in roles for roles in _roles_by_row(_top_rows(lines, separator), onset_names))


def label_columns(lines: list[str], separator: str, name: str | None) -> dict[str, Labels]:
    """Return the column `name` of a table that has one row a trial and no onsets, if it has one so named."""
    for k, row in enumerate(_top_rows(lines, separator) if name else []):
        found = find_name(row, name or "")
        if found is not None:
            below = [split(line, separator) + [""] * len(row) for line in lines[k + 1 :]]
            return {found: [_label(cells[row.index(found)]) for cells in below if any(cells)]}
    return {}


def _onset_column(path: Path, columns: list[Column], names: Sequence[str]) -> tuple[Column, str]:
    """Return the column, and what to tell the user if another could have been meant."""
    by_name = {column.name: column for column in columns}
    for word in names:
        found = find_name(by_name, word)
        if found is not None:
            return by_name[found], ""
    first, *others = _ranked(columns, "onset")
    rivals = [column.name for column in others if _plain(column.name)[0] != "sample"]
    if not rivals or _plain(first.name)[0] == "onset":
        return first, ""
    return first, (
        f"The onsets in {path.name} are those of {first.name!r}. To take another column "
        f"({listing(rivals)}), name it in data.event_channels."
    )


def _durations(path: Path, table: ParsedTable, start: Column, onsets: Array, start_unit: str) -> Array:
    lengths, ends = _ranked(table.columns, "duration"), _ranked(table.columns, "offset")
    # cue_end belongs to cue_onset, wherever it stands.
    owner = _plain(start.name)[0].partition("_")[0]
    ends.sort(key=lambda column: not _plain(column.name)[0].startswith(f"{owner}_"))
    column = next((column for column in lengths + ends if column is not start), None)
    if column is None:
        return np.zeros(len(onsets))
    unit = _unit_of(column) or ("s" if start.is_date else start_unit)
    if (unit in _SAMPLES) != (start_unit in _SAMPLES):
        usual = _ranked(table.columns, "onset")
        if usual and usual[0] is not start:  # it belongs to those onsets
            return np.zeros(len(onsets))
        raise CortigraspError(
            f"{path.name} mixes samples and time in {start.name!r} and {column.name!r}. Use one."
        )
    durations = _values(path, column, table.lines) * (seconds_per(unit) or 1)
    if not any(column is length for length in lengths):
        durations -= onsets
        open_ended = np.isfinite(onsets) & np.isnan(durations)
        if open_ended.any():
            raise CortigraspError(
                f"Line {table.lines[open_ended.argmax()]} of {path.name} has an onset with no offset. "
                f"Fill in {column.name!r}, or delete the row."
            )
    if (durations < 0).any():
        raise CortigraspError(
            f"The event on line {table.lines[(durations < 0).argmax()]} of {path.name} ends before it "
            f"starts. Correct {column.name!r}."
        )
    return durations


def _known(unit: str) -> str | None:
    return unit.lower() if seconds_per(unit) or unit.lower() in _SAMPLES else None


def _plain(name: str) -> tuple[str, str]:
    """Split a column's name into its words and its unit."""
    plain, unit = re.sub(r"[\W_]+", "_", plain_name(name)).strip("_"), split_unit(name)[1]
    stem, _, last = plain.rpartition("_")
    if stem and _known(last):
        plain, unit = stem.removesuffix("_in"), last
    return plain, "samples" if plain == "sample" else unit


def _unit_of(column: Column) -> str | None:
    return "s" if column.is_date else _known(_plain(column.name)[1] or column.unit)


def _ranked(columns: list[Column], role: str) -> list[Column]:
    """Return the columns that are named for a role, the likeliest first."""
    ranks: dict[int, Column] = {}
    for pattern in _ROLES[role]:
        for k, column in enumerate(columns):
            if re.fullmatch(pattern, _plain(column.name)[0]):
                ranks.setdefault(k, column)
    return list(ranks.values())


def _top_rows(lines: list[str], separator: str) -> list[list[str]]:
    return [split(line.lstrip("# "), separator) for line in lines[:SAMPLE_LINES]]


def _roles_by_row(rows: list[list[str]], onset_names: Sequence[str]) -> list[set[str]]:
    by_row = []
    for row in rows:
        columns = [Column(cell, "") for cell in row[:200] if not cell[:1].isdigit()]
        roles = {role for role in _ROLES if _ranked(columns, role)}
        if any(find_name([column.name for column in columns], word) for word in onset_names):
            roles.add("onset")
        by_row.append(roles)
    return by_row


def _event_header(path: Path, lines: list[str], separator: str, onset_names: Sequence[str]) -> TableHeader:
    rows = _top_rows(lines, separator)
    roles = _roles_by_row(rows, onset_names)
    headers = [k for k, found in enumerate(roles) if "onset" in found]
    if not headers:
        raise CortigraspError(
            f"{path.name} has no column of onsets; its first row is "
            f"{listing(next((row for row in rows if any(row)), []))}. Call that column onset, or name it in "
            "data.event_channels. If the table has only the classes, name them in data.trial_labels."
        )
    # A title such as "Start time, 10:30" names one role too, and holds a number.
    header = max(headers, key=lambda k: (not any(cell[:1].isdigit() for cell in rows[k]), len(roles[k]), -k))
    below = rows[header + 1] if header + 1 < len(rows) else []
    units = [cell.strip("()[] ") for cell in below]
    has_units = any(map(_known, units)) and all(
        is_missing(u) or is_unit(u) or not u[0].isdigit() for u in units
    )
    return TableHeader(rows[header], units if has_units else [], header + 1 + has_units, [])


def _values(path: Path, column: Column, lines: np.ndarray) -> Array:
    if column.fault:
        raise CortigraspError(column.fault)
    if column.values is None:
        row = next(k for k, cell in enumerate(column.cells) if not is_missing(cell))
        raise CortigraspError(
            f"Line {lines[row]} has {column.cells[row]!r} in column {column.name!r} of {path.name}, "
            "which is no time. Give times as plain numbers."
        )
    return np.where(np.isinf(column.values), np.nan, column.values)


def _event_column(column: Column, rows: np.ndarray, usual_unit: str) -> EventColumn:
    labels = [_label(column.cells[row]) for row in rows]
    if column.values is None or column.fault:
        return EventColumn(labels)
    unit = _unit_of(column) or usual_unit
    return EventColumn(labels, column.values[rows] * (seconds_per(unit) or 1), unit in _SAMPLES)


def _default_labels(columns: list[Column], rows: np.ndarray) -> list[str]:
    """Take each row's label from the first fitting column that has one."""
    named = [c for pattern in LABEL_NAMES for c in columns if pattern.fullmatch(plain_name(c.name))]
    chosen = named or [column for column in columns if column.values is None][:1]
    labels = []
    for row in rows:
        cells = (_label(column.cells[row]) for column in chosen)
        labels.append(next(filter(None, cells), None))
    blank = UNLABELLED if any(labels) else "event"
    return [label or blank for label in labels]


def _label(cell: str) -> str | None:
    if cell.lower() in ("", "n/a", "nan", "#n/a"):
        return None
    if re.fullmatch(r"-?\d+[.,]0+", cell):  # a code that a spreadsheet made a float
        return re.split("[.,]", cell)[0]
    return without_text_mark(" ".join(unicodedata.normalize("NFC", cell).split()))
