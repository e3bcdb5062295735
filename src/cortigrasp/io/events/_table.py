"""Events as rows with an onset, and with columns that may hold other onsets or labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError
from cortigrasp.io.events._labels import Labels, label_of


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
