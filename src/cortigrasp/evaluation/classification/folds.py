"""The folds of a classifier's trials, and what can be told of their classes with no signal at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array, Indices
from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.classification.design import (
    Codes,
    Design,
    groups_by_level,
    number_groups,
    read_design,
)
from cortigrasp.evaluation.splitters import (
    Partition,
    Splitter,
    Unit,
    fold_numbers,
    groups_of,
    inner_groups,
    overlap_groups,
    overlapping_pairs,
    without_overlap,
)
from cortigrasp.solvers.scores import accuracy, balanced_accuracy, confusion_matrices

_INNER_FOLDS = 3
_MOST_FITS_AS_ASKED, _FEW_FITS = 10, 4
_NEARLY_EQUAL = 0.75  # the smallest class over the largest
_SPANS = (1.0, 4.0, 16.0)  # trials over which a neighbour's vote fades
_SHARE_OF_FILE = 0.15  # the same, for trials at a like place in any file


@dataclass(frozen=True)
class TrialFolds:
    """Labelled trials, divided into folds.

    Parameters
    ----------
    units : sequence of Unit
        The trials in the order of their recording, each with its label and origin.
    splitter : Splitter
        Any splitter that tests no trial twice. If it divides the pooled trials and the labels come in long
        runs, it is given whole runs, so that a trial's neighbours do not give its class away.
    in_order : bool
        False if the trials were recorded in random order and sorted since.
    known_classes : sequence of str
        Those that a saved classifier can name, whether or not a trial has them.

    Examples
    --------
    >>> from cortigrasp.evaluation.splitters import make_splitter
    >>> units = [Unit(label=label) for label in np.repeat(["left", "right"] * 10, 5)]
    >>> folds = TrialFolds(units, make_splitter("block", 5, pooled="stratified"))
    >>> folds.design.follows, folds.holds_out_runs, folds.can_answer
    ('time', True, True)
    """

    units: Sequence[Unit]
    splitter: Splitter
    in_order: bool = True
    known_classes: Sequence[str] = ()

    def is_of(self, units: Sequence[Unit]) -> bool:
        """Say whether these units would get the same folds and design, which then need not be read again."""
        mine, theirs = ([replace(unit, span=None) for unit in own] for own in (self.units, units))
        return mine == theirs and np.array_equal(overlapping_pairs(self.units), overlapping_pairs(units))

    @cached_property
    def classes(self) -> NDArray[np.str_]:
        return np.unique([*self.known_classes, *(str(unit.label) for unit in self.units)])

    @cached_property
    def codes(self) -> Codes:
        """Each trial's place in `classes`."""
        return np.searchsorted(self.classes, [str(unit.label) for unit in self.units])

    @cached_property
    def origins(self) -> list[Origin]:
        # A test file may have the name of a training file.
        return [unit.origin._replace(file=f"{unit.is_test}/{unit.origin.file}") for unit in self.units]

    @cached_property
    def holds_out_runs(self) -> bool:
        return self.splitter.holds_out is None and self._design_of_all.has_runs and self._fewest_runs > 1

    @cached_property
    def partitions(self) -> list[Partition]:
        if all(unit.is_test for unit in self.units):  # a saved classifier is scored as it is
            files = groups_of(self.units, "file", range(len(self.units)))
            return [Partition(name, [], [], test) for name, test in files.items()]
        return self._split_runs() if self.holds_out_runs else self.splitter.checked_split(self.units, False)

    @cached_property
    def fits(self) -> list[Partition]:
        """The partitions, with those that train on the same trials joined: each needs one fit."""
        joined: dict[tuple[int, ...], Partition] = {}
        for partition in self.partitions:
            first = joined.setdefault(tuple(partition.train), replace(partition, test=[]))
            first.test.extend(partition.test)
        return list(joined.values())

    @cached_property
    def few_fits(self) -> list[Partition]:
        """The `fits` of an analysis that only illustrates, which holds out several groups at once."""
        if len(self.fits) <= _MOST_FITS_AS_ASKED or self.splitter.holds_out is None:
            return self.fits
        joined = []
        for first in range(_FEW_FITS):
            fits = self.fits[first::_FEW_FITS]
            train = set.intersection(*(set(fit.train) for fit in fits))
            joined.append(Partition(str(first + 1), sorted(train), [], [k for fit in fits for k in fit.test]))
        return joined

    @cached_property
    def tested(self) -> Codes:
        """The trials that some fold tests, in order."""
        return np.flatnonzero(fold_numbers(self.partitions, len(self.units)) >= 0)

    @cached_property
    def fold_of_tested(self) -> Codes:
        return fold_numbers(self.partitions, len(self.units))[self.tested]

    @cached_property
    def has_fixed_test_set(self) -> bool:
        """Whether no tested trial is ever trained on, so that no prediction depends on a tested label."""
        return not any(np.isin(partition.train, self.tested).any() for partition in self.fits)

    @cached_property
    def design(self) -> Design:
        """Of the tested trials. Crops of one trial count as one."""
        if len(self.tested) == len(self.units):
            return self._design_of_all
        return self._read_design(self.tested)

    @cached_property
    def measure(self) -> str:
        """What is tested against chance. Exchanging runs makes the classes' sizes unequal."""
        counts = np.unique(self.codes[self.tested], return_counts=True)[1]
        is_unequal = counts.min() < _NEARLY_EQUAL * counts.max()
        return "balanced_accuracy" if is_unequal or self.design.has_runs else "accuracy"

    @cached_property
    def can_answer(self) -> bool:
        """Whether any accuracy could beat the shuffles that the design allows."""
        return self.design.can_answer(self._balanced_cells(self._first_crops(self.tested)))

    def shuffles(self, count: int, among: Indices | None = None) -> Codes:
        """Return labellings of all trials, (labellings, trials).

        Only the tested ones change their class, or those of them that `among` names.
        """
        trials, design = (self.tested, self.design) if among is None else (among, self._read_design(among))
        _, firsts, original = np.unique(self._original[trials], return_index=True, return_inverse=True)
        drawn = design.shuffles(self._balanced_cells(trials[firsts]), count, self.splitter.seed)
        shuffles = np.tile(self.codes, (len(drawn), 1))
        shuffles[:, trials] = drawn[:, original]
        return shuffles

    def confusions(self, labels: Codes, predictions: NDArray[np.integer]) -> Indices:
        """Count (..., folds, true class, predicted class) from the tested trials' (..., trials)."""
        by_fold = []
        for fold in range(len(self.partitions)):
            test = self.fold_of_tested == fold
            by_fold.append(confusion_matrices(labels[..., test], predictions[..., test], len(self.classes)))
        return np.stack(by_fold, axis=-3)

    def score(self, labels: Codes, predictions: NDArray[np.integer]) -> Array:
        """Return the `measure`, from (..., trials)."""
        confusion = confusion_matrices(labels, predictions, len(self.classes))
        return accuracy(confusion) if self.measure == "accuracy" else balanced_accuracy(confusion)

    def groups_within(self, train: Sequence[int]) -> Codes | None:
        """Number the groups to keep whole when a choice is validated inside these training trials.

        They are like the groups that the test holds out. None stands for single trials.
        """
        if not len(train):
            return None
        has_test_files = any(unit.is_test for unit in self.units)
        groups = inner_groups(self.units, "subject" if has_test_files else self.splitter.holds_out, train)
        if groups:
            number_of = {trial: number for number, group in enumerate(groups) for trial in group}
            return np.array([number_of[trial] for trial in train])
        if self.holds_out_runs:
            return number_groups(self._run_of[train].tolist())
        has_crops = self._original.max() + 1 < len(self.units)
        return number_groups(self._original[train].tolist()) if has_crops else None

    def inner_partitions(self, train: Sequence[int]) -> list[Partition]:
        """Divide training trials into a few folds, in the way that the test divides all trials."""
        trials, groups = np.asarray(train), self.groups_within(train)
        if groups is None:
            groups = np.arange(len(trials))
        # Groups are dealt to the folds in the order of their first trial's class, to spread the classes.
        first = np.unique(groups, return_index=True)[1]
        turn = np.argsort(np.argsort(self.codes[trials[first]], kind="stable"))
        fold_of = turn[groups] % _INNER_FOLDS
        return [
            Partition(str(fold + 1), trials[fold_of != fold].tolist(), [], trials[fold_of == fold].tolist())
            for fold in np.unique(fold_of)
        ]

    def _balanced_cells(self, trials: Indices) -> Codes:
        """Pooled folds were drawn with an eye on the labels, so shuffles must be as balanced as those."""
        fold_of = fold_numbers(self.partitions, len(self.units))[trials]
        return fold_of if self.splitter.holds_out is None else np.zeros_like(trials)

    @cached_property
    def _original(self) -> Codes:
        """Number the trials from 0, alike where they overlap and have one class: they are crops of one."""
        groups = overlap_groups(self.units, self.splitter.n_folds)
        return number_groups(list(zip(groups.tolist(), self.codes.tolist(), strict=True)))

    def _first_crops(self, trials: Indices) -> Indices:
        return trials[np.unique(self._original[trials], return_index=True)[1]]

    @property
    def _run_of(self) -> Codes:
        return self._design_of_all.exchange.block[self._original]

    @cached_property
    def _design_of_all(self) -> Design:
        return self._read_design(np.arange(len(self.units)))

    def _read_design(self, trials: Codes) -> Design:
        trials = self._first_crops(trials)
        return read_design(self.codes[trials], [self.origins[trial] for trial in trials], self.in_order)

    @property
    def _first_of_runs(self) -> Codes:
        return np.unique(self._run_of, return_index=True)[1]

    @property
    def _fewest_runs(self) -> int:
        return int(np.bincount(self.codes[self._first_of_runs]).min())

    def _split_runs(self) -> list[Partition]:
        run_of = self._run_of
        splitter = replace(self.splitter, n_folds=min(self.splitter.n_folds, self._fewest_runs))
        by_run = splitter.checked_split(
            [replace(self.units[trial], span=None) for trial in self._first_of_runs], False
        )

        def trials_in(runs: list[int]) -> list[int]:
            return np.flatnonzero(np.isin(run_of, runs)).tolist()

        partitions = [
            Partition(fold.name, trials_in(fold.train), [], trials_in(fold.test)) for fold in by_run
        ]
        return [without_overlap(partition, overlapping_pairs(self.units)) for partition in partitions]


def majority_accuracy(folds: TrialFolds) -> float:
    """Score the rule that always names the most common class of the training trials."""
    codes = folds.codes
    if folds.measure != "accuracy":
        return 1 / len(np.unique(codes[folds.tested]))
    if not folds.fits[0].train:
        return float(np.bincount(codes).max() / len(codes))
    hits = [codes[fold.test] == np.bincount(codes[fold.train]).argmax() for fold in folds.partitions]
    return float(np.concatenate(hits).mean())


def time_and_file_accuracy(folds: TrialFolds) -> float:
    """Score the best of a few predictors that know only when and where each trial was recorded.

    In each, the training trials vote for their class: those of the same subject, session or file, those
    nearby in time, or those at a like place in their own file. The best is picked on the test trials, which
    can only make this baseline harder to beat.
    """
    if not folds.fits[0].train:
        return majority_accuracy(folds)
    codes, groups = folds.codes, groups_by_level(folds.origins)
    named = []
    for fold in folds.partitions:
        members = np.eye(codes.max() + 1)[codes[fold.train]]
        if folds.measure != "accuracy":
            members /= members.sum(axis=0).clip(1)
        # Where nobody votes, the most common class wins.
        tie_break = 1e-300 * members.sum(axis=0)
        votes = [weights @ members + tie_break for weights in _weights(groups, fold, folds.in_order)]
        named.append(np.argmax(votes, axis=-1))
    tested = np.concatenate([fold.test for fold in folds.partitions])
    return float(folds.score(codes[tested], np.hstack(named)).max())


def _weights(groups: dict[str, Codes], fold: Partition, in_order: bool) -> Iterator[Array]:
    """Yield each predictor's (test trials, training trials)."""

    def distance(values: NDArray[np.generic]) -> Array:
        return np.abs(np.subtract.outer(values[fold.test], values[fold.train])).astype(float)

    for group in groups.values():
        yield (distance(group) == 0).astype(float)
    if not in_order:
        return
    files = groups["file"]
    trials_apart = distance(np.arange(len(files)))
    other_file = distance(files) > 0
    for span in _SPANS:
        yield np.exp(-trials_apart / span - 5 * other_file)
    place_in_file = np.empty(len(files))
    for file in np.unique(files):
        count = (files == file).sum()
        place_in_file[files == file] = (np.arange(count) + 0.5) / count
    yield np.exp(-distance(place_in_file) / _SHARE_OF_FILE)
