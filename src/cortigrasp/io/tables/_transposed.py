"""Tables that have one row for each channel, as EEGLAB and numpy.savetxt write them."""

from pathlib import Path

import numpy as np

from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._channels import BRAIN_TYPES, guess_type
from cortigrasp.io._contents import Hints
from cortigrasp.io._limits import MAX_CHANNELS
from cortigrasp.io.tables._columns import is_summary
from cortigrasp.io.tables._layout import is_comment
from cortigrasp.io.tables._numbers import is_missing, looks_numeric
from cortigrasp.io.tables._text import split

# With fewer values in a row, a table may just as well be a short one with many channels.
_LEAST_SAMPLES_IN_A_ROW = 50


def with_samples_in_rows(path: Path, lines: list[str], separator: str, hints: Hints) -> tuple[list[str], str]:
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
