"""Events from a column of words, or of words and codes, in a table with one row a sample."""

import re
from collections.abc import Sequence
from itertools import groupby

from cortigrasp.data._recording import Event
from cortigrasp.io._channels import guess_type
from cortigrasp.io.events._labels import label_of
from cortigrasp.io.events._table import EventTable

_CODE = r"-?\d+(?:\.0*)?"


def table_of_cells(name: str, cells: Sequence[str]) -> EventTable:
    """Make an event of each run of rows with the same cell. Blanks and zeros are the rest between them."""
    events, row = [], 0
    for cell, run in groupby(cells):
        length = sum(1 for _ in run)
        events += [Event(float(row), float(length), label) for label in _labels(name, cell)]
        row += length
    return EventTable(name, events, in_samples=True, is_trigger=guess_type(name) == "stim")


def _labels(name: str, cell: str) -> list[str]:
    """A code is labelled as in a trigger channel. Several on one sample are written 769:786, or so."""
    if re.fullmatch(rf"{_CODE}( ?[:;|] ?{_CODE})*", cell):
        codes = [int(float(code)) for code in re.findall(_CODE, cell)]
        return [f"{name}/{code}" for code in codes if code]
    word = label_of(" ".join(cell.split()))
    return [] if word is None else [word]
