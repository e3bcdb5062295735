"""From a table's bytes to lines and a separator, whatever program saved it."""

import codecs
import csv
import gzip
import io
import re
import warnings
from collections import Counter
from pathlib import Path

from cortigrasp.errors import CortigraspError, listing, notice, require
from cortigrasp.io._contents import Hints
from cortigrasp.io._limits import check_fits, damaged, library_errors
from cortigrasp.io.tables._numbers import looks_numeric

WHITESPACE = " "
SAMPLE_LINES = 300
# Text, its lines and the parsed table are all in memory at once.
_MEMORY_A_BYTE = 8
_STRAY_BYTES = {0xDC00 + k: bytes([k]).decode("cp1252", errors="replace") for k in range(128, 256)}
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){1,500}+"(?![^,;\t\n])')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path, hints: Hints) -> tuple[list[str], str]:
    """Return a text file's or a worksheet's lines, and what separates their cells."""
    check_fits(_MEMORY_A_BYTE * path.stat().st_size, f"Reading {path.name}")
    stored = path.read_bytes()
    if stored.startswith(b"PK\x03\x04"):
        return _sheet_lines(path, stored, hints), "\t"
    if stored.startswith(b"\x1f\x8b"):
        stored = _unzip(path, stored)
    text = _decode(path, stored, hints.encoding).replace("\ufeff", "").rstrip("\x1a\0")
    if re.search(r"[\x00-\x08]", text):
        raise CortigraspError(
            f"{path.name} is not a text table: it holds binary data. Save it as CSV or .xlsx."
        )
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


def _decode(path: Path, stored: bytes, encoding: str | None) -> str:
    wide = next((name for mark, name in _MARKS if stored.startswith(mark)), None)
    start = stored[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if not wide and high_bytes.count(0) > 0.6 * len(high_bytes) > 0:
            wide = name
    try:
        return stored.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise damaged(path, f"it is not whole {wide} text") from error
    if encoding:
        try:
            return stored.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise CortigraspError(
                f"{path.name} cannot be read with data.encoding={encoding} ({error}). Name its code page, "
                "such as cp1252, or save it as UTF-8."
            ) from error
    # Byte by byte, since a file that was edited on two systems mixes both.
    text = stored.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    word = re.search(r"\w{0,20}[^\0-\x7fµ°]\w{0,20}", text)
    if word and not re.search(r"[\x00-\x08]", text):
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


def _sheet_lines(path: Path, stored: bytes, hints: Hints) -> list[str]:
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
