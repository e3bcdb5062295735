"""What the order and the origin of the trials allow a test of chance to say.

Signals drift, and differ between files. Where the class follows time or file, a classifier can tell it from
that alone, and labels shuffled at will would make this look like a finding. So the design is read from the
labels, never from the signals, and only labels that it could have exchanged are shuffled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2_contingency

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.solvers.scores import confusion_matrices

Codes = Indices
N_MEASURES = 3  # of `order_in_time`
_MOST_REPAIRS = 1500
_PILOT_SHUFFLES = 1000
# Labels that follow time more closely than all but this share of shuffles are compared only with their like.
_NOTABLE = 0.15
# Where fewer shuffles than this are like the labels, the trials were not in random order.
_LEAST_ALIKE = 0.01
_SHORTEST_PIECE = 5  # trials
_MOST_DRAWS = 60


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


@dataclass(frozen=True)
class Design:
    """How the labels of a set of trials may be shuffled.

    Attributes
    ----------
    codes : ndarray of shape (trials,)
        Each trial's class, from 0.
    sequence : ndarray of shape (trials,)
        Numbers the series of trials that were recorded one after another: mostly the files.
    exchange : Exchange
        Which labels may trade places.
    least_order : ndarray of shape (measures,)
        How closely a shuffle must follow time, in the measures of `order_in_time`.
    follows : str or None
        "subject", "session", "file" or "time" where the class follows that beyond accident.
    """

    codes: Codes
    sequence: Codes
    exchange: Exchange
    least_order: Array
    follows: str | None = None

    @property
    def has_runs(self) -> bool:
        """Whether runs of equal labels, not single trials, are exchanged and held out."""
        return len(np.unique(self.exchange.block)) < len(self.codes)

    def shuffles(self, folds: Codes, count: int, seed: int) -> Codes:
        """Return up to `count` labellings, (labellings, trials), that the design could have had."""
        generator = np.random.default_rng(seed)
        if not self.least_order.any():
            return self.exchange.draw(self.codes, folds, count, generator)
        kept = np.empty((0, len(self.codes)), np.int64)
        for _ in range(_MOST_DRAWS):
            drawn = self.exchange.draw(self.codes, folds, 2 * _PILOT_SHUFFLES, generator)
            kept = np.vstack([kept, self._alike(drawn)])
            if len(kept) >= count or not len(kept):
                break
        return kept[:count] if len(kept) else np.tile(self.codes, (count, 1))

    def can_answer(self, folds: Codes) -> bool:
        """Whether enough shuffles differ from the labels for any accuracy to reach p < 0.05."""
        return _differ_enough(self.codes, self.shuffles(folds, _PILOT_SHUFFLES // 4, seed=0))

    def _alike(self, shuffles: Codes) -> Codes:
        return shuffles[(order_in_time(shuffles, self.sequence) >= self.least_order).all(axis=1)]


def read_design(codes: Codes, origins: Sequence[Origin], in_order: bool = True) -> Design:
    """Find the freest way to shuffle labels in which the true ones do not stand out.

    Single trials are exchanged within each file if possible, else within ever shorter pieces of it, else
    whole runs of equal labels are.

    Parameters
    ----------
    codes : ndarray of shape (trials,)
        Each trial's class, from 0, in the order of recording.
    origins : sequence of Origin
        Each trial's file, session and subject.
    in_order : bool
        False if the trials were recorded in random order and sorted since, so that their order means nothing.

    Examples
    --------
    >>> design = read_design(np.repeat([0, 1], 30), [Origin()] * 60)
    >>> design.follows, design.can_answer(folds=np.arange(60) % 5)
    ('time', False)
    """
    sequence = _sequences(codes, origins)
    group = _group_followed(codes, origins)
    free = Design(codes, sequence, Exchange(np.arange(len(codes)), sequence), np.zeros(N_MEASURES), group)
    if not in_order:
        return replace(free, exchange=Exchange(_trials_or_files(codes, origins), sequence))
    for step, exchange in enumerate(_exchanges(codes, sequence)):
        pilot = exchange.draw(codes, np.zeros_like(codes), _PILOT_SHUFFLES, np.random.default_rng(0))
        own = order_in_time(codes[None], sequence)[0]
        notable = (order_in_time(pilot, sequence) >= own).mean(axis=0) < _NOTABLE
        design = replace(free, exchange=exchange, least_order=own * notable)
        if step:
            design = replace(design, follows=group or "time")
        alike = design._alike(pilot)
        is_plausible = len(alike) >= _LEAST_ALIKE * len(pilot)
        if is_plausible and (step == 0 or _differ_enough(codes, alike)):
            break
    return design


def number_groups(keys: Sequence[object]) -> Codes:
    """Number equal keys alike, in the order in which they first come."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def groups_by_level(origins: Sequence[Origin]) -> dict[str, Codes]:
    """Number each trial's subject, session and file, from the widest group to the narrowest."""
    return {
        "subject": number_groups([origin.subject for origin in origins]),
        "session": number_groups([(origin.subject, origin.session) for origin in origins]),
        "file": number_groups(origins),
    }


def _sequences(codes: Codes, origins: Sequence[Origin]) -> Codes:
    """Each file is a sequence, but the files of a session that hold one class each form one together."""
    groups = groups_by_level(origins)
    files, sessions = groups["file"], groups["session"]
    return number_groups(np.where(_in_mixed_file(codes, files), files, -1 - sessions).tolist())


def _trials_or_files(codes: Codes, origins: Sequence[Origin]) -> Codes:
    """Each trial is a block, but a file that holds one class is a single block."""
    files = number_groups(origins)
    return number_groups(np.where(_in_mixed_file(codes, files), np.arange(len(codes)), -1 - files).tolist())


def _in_mixed_file(codes: Codes, files: Codes) -> Mask:
    is_mixed = np.array([np.ptp(codes[files == file]) > 0 for file in range(files.max() + 1)])
    return is_mixed[files]


def _group_followed(codes: Codes, origins: Sequence[Origin]) -> str | None:
    for level, groups in groups_by_level(origins).items():
        table = np.zeros((groups.max() + 1, codes.max() + 1))
        np.add.at(table, (groups, codes), 1)
        table = table[:, table.any(axis=0)]
        if min(table.shape) > 1 and chi2_contingency(table).pvalue < _LEAST_ALIKE:
            return level
    return None


def _exchanges(codes: Codes, sequence: Codes) -> Iterator[Exchange]:
    """From the freest to the most restricted."""
    trials = np.arange(len(codes))
    place, starts_run = np.empty_like(trials), np.empty(len(codes), bool)
    for number in np.unique(sequence):
        inside = sequence == number
        place[inside] = np.arange(inside.sum())
        starts_run[inside] = np.diff(codes[inside], prepend=-1) != 0
    length = np.bincount(sequence)[sequence]
    yield Exchange(trials, sequence)
    n_pieces = 2
    while length.max() >= n_pieces * _SHORTEST_PIECE:
        pieces = np.minimum(n_pieces, np.maximum(length // _SHORTEST_PIECE, 1))
        yield Exchange(trials, sequence * n_pieces + place * pieces // length)
        n_pieces *= 2
    by_sequence = np.argsort(sequence, kind="stable")
    runs = np.empty_like(trials)
    runs[by_sequence] = np.cumsum(starts_run[by_sequence]) - 1
    yield Exchange(runs, sequence)


def _differ_enough(codes: Codes, shuffles: Codes) -> bool:
    """A shuffle that only renames the classes is as easy to learn as the labels, so it does not differ."""
    cells = confusion_matrices(codes, shuffles, codes.max() + 1) > 0
    is_renaming = cells.sum(axis=(1, 2)) == len(np.unique(codes))
    return bool(is_renaming.mean() < LEVEL)
