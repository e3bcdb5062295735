"""Events as rows with an onset, and with columns that may hold other onsets or labels.

Labels as text, whatever they were stored as. None stands for one that is not known.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError

Labels = list[str | None]
_LABELS = (
    *("trial_?type", "labels?", "class", "condition", "grasp(_?type)?", "object", "event(_?type|_?name)?"),
    *("description", "annotation", "type", "name", "marker", "value", "code", "event_?(id|code)"),
)
LABEL_NAMES = [re.compile(pattern) for pattern in _LABELS]


def label_of(item: Any) -> str | None:
    """Return a text or a single number as a label, and None for NaN, a blank or anything else."""
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    if isinstance(item, str):
        text = unicodedata.normalize("NFC", item.strip().strip('"'))
        return None if text.lower() in ("", "n/a", "nan") else text
    if isinstance(item, list | dict):
        return None
    number = np.asarray(item)
    if number.size != 1 or number.dtype.kind not in "biuf" or not np.isfinite(number).all():
        return None
    return f"{float(number.item()) + 0.0:.10g}"


def is_single(item: Any) -> bool:
    """Say whether an item of a list is at most one value, and so stands for an event and not for a run."""
    return not isinstance(item, list) and np.size(item) <= 1


def labels_in(value: Any) -> Labels | None:
    """Return the labels in a vector, a list, a list of runs or a one-hot matrix; None for another shape."""
    if isinstance(value, list):
        if all(map(is_single, value)):
            return [label_of(item) for item in value]
        runs = [labels_in(run) for run in value]
        return None if None in runs else [label for run in runs for label in run or []]
    if value is None:
        return []
    array = np.squeeze(value)
    if array.ndim <= 1:
        return [label_of(item) for item in np.ravel(array).tolist()]
    return _one_hot(array) if array.ndim == 2 else None


def _one_hot(matrix: np.ndarray) -> Labels | None:
    rows = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    if not np.isin(rows, (0, 1)).all() or (rows.sum(axis=1) > 1).any():
        return None
    return [str(row.argmax() + 1) if row.any() else None for row in rows]


def with_class_names(labels: Labels, names: Sequence[str]) -> Labels:
    """Replace the codes 1, 2, 3 ... by the names of their classes, or -1 and 1 by the names of two."""
    codes = set(labels) - {None}
    by_code = {str(k + 1): name for k, name in enumerate(names)}
    if len(names) == 2 and "-1" in codes and codes <= {"-1", "0", "1"}:
        by_code = {"-1": names[0], "0": "0", "1": names[1]}
    if not codes <= set(by_code):
        return labels
    return [None if label is None else by_code[label] for label in labels]


def distinct_labels(labels: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(sorted({label for label in labels if label is not None}))


def better_columns(labels: Labels, columns: Mapping[str, Labels]) -> list[str]:
    """Return the columns that could hold classes, if the labels that were taken cannot."""

    def could_be_classes(values: Labels) -> bool:
        return 2 <= len(distinct_labels(values)) <= len(values) / 2

    if could_be_classes(labels):
        return []
    return [name for name, values in columns.items() if could_be_classes(values)]


@dataclass(frozen=True)
class EventColumn:
    """One value for each row, as labels and, where they are numbers, as seconds or samples."""

    labels: Labels
    times: Array | None = None
    in_samples: bool = False

    @classmethod
    def of(cls, values: Sequence[Any]) -> "EventColumn":
        labels = [label_of(value) for value in values]
        if any(isinstance(value, str | bytes) for value in values):
            return cls(labels)
        numbers = [
            np.nan if label is None else np.asarray(v).item() for v, label in zip(values, labels, strict=True)
        ]
        return cls(labels, np.array(numbers, dtype=float))


@dataclass(frozen=True)
class EventTable:
    """Events in their stored order. An onset that is not known is NaN.

    `name` is what a setting calls the table: a stream, a column or a variable. Times are in seconds, unless
    `in_samples`, which count from 0; `stated` is false where seconds are only assumed. `uncropped` says that
    they count from the start of the recording before MNE cropped it, and `began` is the date of their zero
    in seconds since 1970. `is_trigger` lets the table stand in where a file has no other events.
    `onset_remark` is told to the user unless a setting chose the onsets.
    """

    name: str
    events: list[Event]
    columns: dict[str, EventColumn] = field(default_factory=dict)
    onset_column: str = ""
    onset_remark: str = ""
    in_samples: bool = False
    stated: bool = True
    uncropped: bool = False
    began: float | None = None
    is_trigger: bool = False

    def column_named(self, word: str) -> str | None:
        return find_name(self.columns, word.removeprefix(f"{self.name}."))

    def starting_at(self, name: str) -> "EventTable":
        """Take the onsets from another column. An event that has not ended by then keeps its end."""
        column = self.columns[name]
        if name == self.onset_column:
            return self
        if column.times is None:
            raise CortigraspError(
                f"Column {name!r} of {self.name} holds no times. If it holds the classes, name it in "
                "data.trial_labels, and not in data.event_channels."
            )
        events = []
        for event, onset in zip(self.events, column.times.tolist(), strict=True):
            is_comparable = event.duration > 0 and column.in_samples == self.in_samples
            rest = event.onset + event.duration - onset if is_comparable else 0.0
            events.append(Event(onset, rest if rest > 0 else 0.0, event.label))
        return replace(self, events=events, onset_column=name, in_samples=column.in_samples)


def find_name(names: Iterable[str], word: str) -> str | None:
    """Return the name that is the word, or else the only one that is so but for its case and spacing."""
    names = list(names)
    if word in names:
        return word
    loose = [name for name in names if _loosely(name) == _loosely(word)]
    return loose[0] if len(loose) == 1 else None


def _loosely(name: str) -> list[str]:
    return name.casefold().replace("_", " ").split()
