"""Splitters that divide the pooled data, whatever their file, session and subject."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from sklearn.model_selection import StratifiedKFold

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation.splitters._splitter import Partition, Splitter, Unit, rotate_folds

_LEAST_DEALT = 10  # trials; the five folds inside the training data need two each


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
