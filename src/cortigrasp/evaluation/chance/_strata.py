"""The stretches within which a surrogate may move the targets.

Where recordings differ in their targets' level, telling the recordings apart already predicts the targets.
Surrogates that stay within each recording keep that, so it counts as chance.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.data._origin import Origin
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation.chance._surrogates import TrialRows
from cortigrasp.evaluation.splitters._blocks import run_lengths
from cortigrasp.evaluation.splitters._groups import LEVELS, group_names

_LEAST_TRIALS = 4
_LEAST_ROWS = 50
_NEGLIGIBLE = 0.005  # of a target's variance, between recordings


def row_strata(folds: FoldedData, trials: TrialRows | None) -> Indices:
    """Return the stratum of each row of the folds, counted from 0 in their order."""
    plan = folds.plan
    if len(plan.origins) == 1:
        return np.zeros(folds.whole.n_rows, np.int64)
    trial_of_row = trials.of_row if trials else None
    held_out = plan.splitter.holds_out is not None
    return find_strata(plan.origins, plan.recording, folds.whole.targets(), trial_of_row, held_out)


def find_strata(
    origins: Sequence[Origin], recording: Indices, y: Tensor, trial: Indices | None, held_out: bool
) -> Indices:
    """Number the rows by file, or where some files are too short to shuffle, by session or subject.

    `recording` gives each row's place in `origins`. Pooled files whose targets are alike are one stratum.
    """
    for level in reversed(LEVELS):
        names = group_names(origins, level)
        if None in names:
            continue
        lengths = run_lengths(np.unique(np.array(names), return_inverse=True)[1][recording])
        strata = np.repeat(np.arange(len(lengths)), lengths)
        if trial is None:
            is_enough = lengths.min() >= _LEAST_ROWS
        else:
            is_enough = np.bincount(strata[np.unique(trial, return_index=True)[1]]).min() >= _LEAST_TRIALS
        if is_enough and (held_out or _levels_differ(y, lengths)):
            return strata
    return np.zeros(len(recording), np.int64)


def _levels_differ(y: Tensor, lengths: Indices) -> bool:
    mean = y.mean(0)
    between = torch.stack([len(part) * (part.mean(0) - mean).square() for part in y.split(lengths.tolist())])
    return bool((between.sum(0) > _NEGLIGIBLE * (y - mean).square().sum(0)).any())
