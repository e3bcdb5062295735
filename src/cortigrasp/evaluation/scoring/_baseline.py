"""What a predictor with no brain signal scores."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.evaluation._cross_validate import FoldResult
from cortigrasp.evaluation._folds import Folds
from cortigrasp.evaluation.chance._surrogates import Trials
from cortigrasp.evaluation.scoring._scores import scores
from cortigrasp.solvers import upload

_POINTS = 201


def mean_trajectory(trials: Trials, y: Tensor, chosen: NDArray[np.int64], progress: Tensor) -> Tensor:
    """Stretch the chosen trials to one length, average them, and read the mean at `progress`."""
    grid = torch.linspace(0, 1, _POINTS, dtype=y.dtype, device=y.device)
    trajectory = trials.read(y, chosen[:, None], grid).mean(0)
    return Trials(np.array([_POINTS]), y.device).read(trajectory, np.zeros(1, int), progress)


def baseline_scores(
    folds: Folds, results: Sequence[FoldResult], trials: Trials | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return r and FVAF, (folds, targets), of the training data's mean trajectory, or else its mean.

    The trajectory is stretched to each test trial, so this baseline knows when the trial starts and ends.
    """
    pairs = []
    for result in results:
        fold = result.fold
        if trials is None:
            predicted = fold.fitted_on.y_mean.expand_as(result.measured)
        else:
            y = folds.whole.seen_as(fold.train).targets()
            training = np.unique(trials.of_row[folds.rows(fold.training_blocks)])
            progress = trials.progress[upload(folds.rows(fold.test_blocks), y.device)]
            predicted = mean_trajectory(trials, y, training, progress)
        pairs.append(torch.stack(scores(predicted, result.measured)))
    r, fvaf = torch.stack(pairs, dim=1).cpu().numpy()
    return r, fvaf
