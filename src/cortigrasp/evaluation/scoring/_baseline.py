"""What a predictor with no brain signal scores."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation._cross_validate import FoldResult
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation.chance._strata import row_strata
from cortigrasp.evaluation.chance._surrogates import TrialRows
from cortigrasp.solvers._scores import reference_scores
from cortigrasp.solvers._upload import upload

_POINTS = 201


def trajectories(trials: TrialRows, y: Tensor) -> Tensor:
    """Stretch every trial to one length: (trials, points, targets)."""
    grid = torch.linspace(0, 1, _POINTS, dtype=y.dtype, device=y.device)
    return trials.read(y, np.arange(len(trials.lengths))[:, None], grid)


def at_progress(trajectory: Tensor, progress: Tensor) -> Tensor:
    """Read a trajectory of (points, targets) at fractions of its length."""
    return TrialRows(np.array([_POINTS]), trajectory.device).read(trajectory, np.zeros(1, int), progress)


def baseline_scores(
    folds: FoldedData, results: Sequence[FoldResult], trials: TrialRows | None
) -> tuple[Array, Array]:
    """Return r and FVAF, (folds, targets), of the training data's mean trajectory, or else its mean.

    The trajectory is stretched to each test trial, so this baseline knows when the trial starts and ends. It
    also knows the recording, where recordings differ and the fold trains on part of the same one.
    """
    y, strata = folds.whole.targets(), row_strata(folds, trials)
    stretched = trajectories(trials, y) if trials else y

    def guess(training: Indices, test: Indices) -> Tensor:
        if trials is None:
            return y[upload(training, y.device)].mean(0).expand(len(test), -1)
        chosen = upload(np.unique(trials.of_row[training]), y.device)
        return at_progress(stretched[chosen].mean(0), trials.progress[upload(test, y.device)])

    pairs = []
    for result in results:
        fold = result.fold
        training, test = folds.rows(fold.training_blocks), folds.rows(fold.test_blocks)
        predicted = y.new_empty(len(test), y.shape[1])
        for stratum in np.unique(strata[test]):
            own, places = training[strata[training] == stratum], np.flatnonzero(strata[test] == stratum)
            predicted[upload(places, y.device)] = guess(own if len(own) else training, test[places])
        pairs.append(torch.stack(reference_scores(fold.train.as_outputs(predicted), result.measured)))
    r, fvaf = torch.stack(pairs, dim=1).cpu().numpy()
    return r, fvaf
