"""The interface of a splitter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from cortigrasp.data import Origin


@dataclass(frozen=True)
class Unit:
    """A block of samples or a trial: the smallest thing that is held out. Only trials have a `label`."""

    origin: Origin
    label: str | None = None


@dataclass(frozen=True)
class Partition:
    """One fold, as indices of units. `validation` is empty where nothing is chosen on held-out data."""

    name: str
    train: list[int]
    validation: list[int]
    test: list[int]


class Splitter(Protocol):
    """Decides which units train, validate and test in each fold."""

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        """Return the folds for units in the order of their recording. No unit has two roles in one fold."""
        ...
