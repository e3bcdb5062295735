"""Numbers and dates as people and spreadsheets spell them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cortigrasp._typing import Array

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
