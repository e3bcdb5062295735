"""Which stretches a network is validated on."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.moments._split import Split

_N_STRETCHES = 4
_SHORT_SHARE = 0.25  # of the training and validation rows together


class Excerpt(NamedTuple):
    """Unbroken features and their targets. `x` starts `n_lags - 1` samples before `y`."""

    x: Tensor
    y: Tensor

    def cut(self, start: int, stop: int) -> "Excerpt":
        return Excerpt(self.x[start : stop + len(self.x) - len(self.y)], self.y[start:stop])


def excerpts_of(split: Split) -> list[Excerpt]:
    return [Excerpt(x, y) for x, y in split.sequences()]


def spread_validation(train: Split, validation: Split) -> tuple[list[Excerpt], list[Excerpt]]:
    """Return the runs to train on and those to validate on.

    One short stretch may hold no movement, or a level that has drifted, and then favours a network that has
    learnt little. It is traded for as many rows in several stretches, spread over the data. Whole trials and
    a recording of its own are kept as they are.
    """
    training, held_out = excerpts_of(train), excerpts_of(validation)
    n_rows = train.n_rows + validation.n_rows
    cuts = train.blocks[0].cuts
    recordings = [np.searchsorted(cuts, split.times, "right") for split in (train, validation)]
    is_one_piece = len(held_out) == 1 and np.isin(recordings[1][0], recordings[0])
    if not (is_one_piece and _N_STRETCHES <= validation.n_rows < _SHORT_SHARE * n_rows):
        return training, held_out

    validates = np.zeros(n_rows, bool)
    for end in np.arange(1, _N_STRETCHES + 1) * n_rows // _N_STRETCHES:
        validates[end - validation.n_rows // _N_STRETCHES : end] = True
    runs = training + held_out
    training, held_out = [], []
    run_ends = np.cumsum([len(run.y) for run in runs])
    for run, marks in zip(runs, np.split(validates, run_ends[:-1]), strict=True):
        edges = np.r_[0, np.flatnonzero(np.diff(marks)) + 1, len(marks)].tolist()
        for start, stop in pairwise(edges):
            side = held_out if marks[start] else training
            side.append(run.cut(start, stop))
    return training, held_out


def consecutive_parts(times: Indices, stretch: Indices, n_parts: int, gap: int) -> list[Indices]:
    """Cut usable samples into parts: whole stretches if there are enough, else pieces `gap` samples apart."""
    stretches = np.unique(stretch[times])
    if len(stretches) >= n_parts:
        return [times[np.isin(stretch[times], own)] for own in np.array_split(stretches, n_parts)]
    first, *later = np.array_split(times, n_parts)
    parts = [first, *(part[gap:] for part in later)]
    if min(map(len, parts)) < 2:
        raise CortigraspError(
            f"{len(times)} samples are too few for {n_parts} parts. Lower n_folds or n_lags."
        )
    return parts
