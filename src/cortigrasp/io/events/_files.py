"""Open the file that `data.events_path` names: a table, MNE's events, variables, or another recording."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import library_errors
from cortigrasp.io._readers import READERS, header_of, reader_of
from cortigrasp.io.events._table import EventTable
from cortigrasp.io.loading._open import open_file
from cortigrasp.io.tables._event_table import has_onsets, label_columns, parse_event_table
from cortigrasp.io.tables._numbers import is_missing, looks_numeric
from cortigrasp.io.tables._text import read_lines, split

# Sample, perhaps seconds, the code before, and the code.
_MNE_EVENT = re.compile(r"\s*\d+[ \t]+(\d+\.\d+[ \t]+)?-?\d+[ \t]+-?\d+\s*")


def open_events_file(
    path: Path, hints: Hints, unit: str | None, onset_names: Sequence[str], label_name: str | None
) -> Contents:
    """Return the file with its events as its first event table, or with what else it holds as arrays."""
    reader = reader_of(header_of(path))
    if isinstance(reader, READERS["table"]):
        return _text_file(path, hints, unit, onset_names, label_name)
    try:
        contents = open_file(path, Hints())
    except CortigraspError:
        if reader.name != "FIF":
            raise
        return _mne_file(path, _mne_fif(path))
    if contents.events:
        contents.event_tables.insert(0, EventTable(path.name, contents.events))
    return contents


def _text_file(
    path: Path, hints: Hints, unit: str | None, onset_names: Sequence[str], label_name: str | None
) -> Contents:
    lines, separator = read_lines(path, hints)
    filled = [line for line in lines if line.strip()]
    if filled and filled[0].startswith("# MNE-Annotations"):
        return _mne_file(path, replace(_mne_annotations(path), began=_stated_origin(filled)))
    if filled and all(map(_MNE_EVENT.fullmatch, filled)):
        rows = np.array([line.split() for line in filled], dtype=float)
        if (np.diff(rows[:, 0]) >= 0).all():
            # MNE's older writer starts with a row that holds no event.
            return _mne_file(path, _mne_events(path, rows[1:] if rows[0, -1] == 0 else rows))
    contents = Contents(path, "table", [])
    if not has_onsets(lines, separator, onset_names):
        contents.arrays = _lone_column(filled, separator) or label_columns(lines, separator, label_name)
    if not contents.arrays:
        contents.event_tables = [parse_event_table(path, lines, separator, hints, unit, onset_names)]
    return contents


def _lone_column(lines: list[str], separator: str) -> dict[str, list[str] | np.ndarray]:
    """Read a bare list of labels or onsets. Its first line is a name if it is the only one of its kind."""
    rows = [split(line, separator) for line in lines]
    if len(rows) == 1 and all(map(looks_numeric, rows[0])):
        rows = [[cell] for cell in rows[0]]
    if len(rows) < 2 or any(len(row) > 1 for row in rows):
        return {}
    cells = [row[0] if row else "" for row in rows]
    name = "labels"
    if not looks_numeric(cells[0]) and not is_missing(cells[0]) and cells[0] not in cells[1:]:
        name, *cells = cells
    try:
        numbers = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    except ValueError:
        return {name: cells}
    return {"onsets" if name == "labels" and (np.diff(numbers) > 0).all() else name: numbers}


def _stated_origin(lines: list[str]) -> float | None:
    """MNE writes a date on a whole second in a form that its own reader passes over."""
    for line in lines[:3]:
        with suppress(ValueError):
            date = datetime.fromisoformat(line.removeprefix("# orig_time :").strip())
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return None


def _mne_file(path: Path, table: EventTable) -> Contents:
    return Contents(path, "MNE", [], event_tables=[table])


def _mne_events(path: Path, rows: np.ndarray) -> EventTable:
    events = [Event(float(row[0]), 0.0, str(int(row[-1]))) for row in rows]
    return EventTable(path.name, events, in_samples=True, uncropped=True)


def _mne_fif(path: Path) -> EventTable:
    import mne

    with library_errors(path, "MNE's events or annotations"):
        try:
            return _mne_events(path, mne.read_events(path, verbose="error"))
        except ValueError:
            return _mne_annotations(path)


def _mne_annotations(path: Path) -> EventTable:
    import mne

    with library_errors(path, "MNE's annotations"), mne.use_log_level("error"):
        notes = mne.read_annotations(path)
    rows = zip(notes.onset.tolist(), notes.duration.tolist(), notes.description.tolist(), strict=True)
    began = notes.orig_time.timestamp() if notes.orig_time else None
    return EventTable(path.name, [Event(*row) for row in rows], uncropped=True, began=began)
