"""Cutting continuous samples into the blocks that a splitter deals with."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Indices, Mask
from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.splitters._groups import group_names
from cortigrasp.evaluation.splitters._splitter import Splitter, Unit

_LEAST_SAMPLES = 5
_BLOCKS_IN_A_GROUP = 5  # where there are too few groups to validate and rank on whole ones
_ENOUGH_GROUPS = 4


@dataclass(frozen=True)
class BlockPlan:
    """Each block's samples and its unit, with the splitter that gives them their roles.

    `origins` are the recordings', and `recording` gives the index among them of each sample in the blocks.
    """

    times: list[Indices]
    units: list[Unit]
    splitter: Splitter
    origins: list[Origin]
    recording: Indices


def plan_blocks(
    splitter: Splitter,
    usable: Mask,
    stretch: Indices,
    trial: Indices | None = None,
    gap: int = 0,
    origins: Sequence[Origin] | None = None,
) -> BlockPlan:
    """Cut the usable samples as the splitter needs them.

    `stretch` and `trial` give each sample's, with -1 for no trial, and `origins` each stretch's. For a
    splitter that holds out groups, no block reaches across two files. Otherwise there is one block a fold,
    with a `gap` between them, and a block that spans files counts to the first.
    """
    origins = list(origins or [Origin()] * (int(stretch.max(initial=0)) + 1))
    numbers = {origin: number for number, origin in enumerate(dict.fromkeys(origins))}
    recordings = list(numbers)
    recording = np.array([numbers[origin] for origin in origins])[stretch]
    if splitter.holds_out is None:
        blocks = cut_blocks(usable, stretch, trial, splitter.n_folds, gap)
    else:
        blocks = _cut_each_file(usable, recording, trial, recordings, splitter.holds_out)
    units = [Unit(recordings[recording[block[0]]]) for block in blocks]
    return BlockPlan(blocks, units, splitter, recordings, recording[np.concatenate(blocks)])


def cut_blocks(
    usable: Mask, stretch: Indices, trial: Indices | None, n_folds: int, gap: int
) -> list[Indices]:
    """Return each block's samples: whole consecutive trials, or with none, equal contiguous parts.

    A block drops the samples that lie within `gap` of the previous block in the same stretch.
    """
    times = np.flatnonzero(usable if trial is None else usable & (trial >= 0))
    n_trials = n_folds if trial is None else len(np.unique(trial[times]))
    if n_trials < n_folds:
        raise CortigraspError(
            f"There are {n_trials} usable trials for {n_folds} folds, and a fold needs a whole trial. "
            "Lower the number of folds (cv.folds, or n_folds in Python), or give more trials."
        )
    blocks = _divide(times, trial, n_folds)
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


def _cut_each_file(
    usable: Mask, recording: Indices, trial: Indices | None, origins: list[Origin], level: str
) -> list[Indices]:
    """The blocks of one file need no gap, since they are tested together or not at all."""
    times = np.flatnonzero(usable if trial is None else usable & (trial >= 0))
    files = np.split(times, np.flatnonzero(np.diff(recording[times])) + 1)
    files = [file for file in files if len(file) >= _LEAST_SAMPLES]
    if not files:
        raise CortigraspError("No file has enough usable samples. Lower decoder.n_lags, or give longer data.")
    used = [int(recording[file[0]]) for file in files]
    empty = [origin.file for number, origin in enumerate(origins) if number not in used]
    if empty:
        notice(f"Left out, for having almost no usable sample: {listing(empty)}.")
    groups = group_names([origins[number] for number in used], level)
    n_files = Counter(groups)
    blocks = []
    for file, group in zip(files, groups, strict=True):
        wanted = 1 if len(n_files) >= _ENOUGH_GROUPS else math.ceil(_BLOCKS_IN_A_GROUP / n_files[group])
        possible = len(file) // _LEAST_SAMPLES if trial is None else len(run_lengths(trial[file]))
        blocks += _divide(file, trial, min(wanted, possible))
    return blocks


def _divide(times: Indices, trial: Indices | None, n_blocks: int) -> list[Indices]:
    if trial is None:
        return np.array_split(times, n_blocks)
    starts = np.r_[0, np.flatnonzero(np.diff(trial[times])) + 1]
    return np.split(times, [group[0] for group in np.array_split(starts, n_blocks)[1:]])


def run_lengths(labels: Indices) -> Indices:
    """Return the lengths of the runs of equal labels."""
    return np.diff(np.r_[0, np.flatnonzero(np.diff(labels)) + 1, len(labels)])
