"""One decision a trial, by the decoder as it would be deployed."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation.classification._held_out import HeldOut, p_value
from cortigrasp.evaluation.classification._shuffles import Codes
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.scoring._information import accuracy, balanced_accuracy, bits, expected_bits

# In cross-validation each pair of trials counts twice, since each trains the fit that tests the other. That
# doubles the variance of a linear classifier's score on noise.
_WIDENING = 2**0.5


@dataclass(frozen=True)
class FinalChance:
    """What shuffled labels score.

    `method` is "test_set" or "refit", which are exact, or "approximate". `level_95` is the score that one
    shuffle in twenty reaches. `p_folds` tests each fold's own predictions, which is exact for any classifier.
    """

    method: str
    n_shuffles: int
    level_95: float
    p: float
    p_folds: Array


@dataclass(frozen=True)
class FinalScores:
    """The scores of one decision for each tested trial, pooled over the folds unless the name says otherwise.

    `probabilities` is (trials, classes), and the rows of `confusion` are the true classes. `auc` is the mean
    of each class's against the rest, and `bits` is less what shuffled labels give.
    """

    probabilities: Array
    confusion: Indices
    accuracy: float
    balanced_accuracy: float
    kappa: float
    auc: float
    bits: float
    accuracy_folds: Array
    balanced_accuracy_folds: Array
    chance: FinalChance | None


def final_scores(held_out: HeldOut, folds: TrialFolds, chose_time: bool = False) -> FinalScores:
    """Score predictions that have one time.

    `chose_time` says that each fold chose that time with its training labels, which the shuffles did not.
    """
    assert held_out.probabilities is not None
    codes, probabilities = folds.codes[folds.tested], held_out.probabilities[0]
    by_fold = folds.confusions(codes, held_out.predictions[0])
    confusion = by_fold.sum(axis=0)
    return FinalScores(
        probabilities=probabilities,
        confusion=confusion,
        accuracy=float(accuracy(confusion)),
        balanced_accuracy=float(balanced_accuracy(confusion)),
        kappa=_kappa(confusion),
        auc=_auc(codes, probabilities),
        bits=float(bits(confusion) - expected_bits(confusion)),
        accuracy_folds=accuracy(by_fold),
        balanced_accuracy_folds=balanced_accuracy(by_fold),
        chance=_chance(held_out, folds, chose_time) if len(held_out.shuffles) else None,
    )


def _chance(held_out: HeldOut, folds: TrialFolds, chose_time: bool) -> FinalChance:
    codes, shuffles, predictions = folds.codes[folds.tested], held_out.shuffles, held_out.predictions[0]
    nulls = [folds.score(shuffles, held_out.shuffled_predictions[:, 0])]
    method = "test_set" if folds.has_fixed_test_set else "refit"
    if not folds.has_fixed_test_set and (held_out.stand_in is not None or chose_time):
        # Neither null is exact here, so the score must beat both.
        method = "approximate"
        unrefitted = folds.score(shuffles, predictions)
        nulls.append(unrefitted.mean() + _WIDENING * (unrefitted - unrefitted.mean()))
    p = max(p_value(folds.score(codes, predictions), null) for null in nulls)
    tests = [folds.fold_of_tested == fold for fold in range(len(folds.partitions))]
    p_folds = [
        p_value(
            folds.score(codes[test], predictions[test]), folds.score(shuffles[:, test], predictions[test])
        )
        for test in tests
    ]
    return FinalChance(
        method=method,
        n_shuffles=len(shuffles),
        level_95=min(max(float(np.percentile(null, 95)) for null in nulls), 1.0),
        p=p if folds.can_answer else 1.0,
        p_folds=np.where(folds.can_answer, p_folds, 1.0),
    )


def _kappa(confusion: Indices) -> float:
    """Cohen's: how much of the way from the agreement by accident to full agreement is covered."""
    by_accident = confusion.sum(axis=0) @ confusion.sum(axis=1) / confusion.sum() ** 2
    return float((accuracy(confusion) - by_accident) / (1 - by_accident)) if by_accident < 1 else np.nan


def _auc(codes: Codes, probabilities: Array) -> float:
    present = np.unique(codes)
    if len(present) < 2:
        return np.nan
    areas = []
    for code in present:
        ranks = rankdata(probabilities[:, code])[codes == code]
        areas.append((ranks.mean() - (len(ranks) + 1) / 2) / (len(codes) - len(ranks)))
    return float(np.mean(areas))
