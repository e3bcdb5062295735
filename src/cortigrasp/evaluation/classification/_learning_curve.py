"""A classifier's accuracy against the number of training trials."""

from dataclasses import dataclass, replace

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation.classification._held_out import FoldFits
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.scoring._information import accuracy

_FEWEST_A_CLASS = 4


@dataclass(frozen=True)
class ClassLearningCurve:
    """`trials` is (sizes,), the mean over the folds. `accuracy_folds` is (sizes, folds)."""

    trials: Array
    accuracy: Array
    accuracy_folds: Array
    is_linear: bool  # whether the closed form stood in for the classifier


def class_learning_curve(
    fits: FoldFits, folds: TrialFolds, closed_form_only: bool = False
) -> ClassLearningCurve:
    """Train on the first half, quarter and so on of each class, as a shorter calibration would have.

    The test trials stay the same. `fits` has a single time.
    """
    codes = folds.codes
    smallest_class = min(np.unique(codes[fit.train], return_counts=True)[1].min() for fit in folds.fits)
    n_halvings = max(int(np.log2(smallest_class / _FEWEST_A_CLASS)), 0)
    sizes, confusions = [], []
    for share in 0.5 ** np.arange(n_halvings, -1, -1):
        partitions = [replace(fit, train=_first_share(fit.train, codes, share)) for fit in folds.fits]
        if closed_form_only:
            predictions = fits.fit(partitions, None, codes[None]).permuted[0, 0]
        else:
            probabilities = fits.fit(partitions, codes, codes[None][:0]).probabilities
            assert probabilities is not None
            predictions = probabilities[0].argmax(axis=1)
        sizes.append(np.mean([len(partition.train) for partition in partitions]))
        confusions.append(folds.confusions(codes[folds.tested], predictions[folds.tested]))
    by_fold = np.stack(confusions)
    return ClassLearningCurve(
        np.array(sizes), accuracy(by_fold.sum(axis=1)), accuracy(by_fold), closed_form_only
    )


def _first_share(train: list[int], codes: Indices, share: float) -> list[int]:
    kept: list[int] = []
    for code in np.unique(codes[train]):
        own = [trial for trial in train if codes[trial] == code]
        kept += own[: round(share * len(own))]
    return sorted(kept)
