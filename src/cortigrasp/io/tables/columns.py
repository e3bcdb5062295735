"""Find a table's names, units and rows among titles and comments, and parse them into columns."""

import io
import re
import warnings
from bisect import bisect_left
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.channels import split_unit, volts_per
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.limits import check_channel_count, check_fits, library_errors
from cortigrasp.io.stamps import seconds_per
from cortigrasp.io.tables.text import (
    MISSING,
    SAMPLE_LINES,
    SHEET_ERROR,
    WHITESPACE,
    decimal_marks,
    is_missing,
    looks_like_date,
    looks_numeric,
    parse_dates,
    parse_numbers,
    split,
    tidy,
    without_text_mark,
)

_UNIT = re.compile(
    r"[mkµμu]?(n|nm|n\.m|m|g|pa|hz|a|w|j|l|t|ohm)|cm|deg(rees?|c)?|°c?|rad|%|%mvc|db|a\.?u\.?|counts?|px|bpm|"
    r"newtons?|samples?|lbf?|kgf|mmhg|units?|\S{1,5}[/^²]\S{0,8}",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|mean|average|median|std|sd|min|max|count|end)\b", re.I
)


@dataclass
class TableHeader:
    """`first` is the index of the first line of data; `titles` are the lines above it that are not used."""

    names: list[str]
    units: list[str]
    first: int
    titles: list[str]


def is_unit(cell: str) -> bool:
    return volts_per(cell) is not None or seconds_per(cell) is not None or bool(_UNIT.fullmatch(cell))


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not SHEET_ERROR.match(line.lstrip().lower())


def find_header(lines: list[str], separator: str) -> TableHeader | None:
    """Return the layout, or None if no row holds numbers."""
    every_row = [split(line, separator) for line in lines[:SAMPLE_LINES]]
    rows = {k: cells for k, cells in enumerate(every_row) if any(cells)}
    body = [k for k in rows if not is_comment(lines[k])]
    valued = _valued_columns([rows[k] for k in body])
    if not valued:
        return None
    is_data = [_is_data(rows[k], valued) for k in body]
    # A title can hold a number too, but three in a row hardly do. A short table may end in a footer.
    starts = (
        k for run in (3, 2, 1) for place, k in enumerate(body) if sum(is_data[place : place + run]) == run
    )
    first = next(starts, None)
    if first is None:
        return None
    width = max(_filled_width(rows[k]) for k in body[body.index(first) :][:5])
    head = [k for k in rows if k < first]
    while head and _is_damaged_data(rows[head[-1]], valued) and len(head) > 1 and head[-1] in body:
        if _filled_width(rows[head[-2]]) < width:
            break
        first = head.pop()
    for k in head:
        if is_comment(lines[k]):
            rows[k] = split(re.sub(r"^\s*(#|%|//)+ *", "", lines[k]), separator) if len(rows[k]) else []
    header, units = _header_rows(head, rows, width, set(body))
    following = [k for k in body if k > first]
    is_named = header is not None and len(rows[header]) >= width
    if not is_named and following and _is_numbered_header(rows[first], rows[following[0]], valued):
        header, units, first = first, None, following[0]
    return TableHeader(
        names=rows[header] if header is not None else [],
        units=[cell.strip("()[] ") for cell in rows[units]] if units is not None else [],
        first=first,
        titles=[lines[k] for k in head if k not in (header, units)],
    )


def name_and_unit(layout: TableHeader, column: int) -> tuple[str, str]:
    name = without_text_mark(layout.names[column]) if column < len(layout.names) else ""
    unit = layout.units[column] if column < len(layout.units) else ""
    if not unit:
        stated = split_unit(name)[1]
        suffix = re.search(r"[_ ]([uµμm]V)$", name)
        unit = stated if is_unit(stated) else suffix[1] if suffix else ""
    return name, unit


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_date(cell)


def _filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _valued_columns(rows: list[list[str]]) -> set[int]:
    """Return the columns that hold numbers or dates in the later rows."""
    later = rows[len(rows) // 2 :][-20:]
    votes: dict[int, int] = {}
    for cells in later:
        for k, cell in enumerate(cells[:200]):
            if not is_missing(cell):
                votes[k] = votes.get(k, 0) + (2 if _is_value(cell) else -1)
    return {k for k, vote in votes.items() if vote > 0}


def _count(cells: list[str], valued: set[int]) -> tuple[int, int]:
    filled = [cells[k] for k in valued if k < len(cells) and not is_missing(cells[k])]
    n_values = sum(map(_is_value, filled))
    return n_values, len(filled) - n_values


def _is_data(cells: list[str], valued: set[int]) -> bool:
    n_values, n_texts = _count(cells, valued)
    if not n_values + n_texts:
        return any(cell.lower() in ("nan", "na", "n/a", "#n/a") for cell in cells)
    return n_values > n_texts


def _is_damaged_data(cells: list[str], valued: set[int]) -> bool:
    """Say whether a row just below the names is data, though too few good rows follow it."""
    n_values, n_texts = _count(cells, valued)
    return n_values >= max(n_texts, 1) and not _counts_up([cell for cell in cells if looks_numeric(cell)])


def _header_rows(
    head: list[int], rows: dict[int, list[str]], width: int, uncommented: set[int]
) -> tuple[int | None, int | None]:
    """Return the lines of the names and of the units."""
    # R writes no name above its row names, and a last column of notes often has none.
    full = [k for k in head if _filled_width(rows[k]) >= max(width - 1, min(width, 2))]
    full = [k for k in full if k in uncommented] or [k for k in full if len(rows[k]) == width]
    if not full:
        # Too few names are still names: the rows may have been split at decimal commas.
        short = [k for k in head[-1:] if k in uncommented and _filled_width(rows[k]) > 1]
        return next((k for k in short if not any(map(_is_value, rows[k]))), None), None
    if len(full) > 1 and _is_unit_row(rows[full[-1]], rows[full[-2]]):
        return full[-2], full[-1]
    below = [k for k in head if k > full[-1] and k in uncommented]
    return full[-1], below[0] if below and _is_unit_row(rows[below[0]], rows[full[-1]]) else None


def _is_unit_row(cells: list[str], above: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    n_units = sum(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    repeats = len(set(filled)) <= len(filled) / 2 and len(set(above)) > len(above) / 2
    return 2 * n_units >= len(filled) + (len(filled) == 2 and "t" in filled) or repeats


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and cells in ([str(k + base) for k in range(len(cells))] for base in (0, 1))


def _is_numbered_header(cells: list[str], following: list[str], valued: set[int]) -> bool:
    """Say whether a first row such as "time,1,2,3" or "0,1,2" holds names."""
    if _count(cells, valued)[1] and not _count(following, valued)[1]:
        return True
    numbers = [cell for cell in cells if cell]
    return _counts_up(numbers) and not all(
        cell.lstrip("-").isdigit() for cell in following[len(cells) - len(numbers) :]
    )


@dataclass
class Column:
    """`values` is None for text. `cells` is kept where it was not plainly numeric, or was asked for."""

    name: str
    unit: str
    values: Array | None = None
    cells: list[str] = field(default_factory=list)
    is_date: bool = False
    fault: str = ""


@dataclass
class ParsedTable:
    """`lines` has each row's line number, and `joins` the rows that follow a repeated header."""

    columns: list[Column]
    lines: NDArray[np.int_]
    joins: tuple[int, ...]
    layout: TableHeader


def parse_table(
    path: Path,
    lines: list[str],
    separator: str,
    hints: LoadSettings,
    layout: TableHeader | None = None,
    *,
    text: bool = False,
    ragged: bool = False,
) -> ParsedTable:
    """Parse the rows below the header. With `text`, every column keeps its cells as they are spelled.

    A last row with too few cells counts as cut off, unless rows are known to be `ragged`.
    """
    layout = layout or find_header(lines, separator)
    if layout is None:
        raise CortigraspError(
            f"{path.name} holds no rows of numbers. A table needs a row of names, and then one row a sample."
        )
    kept, joins = _data_lines(path, lines, separator, layout)
    rows = [lines[k] for k in kept]
    if separator == WHITESPACE:
        rows = [row.replace("\t", " ").strip() for row in rows]
    widths = np.array(
        [
            len(split(row, separator)) if '"' in row or separator == WHITESPACE else row.count(separator) + 1
            for row in rows
        ]
    )
    if len(rows) > 2 and widths[-1] < widths[:-1].min() and not (text or ragged):
        notice(f"The last row of {path.name} (line {kept[-1] + 1}) is cut short, and is left out.")
        rows, kept, widths = rows[:-1], kept[:-1], widths[:-1]
    if not rows:
        raise CortigraspError(f"{path.name} holds no rows of numbers. Export it again.")
    if layout.names and len(layout.names) == widths.min() - 1 and _has_row_names(rows, separator):
        layout.names.insert(0, "")
    check_channel_count(path, int(widths.max()))
    check_fits(24 * len(rows) * widths.max(), f"Reading {path.name}")
    numbers = np.array(kept) + 1
    columns = _columns(path, rows, separator, int(widths.max()), layout, text)
    _convert(path, columns, numbers, hints, separator)
    return ParsedTable(columns, numbers, tuple(k for k in joins if 0 < k < len(rows)), layout)


def check_row_lengths(path: Path, table: ParsedTable, lines: list[str], separator: str) -> None:
    """Refuse rows whose values may stand in the wrong columns."""
    n_names = len(table.layout.names)
    for column in table.columns[n_names:] if n_names else []:
        filled = np.isfinite(column.values) if column.values is not None else np.zeros(0, bool)
        if filled.any():
            raise CortigraspError(
                f"Line {table.lines[filled.argmax()]} of {path.name} has more values than the {n_names} "
                "names in the header. Name every column; with decimal commas, separate the columns by "
                "semicolons."
            )
    if separator == WHITESPACE:
        widths = np.array([len(split(lines[k - 1], separator)) for k in table.lines])
        odd = np.flatnonzero(widths != widths[0])
        if odd.size:
            raise CortigraspError(
                f"Line {table.lines[odd[0]]} of {path.name} has {widths[odd[0]]} cells, not {widths[0]}, and "
                "spaces do not show which is missing. Write NaN in empty cells, or separate by commas."
            )


def _has_row_names(rows: list[str], separator: str) -> bool:
    """Say whether each row starts with its number, as R writes them, with no name above."""
    cells = [split(row, separator) for row in rows[:20]]
    return all(row[0] == str(k + 1) and row[-1] for k, row in enumerate(cells))


def _data_lines(
    path: Path, lines: list[str], separator: str, layout: TableHeader
) -> tuple[list[int], list[int]]:
    """Leave out blank rows, comments, repeated headers and a footer."""
    head = {line.strip() for line in lines[: layout.first]}
    kept: list[int] = []
    joins, blanks = [], []
    padding = separator + ' \t"\u00a0'
    for k in range(layout.first, len(lines)):
        line = lines[k]
        if not line.strip(padding):
            if line.strip() == '""':  # how a missing value is written in a single column
                kept.append(k)
            elif separator in line.strip(" "):
                blanks.append(k)
        elif not line[0].isdigit() and line.strip() in head:
            joins.append(k)
        elif line[0].isdigit() or not is_comment(line):
            kept.append(k)
    footer = []
    while len(kept) > 1 and _is_footer(lines[kept[-1]], lines[kept[0]], separator):
        footer.append(kept.pop())
    if footer:
        notice(
            f"The end of {path.name}, from line {footer[-1] + 1} ({lines[footer[-1]][:30]!r}), is no data "
            "and is left out."
        )
    # A spreadsheet leaves single rows of bare separators. Several together are how pandas writes NaN.
    inner = {k for k in blanks if kept and kept[0] < k < kept[-1]}
    lost = {k for k in inner if k - 1 in inner or k + 1 in inner}
    single = inner - lost
    if single:
        notice(
            f"{path.name} has {len(single)} row(s) of empty cells, first on line {min(single) + 1}. They are "
            "skipped; if they stand for lost samples, write NaN in them."
        )
    kept = sorted([*kept, *lost])
    return kept, sorted({bisect_left(kept, line) for line in joins})


def is_summary(cell: str) -> bool:
    """Say whether a row's first cell announces a total, a mean or the like."""
    return bool(_SUMMARY.match(cell))


def _is_footer(line: str, first_line: str, separator: str) -> bool:
    cells, usual = split(line, separator), split(first_line, separator)
    numeric = [cell for cell, model in zip(cells, usual, strict=False) if looks_numeric(model)]
    texts = [cell for cell in numeric if not looks_numeric(cell) and tidy(cell) not in MISSING]
    summary = is_summary(cells[0]) and (bool(texts) or not usual[0] or usual[0][0].isdigit())
    return summary or (bool(texts) and not any(map(looks_numeric, numeric)))


def _columns(
    path: Path, rows: list[str], separator: str, width: int, layout: TableHeader, text: bool
) -> list[Column]:
    import pandas as pd

    body = "\n".join(rows)
    # Beside decimal commas "1.000" is a thousand, which pandas must not read as one.
    text = text or bool(re.search(r'"[+-]?[\d.]+,\d' if separator == "," else r"\d,\d", body))
    # From pandas 3.1 every float is read exactly, and the argument is on its way out.
    old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if old else {}
    with library_errors(path, "a table"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            io.BytesIO(body.encode(errors="replace")),
            sep=r"\s+" if separator == WHITESPACE else separator,
            names=range(width),
            index_col=False,
            dtype=object if text else None,
            keep_default_na=False,
            na_values=[] if text else ["", "NaN", "nan"],
            skipinitialspace=True,
            skip_blank_lines=False,
            **exact,
        )
    if len(frame) != len(rows):
        raise CortigraspError(
            f"A quoted cell in {path.name} runs over several lines. Close the quote, or remove the line "
            "break."
        )
    columns = []
    for k in range(width):
        column = Column(*name_and_unit(layout, k))
        if frame[k].dtype.kind in "iufb":
            column.values = frame[k].to_numpy(float)
        else:
            column.cells = ["" if cell != cell else str(cell).strip() for cell in frame[k].tolist()]
        columns.append(column)
    return columns


def _convert(path: Path, columns: list[Column], lines: NDArray, hints: LoadSettings, separator: str) -> None:
    """Give values to the text columns that hold numbers or dates."""
    if hints.decimal not in (None, "point", "comma"):
        raise CortigraspError(f"data.decimal is {hints.decimal!r}. Use point or comma.")
    spelled = {k: [tidy(cell) for cell in c.cells] for k, c in enumerate(columns) if c.values is None}
    marks = {k: decimal_marks(cells) for k, cells in spelled.items()}
    in_table = set().union(*marks.values())
    if any(c.values is not None and (np.nan_to_num(c.values, posinf=0, neginf=0) % 1).any() for c in columns):
        in_table.add(".")
    for k, cells in spelled.items():
        column = columns[k]
        proven = marks[k] or ({"," if hints.decimal == "comma" else "."} if hints.decimal else in_table)
        mark = min(proven) if len(proven) == 1 else "."
        values = parse_numbers(cells, mark)
        unread = [row for row in np.flatnonzero(np.isnan(values)) if cells[row] not in MISSING]
        where = f"column {column.name or k + 1!r} of {path.name}"
        if len(unread) > 9 * np.isfinite(values).sum() and len(marks[k]) < 2:
            column.values = parse_dates(["" if tidy(cell) in MISSING else cell for cell in column.cells])
            column.is_date = column.values is not None
            continue
        column.values = values
        unsure = [row for row, cell in enumerate(cells) if "," in cell] if len(proven) != 1 else []
        if unread:
            column.fault = (
                f"Line {lines[unread[0]]} has {column.cells[unread[0]][:40]!r} in {where}, which is no "
                "number like the others. Correct the cell, or leave it empty."
            )
        elif unsure:
            column.fault = (
                f"Line {lines[unsure[0]]} has {column.cells[unsure[0]]!r} in {where}, where the comma may "
                "mark decimals or thousands. Set data.decimal=comma or data.decimal=point."
            )
