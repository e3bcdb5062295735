"""What the order and the origin of the trials allow a test of chance to say.

Signals drift, and differ between files. Where the class follows time or file, a classifier can tell it from
that alone, and labels shuffled at will would make this look like a finding. So the design is read from the
labels, never from the signals, and only labels that it could have exchanged are shuffled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2_contingency

from cortigrasp._typing import Array, Mask
from cortigrasp.data._origin import Origin
from cortigrasp.evaluation.classification._shuffles import N_MEASURES, Codes, Exchange, order_in_time
from cortigrasp.evaluation.scoring._information import confusion_matrices

_PILOT_SHUFFLES = 1000
# Labels that follow time more closely than all but this share of shuffles are compared only with their like.
_NOTABLE = 0.15
# Where fewer shuffles than this are like the labels, the trials were not in random order.
_LEAST_ALIKE = 0.01
_LEVEL = 0.05
_SHORTEST_PIECE = 5  # trials
_MOST_DRAWS = 60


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
    return bool(is_renaming.mean() < _LEVEL)
