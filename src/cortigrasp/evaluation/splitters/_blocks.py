"""Cutting samples into the blocks that folds are made of."""

import numpy as np
from numpy.typing import NDArray

from cortigrasp.errors import CortigraspError

_LEAST_SAMPLES = 5

Times = NDArray[np.int64]


def cut_blocks(
    usable: NDArray[np.bool_], stretch: Times, trial: Times | None, n_folds: int, gap: int
) -> list[Times]:
    """Return each block's samples: whole consecutive trials, or with none, equal contiguous parts.

    `stretch` and `trial` give each sample's, with -1 for no trial. A block drops the samples that lie within
    `gap` of the previous block in the same stretch.
    """
    times = np.flatnonzero(usable if trial is None else usable & (trial >= 0))
    if trial is None:
        blocks = np.array_split(times, n_folds)
    else:
        starts = np.r_[0, np.flatnonzero(np.diff(trial[times])) + 1][: len(times)]
        if len(starts) < n_folds:
            raise CortigraspError(
                f"There are {len(starts)} usable trials for {n_folds} folds, and a fold needs a whole trial. "
                "Lower the number of folds (cv.folds, or n_folds in Python), or give more trials."
            )
        blocks = np.split(times, [group[0] for group in np.array_split(starts, n_folds)[1:]])
    ends = [block[-1] if len(block) else -1 for block in blocks]
    blocks[1:] = [
        block[(block > end + gap) | (stretch[block] != stretch[end])]
        for block, end in zip(blocks[1:], ends[:-1], strict=True)
    ]
    if min(map(len, blocks)) < _LEAST_SAMPLES:
        raise CortigraspError(
            f"Too few samples for {n_folds} folds: {len(times)} are usable, and each fold needs "
            f"{_LEAST_SAMPLES} beyond a gap of {gap}. Lower the folds (cv.folds) or the lags "
            "(decoder.n_lags), or give longer data."
        )
    return blocks


def run_lengths(labels: Times) -> Times:
    """Return the lengths of the runs of equal labels."""
    return np.diff(np.r_[0, np.flatnonzero(np.diff(labels)) + 1, len(labels)])
