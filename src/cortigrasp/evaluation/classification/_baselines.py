"""What can be told of a trial's class with no signal at all."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data._origin import Origin
from cortigrasp.evaluation.classification._design import groups_by_level
from cortigrasp.evaluation.classification._shuffles import Codes
from cortigrasp.evaluation.splitters._splitter import Partition

_SPANS = (1.0, 4.0, 16.0)  # trials over which a neighbour's vote fades
_SHARE_OF_FILE = 0.15  # the same, for trials at a like place in any file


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
