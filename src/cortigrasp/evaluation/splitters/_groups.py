"""Splitters that hold out whole files, sessions or subjects."""

from collections.abc import Sequence
from typing import ClassVar

from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.splitters._splitter import Partition, Splitter, Unit

LEVELS = ("subject", "session", "file")  # from the widest group to the narrowest
_VALIDATION_SHARE = 0.2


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
