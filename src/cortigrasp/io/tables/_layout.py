"""Find a table's names, units and first row of data among titles, comments and blank lines."""

import re
from dataclasses import dataclass

from cortigrasp.io._channels import split_unit, volts_per
from cortigrasp.io.alignment._stamps import seconds_per
from cortigrasp.io.tables._numbers import (
    SHEET_ERROR,
    is_missing,
    looks_like_date,
    looks_numeric,
    without_text_mark,
)
from cortigrasp.io.tables._text import SAMPLE_LINES, split

_UNIT = re.compile(
    r"[mkµμu]?(n|nm|n\.m|m|g|pa|hz|a|w|j|l|t|ohm)|cm|deg(rees?|c)?|°c?|rad|%|%mvc|db|a\.?u\.?|counts?|px|bpm|"
    r"newtons?|samples?|lbf?|kgf|mmhg|units?|\S{1,5}[/^²]\S{0,8}",
    re.IGNORECASE,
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
