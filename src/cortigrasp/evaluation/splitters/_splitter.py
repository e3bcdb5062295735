"""The interface of a splitter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cortigrasp._typing import Indices
from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError


@dataclass(frozen=True)
class Unit:
    """A block of samples or a trial: the smallest thing that is held out.

    Only trials have a `label`. `is_test` marks the units of a fixed test set.
    """

    origin: Origin = field(default_factory=Origin)
    label: str | None = None
    is_test: bool = False


@dataclass(frozen=True)
class Partition:
    """One fold, as indices of units. `validation` is empty where nothing is chosen on held-out data."""

    name: str
    train: list[int]
    validation: list[int]
    test: list[int]


@dataclass(frozen=True)
class Splitter:
    """Decides which units train, validate and test in each fold. A subclass gives `split`.

    `holds_out` is "file", "session" or "subject" for a splitter that tests on whole groups of that kind, and
    names each fold after its group. It is None for one that divides the pooled data into `n_folds`.
    """

    n_folds: int = 5
    seed: int = 0
    holds_out: ClassVar[str | None] = None

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        """Return the folds for units in the order of their recording. No unit has two roles in one fold."""
        raise NotImplementedError

    def checked_split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        """As `split`, but refuse folds that could not be fitted, or whose scores would not be honest."""
        partitions, tested = self.split(units, validate), set[int]()
        name = f"{type(self).__name__}, given {len(units)} blocks or trials,"
        if not partitions:
            raise CortigraspError(f"{name} makes no fold. Raise cv.folds, or use another cv.by.")
        for fold in partitions:
            roles = [*fold.train, *fold.validation, *fold.test]
            faults = {
                "gives one of them two roles": len(set(roles)) < len(roles),
                "names one that there is not": not all(0 <= index < len(units) for index in roles),
                "leaves none to train or to test on": not (len(fold.train) and len(fold.test)),
                "leaves none to validate on": validate and not len(fold.validation),
                "tests some more than once": not tested.isdisjoint(fold.test),
            }
            for fault in filter(faults.get, faults):
                raise CortigraspError(f"{name} {fault} in fold {fold.name}. Mend it, or use another cv.by.")
            tested.update(fold.test)
        return partitions


def rotate_folds(fold_of: Indices, validate: bool) -> list[Partition]:
    """Let each fold test in turn, and the next one validate. `fold_of` gives each unit's, from 0."""
    n_folds = int(fold_of.max()) + 1
    if validate and n_folds < 3:
        raise CortigraspError(
            f"{n_folds} folds leave none to validate on. Use at least 3 folds, or give a single alpha."
        )
    partitions = []
    for fold in range(n_folds):
        tests = fold_of == fold
        validates = (fold_of == (fold + 1) % n_folds) & validate
        roles = (np.flatnonzero(mask).tolist() for mask in (~tests & ~validates, validates, tests))
        partitions.append(Partition(str(fold + 1), *roles))
    return partitions


def fold_numbers(partitions: Sequence[Partition], n_units: int) -> Indices:
    """Return the fold that tests each unit, from 0, and -1 for a unit that none tests."""
    numbers = np.full(n_units, -1)
    for number, partition in enumerate(partitions):
        numbers[partition.test] = number
    return numbers
