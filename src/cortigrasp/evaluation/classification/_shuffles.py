"""Shuffling the labels of trials in the ways that an experiment's design allows."""

from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array, Indices

Codes = Indices
N_MEASURES = 3  # of `order_in_time`
_MOST_REPAIRS = 1500


@dataclass(frozen=True)
class Exchange:
    """Which labels may trade places.

    Both arrays have one number a trial. The trials of a `block` share their label and change it together.
    Blocks trade labels only inside their `stratum`.
    """

    block: Codes
    stratum: Codes

    def draw(self, codes: Codes, folds: Codes, count: int, generator: np.random.Generator) -> Codes:
        """Return `count` shuffles of the codes, as (count, trials).

        Each fold keeps its count of each class. A shuffle that unbalanced the folds would score below chance,
        since what a test fold has too much of, its training folds lack.
        """
        _, first, block_of = np.unique(self.block, return_index=True, return_inverse=True)
        labels, strata, folds = codes[first], self.stratum[first], folds[first]
        if len(np.unique(strata)) == 1:
            return _shuffle_within(labels, folds, count, generator)[:, block_of]
        shuffles = _shuffle_within(labels, strata, count, generator)
        _rebalance(shuffles, labels, strata, folds, generator)
        return shuffles[:, block_of]


def _shuffle_within(labels: Codes, cells: Codes, count: int, generator: np.random.Generator) -> Codes:
    shuffles = np.tile(labels, (count, 1))
    for cell in np.unique(cells):
        shuffles[:, cells == cell] = generator.permuted(shuffles[:, cells == cell], axis=1)
    return shuffles


def _rebalance(
    shuffles: Codes, labels: Codes, strata: Codes, folds: Codes, generator: np.random.Generator
) -> None:
    """Swap labels inside the strata, in place, until each fold has the class counts that `labels` give it."""
    folds = np.unique(folds, return_inverse=True)[1]
    rows = np.arange(len(shuffles))
    excess = np.zeros((folds.max() + 1, len(shuffles), labels.max() + 1), np.int64)
    for place, fold in enumerate(folds):
        excess[fold, rows, shuffles[:, place]] += 1
        excess[fold, :, labels[place]] -= 1
    for step, one in enumerate(generator.integers(len(labels), size=_MOST_REPAIRS)):
        if step % 20 == 0:
            rows = np.flatnonzero(excess.any(axis=(0, 2)))
        if not len(rows):
            return
        partners = np.flatnonzero((strata == strata[one]) & (folds != folds[one]))
        if not len(partners):
            continue
        other = generator.choice(partners)
        here, there = excess[folds[one]], excess[folds[other]]
        leaves, comes = shuffles[rows, one], shuffles[rows, other]
        relief = here[rows, leaves] - here[rows, comes] + there[rows, comes] - there[rows, leaves]
        # At 2 the sum of squared excesses stays as it is, which lets an excess move on to another fold.
        helps = relief >= 2
        swapped, leaves, comes = rows[helps], leaves[helps], comes[helps]
        shuffles[swapped, one], shuffles[swapped, other] = comes, leaves
        here[swapped, leaves] -= 1
        here[swapped, comes] += 1
        there[swapped, comes] -= 1
        there[swapped, leaves] += 1


def order_in_time(labellings: Codes, sequence: Codes) -> Array:
    """Measure how closely each labelling, (labellings, trials), follows time. Each column is one measure.

    The first counts the trials that repeat the class before them. The second is the squared running excess of
    each class, which grows where a class is common early and rare late. Both are summed over the sequences of
    trials. The third grows where several sequences favour the same class in their first half.
    """
    measures = np.zeros((len(labellings), N_MEASURES))
    early_excess = np.zeros((len(labellings), labellings.max() + 1))
    for number in np.unique(sequence):
        labels = labellings[:, sequence == number]
        length = labels.shape[1]
        measures[:, 0] += (labels[:, 1:] == labels[:, :-1]).sum(axis=1)
        for code in np.unique(labels):
            running = np.cumsum(labels == code, axis=1)
            excess = running - running[:, -1:] * np.arange(1, length + 1) / length
            measures[:, 1] += np.square(excess).mean(axis=1)
            early_excess[:, code] += excess[:, (length - 1) // 2]
    if np.ptp(sequence):
        measures[:, 2] = np.square(early_excess).sum(axis=1)
    return measures.round(6)
