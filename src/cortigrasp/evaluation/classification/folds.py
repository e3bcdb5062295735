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
from cortigrasp.evaluation.splitters import Partition, Splitter, Unit, fold_numbers, inner_groups
from cortigrasp.solvers.scores import accuracy, balanced_accuracy, confusion_matrices

_INNER_FOLDS = 3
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

    @cached_property
    def classes(self) -> NDArray[np.str_]:
        return np.unique([str(unit.label) for unit in self.units])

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
        """Of the tested trials."""
        if len(self.tested) == len(self.units):
            return self._design_of_all
        return self._read_design(self.tested)

    @cached_property
    def can_answer(self) -> bool:
        """Whether any accuracy could beat the shuffles that the design allows."""
        return self.design.can_answer(self._balanced_cells)

    def shuffles(self, count: int) -> Codes:
        """Return labellings of all trials, (labellings, trials). Only the tested ones change their class."""
        drawn = self.design.shuffles(self._balanced_cells, count, self.splitter.seed)
        shuffles = np.tile(self.codes, (len(drawn), 1))
        shuffles[:, self.tested] = drawn
        return shuffles

    def confusions(self, labels: Codes, predictions: NDArray[np.integer]) -> Indices:
        """Count (..., folds, true class, predicted class) from the tested trials' (..., trials)."""
        by_fold = []
        for fold in range(len(self.partitions)):
            test = self.fold_of_tested == fold
            by_fold.append(confusion_matrices(labels[..., test], predictions[..., test], len(self.classes)))
        return np.stack(by_fold, axis=-3)

    def score(self, labels: Codes, predictions: NDArray[np.integer]) -> Array:
        """Return what is tested against chance, from (..., trials).

        That is the accuracy. Runs differ in length, so exchanging them changes the classes' sizes; it is then
        the balanced accuracy.
        """
        confusion = confusion_matrices(labels, predictions, len(self.classes))
        return balanced_accuracy(confusion) if self.design.has_runs else accuracy(confusion)

    def groups_within(self, train: Sequence[int]) -> Codes | None:
        """Number the groups to keep whole when a choice is validated inside these training trials.

        They are like the groups that the test holds out. None stands for single trials.
        """
        has_test_files = any(unit.is_test for unit in self.units)
        groups = inner_groups(self.units, "subject" if has_test_files else self.splitter.holds_out, train)
        if groups:
            number_of = {trial: number for number, group in enumerate(groups) for trial in group}
            return np.array([number_of[trial] for trial in train])
        if self.holds_out_runs:
            return number_groups(self._design_of_all.exchange.block[train].tolist())
        return None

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

    @property
    def _balanced_cells(self) -> Codes:
        """Pooled folds were drawn with an eye on the labels, so shuffles must be as balanced as those."""
        return self.fold_of_tested if self.splitter.holds_out is None else np.zeros_like(self.tested)

    @cached_property
    def _design_of_all(self) -> Design:
        return self._read_design(np.arange(len(self.units)))

    def _read_design(self, trials: Codes) -> Design:
        return read_design(self.codes[trials], [self.origins[trial] for trial in trials], self.in_order)

    @property
    def _first_of_runs(self) -> Codes:
        return np.unique(self._design_of_all.exchange.block, return_index=True)[1]

    @property
    def _fewest_runs(self) -> int:
        return int(np.bincount(self.codes[self._first_of_runs]).min())

    def _split_runs(self) -> list[Partition]:
        run_of = self._design_of_all.exchange.block
        splitter = replace(self.splitter, n_folds=min(self.splitter.n_folds, self._fewest_runs))
        by_run = splitter.checked_split([self.units[trial] for trial in self._first_of_runs], False)

        def trials_in(runs: list[int]) -> list[int]:
            return np.flatnonzero(np.isin(run_of, runs)).tolist()

        return [Partition(fold.name, trials_in(fold.train), [], trials_in(fold.test)) for fold in by_run]


def majority_accuracy(codes: Codes, partitions: Sequence[Partition]) -> float:
    """Score the rule that always names the most common class of the training trials."""
    hits = [codes[fold.test] == np.bincount(codes[fold.train]).argmax() for fold in partitions]
    return float(np.concatenate(hits).mean())


def time_and_file_accuracy(
    codes: Codes, origins: Sequence[Origin], partitions: Sequence[Partition], in_order: bool = True
) -> float:
    """Score the best of a few predictors that know only when and where each trial was recorded.

    In each, the training trials vote for their class: those of the same subject, session or file, those
    nearby in time, or those at a like place in their own file. The best is picked on the test trials, which
    can only make this baseline harder to beat.
    """
    groups = groups_by_level(origins)
    members = np.eye(codes.max() + 1)[codes]
    hits = []
    for fold in partitions:
        # Where nobody votes, the most common class wins.
        tie_break = 1e-300 * members[fold.train].sum(axis=0)
        votes = [weights @ members[fold.train] + tie_break for weights in _weights(groups, fold, in_order)]
        hits.append(np.argmax(votes, axis=-1) == codes[fold.test])
    return float(np.hstack(hits).mean(axis=1).max())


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
