"""Write a table that a spreadsheet can open safely."""

import csv
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import numpy as np
import orjson
from numpy.typing import ArrayLike

_ROWS_A_BLOCK = 10_000


def write_csv(path: str | Path, columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns as UTF-8. Array keep every digit; NaN and None are empty cells."""
    # As objects, so that NumPy does not turn the numbers of a mixed list into text.
    arrays = [np.asarray(c, dtype=object if isinstance(c, list | tuple) else None) for c in columns.values()]
    if len({array.shape for array in arrays}) > 1 or any(array.ndim != 1 for array in arrays):
        raise ValueError(f"Columns must be vectors of one length, not {[array.shape for array in arrays]}.")
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_cell(str(name)) for name in columns)
        for start in range(0, len(arrays[0]) if arrays else 0, _ROWS_A_BLOCK):
            block = [array[start : start + _ROWS_A_BLOCK] for array in arrays]
            if len(block) > 1 and all(map(_is_plain, block)):
                alike = [_digits(list(columns)) for _, columns in groupby(block, lambda array: array.dtype)]
                file.write("\r\n".join(map(",".join, zip(*alike, strict=True))) + "\r\n")
            else:
                writer.writerows(zip(*(map(_cell, values.tolist()) for values in block), strict=True))


def _is_plain(values: np.ndarray) -> bool:
    """Numbers need no quoting, and looking for the need is most of the writer's time."""
    return values.dtype in (np.float64, np.int64) and not np.isinf(values).any()


def _digits(columns: list[np.ndarray]) -> list[str]:
    """Return each row's cells, with the same digits as Python's, ten times sooner. NaN comes as null."""
    rows = np.ascontiguousarray(np.stack(columns, axis=1))
    text = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    if np.isnan(rows).any():
        text = text.replace("null", "")
    return text[2:-2].split("],[")


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A leading apostrophe is how spreadsheets mark text.
        starts_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if starts_formula else value
    return None if value != value else value
