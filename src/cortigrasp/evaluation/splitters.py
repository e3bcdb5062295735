"""Splitters, which say what is held out: parts of the pooled data, whole groups, or a fixed test set."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from typing import ClassVar

import numpy as np
from sklearn.model_selection import StratifiedKFold

from cortigrasp._typing import Indices
from cortigrasp.data.dataset import Dataset, Origin
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.registry import Registry

_LEAST_DEALT = 10  # trials; the five folds inside the training data need two each
LEVELS = ("subject", "session", "file")  # from the widest group to the narrowest
_VALIDATION_SHARE = 0.2
_CHOSEN_BY_THE_TASK = ("stratified", "dealt", "test")


@dataclass(frozen=True)
class Unit:
    """A block of samples or a trial: the smallest thing that is held out.

    Only trials have a `label`. `is_test` marks the units of a fixed test set. `span` numbers the signal
    that a trial was cut from, and gives its first and its last sample there, so that overlaps show.
    """

    origin: Origin = field(default_factory=Origin)
    label: str | None = None
    is_test: bool = False
    span: tuple[int, int, int] | None = None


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
        partitions, tested = self._split_apart(units, validate), set[int]()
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

    def _split_apart(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        """Keep units that overlap in one fold. Where that cannot be, the training side gives way."""
        pairs = overlapping_pairs(units)
        if not len(pairs):
            return self.split(units, validate)
        if self.holds_out:
            partitions = self.split(units, validate)
        else:
            group_of = overlap_groups(units, self.n_folds)
            firsts = np.unique(group_of, return_index=True)[1]
            is_pure = all(
                unit.label == units[firsts[group]].label for unit, group in zip(units, group_of, strict=True)
            )
            leaders = [replace(units[first], label=units[first].label if is_pure else "") for first in firsts]
            partitions = [
                Partition(
                    fold.name,
                    *(
                        np.flatnonzero(np.isin(group_of, own)).tolist()
                        for own in (fold.train, fold.validation, fold.test)
                    ),
                )
                for fold in self.split(leaders, validate)
            ]
        return [without_overlap(fold, pairs) for fold in partitions]


def overlapping_pairs(units: Sequence[Unit]) -> Indices:
    """Return (pairs, 2): the units that share samples."""
    spans = sorted((unit.span, index) for index, unit in enumerate(units) if unit.span and not unit.is_test)
    pairs = []
    for place, ((signal, _, last), index) in enumerate(spans):
        later = takewhile(lambda other: other[0][:2] <= (signal, last), islice(spans, place + 1, None))  # noqa: B023
        pairs += [(index, other) for _, other in later]
    return np.array(pairs, np.int64).reshape(-1, 2)


def overlap_groups(units: Sequence[Unit], n_folds: int) -> Indices:
    """Number the units, alike where they overlap. A chain of overlaps is cut into two pieces a fold."""
    most = max(len(units) // (2 * n_folds), 2)
    leader, size, reached = np.arange(len(units)), 0, (-1, 0)
    spans = sorted((unit.span, index) for index, unit in enumerate(units) if unit.span and not unit.is_test)
    for place, ((signal, first, last), index) in enumerate(spans):
        joins = place > 0 and signal == reached[0] and first <= reached[1]
        size = size + 1 if joins and size < most else 1
        leader[index] = leader[spans[place - 1][1]] if size > 1 else index
        reached = signal, max(last, reached[1]) if joins else last
    return np.unique(leader, return_inverse=True)[1]


def without_overlap(fold: Partition, pairs: Indices) -> Partition:
    """Train and validate on nothing that shares samples with what is tested."""
    touched = set(pairs[np.isin(pairs, fold.test).any(axis=1)].ravel().tolist())
    train, validation = (
        [unit for unit in own if unit not in touched] for own in (fold.train, fold.validation)
    )
    return replace(fold, train=train, validation=validation)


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


class ContiguousBlocks(Splitter):
    """Each fold tests on a run of consecutive units, so that slow signals cannot leak into it."""

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        if len(units) < self.n_folds:
            raise CortigraspError(
                f"There are {len(units)} blocks or trials for {self.n_folds} folds. Lower cv.folds."
            )
        sizes = [len(run) for run in np.array_split(np.arange(len(units)), self.n_folds)]
        return rotate_folds(np.repeat(np.arange(self.n_folds), sizes), validate)


class StratifiedTrials(Splitter):
    """Each fold tests on a random share of every class, as scikit-learn's `StratifiedKFold` draws it."""

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        labels = [str(unit.label) for unit in units]
        counts = Counter(labels)
        fewest = min(counts.values())
        if fewest < self.n_folds:
            scarce = [f"{label} has {n}" for label, n in sorted(counts.items()) if n < self.n_folds]
            remedy = f"Use at most {fewest} folds, or leave" if fewest > 1 else "Leave"
            raise CortigraspError(
                f"{self.n_folds} folds need at least {self.n_folds} trials of each class, but "
                f"{listing(scarce)}. {remedy} such a class out."
            )
        fold_of = np.empty(len(units), np.int64)
        drawn = StratifiedKFold(self.n_folds, shuffle=True, random_state=self.seed % 2**32)
        for fold, (_, test) in enumerate(drawn.split(labels, labels)):
            fold_of[test] = fold
        return rotate_folds(fold_of, validate)


class DealtTrials(Splitter):
    """Each label's trials are dealt to the folds in turn, in random order. A label may be rare."""

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        least = max(2 * self.n_folds, _LEAST_DEALT)
        if len(units) < least:
            raise CortigraspError(
                f"There are {len(units)} usable trials, and {self.n_folds} folds need {least}. Give more, or "
                "lower cv.folds."
            )
        labels = np.array([str(unit.label) for unit in units])
        shuffled = np.random.default_rng(self.seed).permutation(len(units))
        by_label = shuffled[np.argsort(labels[shuffled], kind="stable")]
        return rotate_folds(np.argsort(by_label) % self.n_folds, validate)


def group_names(origins: Sequence[Origin], level: str) -> list[str | None]:
    """Name each origin's file, session or subject, or give None where that is not known.

    A session belongs to its subject, so with several subjects it is called "subject/session".
    """
    if level != "session" or len({origin.subject for origin in origins}) == 1:
        return [getattr(origin, level) for origin in origins]
    return [None if origin.session is None else f"{origin.subject}/{origin.session}" for origin in origins]


def groups_of(units: Sequence[Unit], level: str, among: Sequence[int]) -> dict[str, list[int]]:
    """Sort the units `among` into their groups, in the order of recording; empty if a group is unknown."""
    groups: dict[str, list[int]] = {}
    for index, name in zip(among, group_names([units[index].origin for index in among], level), strict=True):
        if name is None:
            return {}
        groups.setdefault(name, []).append(index)
    return groups


def inner_groups(units: Sequence[Unit], level: str | None, among: Sequence[int]) -> list[list[int]]:
    """Return the groups to validate on, inside the training units `among`, for a test on whole groups.

    They are of the test's own `level` if there are two or more, else of the next narrower level that has two.
    The list is empty if no level has, or if `level` is None: the caller then divides the pooled units.
    """
    for narrower in LEVELS[LEVELS.index(level) :] if level else ():
        groups = groups_of(units, narrower, among)
        if len(groups) > 1:
            return list(groups.values())
    return []


def _partition(
    name: str, units: Sequence[Unit], others: list[int], test: list[int], level: str | None
) -> Partition:
    """Validate on the group that follows the test's, or with no groups, on the last fifth."""
    groups = inner_groups(units, level, others)
    if groups:
        validation = next((group for group in groups if group[0] > test[0]), groups[0])
    elif len(others) > 1:
        validation = others[-max(round(_VALIDATION_SHARE * len(others)), 1) :]
    else:
        raise CortigraspError(
            f"Holding out {name} leaves too little to train and validate on. Give more recordings, or a "
            "single alpha."
        )
    return Partition(name, sorted(set(others) - set(validation)), validation, test)


class ByGroup(Splitter):
    """Each file, session or subject is tested once, by a fit on all the others. `n_folds` plays no part."""

    holds_out: ClassVar[str]

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        level = self.holds_out
        groups = groups_of(units, level, range(len(units)))
        if not groups:
            marker = {"session": "ses-", "subject": "sub-"}.get(level)
            raise CortigraspError(
                f"cv.by={level} needs the {level} of every recording. Give one label a file with "
                f"data.{level}s=[...], or put {marker}LABEL in the paths. cv.by=file needs neither."
            )
        if len(groups) < 2:
            raise CortigraspError(
                f"cv.by={level} needs two {level}s or more, but all usable data come from "
                f"{next(iter(groups))!r}. Add another {level} to data.path, or use cv.by=block."
            )
        partitions = []
        for name, test in groups.items():
            others = sorted(set(range(len(units))) - set(test))
            if validate:
                partitions.append(_partition(name, units, others, test, level))
            else:
                partitions.append(Partition(name, others, [], test))
        return partitions


class ByFile(ByGroup):
    """Each file is tested once, by a fit on the other files."""

    holds_out = "file"


class BySession(ByGroup):
    """Each session is tested once, by a fit on the other sessions, those of other subjects too."""

    holds_out = "session"


class BySubject(ByGroup):
    """Each subject is tested once, by a fit on the other subjects."""

    holds_out = "subject"


class FixedTestSet(Splitter):
    """Each file of the units marked `is_test` is a fold. All folds train and validate on the same others."""

    holds_out = "file"

    def split(self, units: Sequence[Unit], validate: bool) -> list[Partition]:
        tested = [index for index, unit in enumerate(units) if unit.is_test]
        train = [index for index, unit in enumerate(units) if not unit.is_test]
        if not tested or not train:
            raise CortigraspError("A fixed test set needs usable data in both data.path and test.path.")
        validation: list[int] = []
        if validate:
            inside = _partition("the test set", units, train, [len(units)], "subject")
            train, validation = inside.train, inside.validation
        files = groups_of(units, "file", tested)
        return [Partition(name, train, validation, test) for name, test in files.items()]


SPLITTERS = Registry(
    "splitters",
    {
        "block": ContiguousBlocks,
        "stratified": StratifiedTrials,
        "dealt": DealtTrials,
        "file": ByFile,
        "session": BySession,
        "subject": BySubject,
        "test": FixedTestSet,
    },
)


def splitter_choices() -> list[str]:
    """Return the values that `cv.by` may have."""
    return [name for name in SPLITTERS if name not in _CHOSEN_BY_THE_TASK]


def make_splitter(by: str, n_folds: int, seed: int = 0, *, pooled: str = "block") -> Splitter:
    """Return the splitter for `cv.by`. `pooled` names the one that this task takes for `cv.by=block`."""
    choices = splitter_choices()
    if by not in choices:
        raise CortigraspError(f"cv.by has no {by!r}.{suggest(by, choices)} Choose from {listing(choices)}.")
    return SPLITTERS[pooled if by == "block" else by](n_folds, seed)


def held_out_level(by: str, dataset: Dataset) -> str:
    """Resolve `cv.by=auto`. Folds that mix people would not show how a decoder does on a new one."""
    if by != "auto":
        return by
    subjects = {segment.origin.subject for segment in dataset.segments}
    return "subject" if len(subjects) > 1 and None not in subjects else "block"
