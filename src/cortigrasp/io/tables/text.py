"""From a table's bytes to its cells, with numbers and dates as people and spreadsheets spell them."""

from __future__ import annotations

import csv
import gzip
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, listing, notice, require
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.limits import check_fits, library_errors
from cortigrasp.io.text import decode_text

if TYPE_CHECKING:
    import pandas as pd

MISSING = frozenset(
    {
        "",
        "nan",
        "-nan",
        "-nan(ind)",
        "na",
        "n/a",
        "n.a.",
        "null",
        "none",
        "-",
        "--",
        "–",
        "—",
        ".",
        "?",
        "<na>",
    }
    | {"missing", "nat", "\\n"}
)
SHEET_ERROR = re.compile(r"#(n/a|nv|[a-z/0]{3,6}[!?])(?!\w)")
_TYPED = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_WORDS = {"true": "1", "false": "0"}
_SPACES = " '’\u00a0\u202f\u2009"
_EXPONENT = r"(?:e[+-]?\d+)?"
_SPELLED = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        r"|[+-]?inf(?:inity)?",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_UNGROUP = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,2}):(\d{2}(?:[.,]\d+)?)")
_HAS_CLOCK = re.compile(r"\d:\d\d")
WHITESPACE = " "
SAMPLE_LINES = 300
# Text, its lines and the parsed table are all in memory at once.
_MEMORY_A_BYTE = 8
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\0-\x7fµ°]\w{0,20}")
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){1,500}+"(?![^,;\t\n])')


def tidy(cell: str) -> str:
    cell = cell.strip().lower().translate(_TYPED).removeprefix("'")
    if cell.startswith('="'):
        cell = cell[2:].rstrip('"')
    return "" if SHEET_ERROR.fullmatch(cell) else _WORDS.get(cell, cell)


def without_text_mark(cell: str) -> str:
    """The apostrophe that keeps a cell from being a formula is no part of it."""
    return re.sub(r"^'(?=[=+\-@])", "", cell)


def looks_numeric(cell: str) -> bool:
    cell = tidy(cell)
    return bool(_SPELLED["."].fullmatch(cell) or _SPELLED[","].fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    return bool(_HAS_CLOCK.search(cell)) and cell[:1].isdigit()


def is_missing(cell: str) -> bool:
    return tidy(cell) in MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves. "1,234" and "1.234" prove neither."""
    marks = set()
    for cell in cells:
        fits = [mark for mark, pattern in _SPELLED.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def parse_numbers(cells: Iterable[str], mark: str) -> Array:
    """Return the values of tidy cells, NaN for what is no number with this decimal mark."""
    fits, table = _SPELLED[mark].fullmatch, _UNGROUP[mark]
    return np.array([float(cell.translate(table)) if fits(cell) else np.nan for cell in cells])


def parse_dates(cells: list[str]) -> Array | None:
    """Return seconds since 1970, or since midnight for a bare clock time; None if these are no times."""
    import pandas as pd

    filled = [cell for cell in cells if cell]
    if not filled or not all(map(looks_like_date, filled[:20])):
        return None
    if _CLOCK.fullmatch(filled[0]):
        return _clock_seconds(cells)
    texts = pd.Series(cells, dtype=object).str.replace(r"(:\d\d:\d\d)[,:](\d)", r"\1.\2", regex=True)
    if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+ ?(Z|[+-][\d:]+)?$", filled[0]):
        return _seconds(texts, format="ISO8601")
    # Day or month first: a recording's stamps lie close together in the right reading only.
    readings = [_seconds(texts, format="mixed", dayfirst=first) for first in (False, True)]
    usable = [seconds for seconds in readings if np.isfinite(seconds).any()]
    return min(usable, key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds), default=None)


def _seconds(texts: pd.Series, **reading: object) -> Array:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(texts, errors="coerce", utc=True, **reading)
    return (dates.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(
        1, "s"
    )


def _clock_seconds(cells: list[str]) -> Array:
    found = [_CLOCK.fullmatch(cell) for cell in cells]
    seconds = np.array(
        [
            int(m[1] or 0) * 3600 + int(m[2]) * 60 + float(m[3].replace(",", ".")) if m else np.nan
            for m in found
        ]
    )
    # The clock starts again at midnight, and Excel's minutes and seconds at the hour.
    period = 86_400 if any(m and m[1] for m in found) else 3600
    known = np.isfinite(seconds)
    wraps = np.diff(seconds[known], prepend=seconds[known][0]) < -0.9 * period
    seconds[known] += period * np.cumsum(wraps)
    return seconds


def read_lines(path: Path, hints: LoadSettings) -> tuple[list[str], str]:
    """Return a text file's or a worksheet's lines, and what separates their cells."""
    check_fits(_MEMORY_A_BYTE * path.stat().st_size, f"Reading {path.name}")
    stored = path.read_bytes()
    if stored.startswith(b"PK\x03\x04"):
        return _sheet_lines(path, stored, hints), "\t"
    if stored.startswith(b"\x1f\x8b"):
        stored = _unzip(path, stored)
    text = _table_text(path, stored, hints.encoding).replace("\ufeff", "").rstrip("\x1a\0")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if any(line.count('"') % 2 for line in lines):  # a line break within a cell
        lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text).split("\n")
    declared = re.fullmatch(r'"?sep=([^"\w])"?\W*', lines[0])
    if declared:
        return ["", *lines[1:]], declared[1]
    return lines, _separator(lines)


def split(line: str, separator: str) -> list[str]:
    """Return one line's cells, without quotes and padding."""
    if separator == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell beyond the module's size limit
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _unzip(path: Path, stored: bytes) -> bytes:
    parts = []
    with library_errors(path, "gzip"), gzip.open(io.BytesIO(stored)) as file:
        for part in iter(lambda: file.read(2**26), b""):
            parts.append(part)
            check_fits(_MEMORY_A_BYTE * sum(map(len, parts)), f"Reading {path.name}")
    return b"".join(parts)


def _table_text(path: Path, stored: bytes, code_page: str | None) -> str:
    try:
        text, encoding = decode_text(stored, code_page)
    except ValueError as error:
        raise CortigraspError(
            f"data.encoding={code_page} is no code page that is known. Name one such as cp1252, or save "
            f"{path.name} as UTF-8."
        ) from error
    if binary := re.search(r"[\x00-\x08]", text.rstrip("\0")):
        line = len(text[: binary.end()].splitlines())
        raise CortigraspError(
            f"{path.name} holds binary data, first on line {line}. Delete what does not belong there, or if "
            "it is not a text table, save it as CSV or .xlsx."
        )
    if code_page and "\ufffd" in text:
        raise CortigraspError(
            f"{path.name} cannot be read with data.encoding={code_page}. Name its code page, such as cp1252, "
            "or save it as UTF-8."
        )
    word = (
        code_page is None and encoding == "Windows-1252" and not text.isascii() and _FOREIGN_WORD.search(text)
    )
    if word:
        notice(
            f"{path.name} is not UTF-8, and is read as Windows-1252, which gives {word[0]!r}. "
            "If that is wrong, set data.encoding."
        )
    return text


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives rows of one width, with the most numbers."""
    sample = [line for line in lines[:SAMPLE_LINES] if line.strip() and not line.startswith(("#", "%"))]
    sample = sample[-40:] if len(sample) > 100 else sample
    best, best_score = ",", 0.0
    for separator in ("\t", ";", ",", "|", WHITESPACE):
        rows = [split(line[:20_000], separator) for line in sample]
        wide = [row for row in rows if len(row) > 1]
        if not wide or len(wide) < 0.3 * len(rows):
            continue
        width, count = Counter(map(len, wide)).most_common(1)[0]
        cells = [cell for row in wide if len(row) == width for cell in row if cell]
        # A comma within a cell is no evidence against a rarer separator, and a space is weak evidence.
        score = count / len(rows) + sum(map(looks_numeric, cells)) / max(len(cells), 1)
        score += {"\t": 0.3, ";": 0.3, "|": 0.3, ",": 0.0, WHITESPACE: -0.2}[separator]
        if score > best_score:
            best, best_score = separator, score
    return ";" if best == "," and _is_one_column(lines) else best


def _is_one_column(lines: list[str]) -> bool:
    """Say whether the only commas are decimal ones."""
    sample = [line.strip() for line in lines[:SAMPLE_LINES] if line.strip()]
    numbers = [bool(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line)) for line in sample]
    if True not in numbers:
        return False
    first = numbers.index(True)
    if not first:  # with no name, only "0,05" and "-0,5" cannot be two whole numbers
        return all(numbers) and any(re.search(r",0\d|^-0,", line) for line in sample)
    return "," not in sample[first - 1] and sum(numbers[first:]) > 0.9 * len(numbers[first:])


def _sheet_lines(path: Path, stored: bytes, hints: LoadSettings) -> list[str]:
    openpyxl = require("openpyxl", "formats", "Reading an Excel workbook")
    with library_errors(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(stored), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            sheets[sheet.title] = [_sheet_line(row) for row in sheet.iter_rows(values_only=True)]
    filled = {name: lines for name, lines in sheets.items() if any(line.strip() for line in lines)}
    if hints.sheet is not None:
        if hints.sheet not in sheets:
            raise CortigraspError(
                f"{path.name} has no sheet {hints.sheet!r}. Set {hints.key('sheet')} to one of "
                f"{listing(sheets)}."
            )
        return sheets[hints.sheet]
    name = max(filled, key=lambda title: len(filled[title]), default="")
    if len(filled) > 1:
        notice(
            f"Of the sheets {listing(filled)} in {path.name}, the longest is read: {name!r}. "
            f"Set {hints.key('sheet')} for another."
        )
    return filled.get(name, [""])


def _sheet_line(row: tuple[object, ...]) -> str:
    cells = ("" if cell is None else " ".join(str(cell).split()) for cell in row)
    return "\t".join('"' + cell.replace('"', '""') + '"' if '"' in cell else cell for cell in cells)
