"""A classifier's scores beside chance: for its one decision a trial, and at each time around the onset."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.evaluation.classification.design import Codes
from cortigrasp.evaluation.classification.fits import ClassPredictions
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.significance import p_value, widened
from cortigrasp.solvers.scores import accuracy, balanced_accuracy, bits, confusion_matrices, expected_bits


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


def final_scores(held_out: ClassPredictions, folds: TrialFolds, chose_time: bool = False) -> FinalScores:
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


def _chance(held_out: ClassPredictions, folds: TrialFolds, chose_time: bool) -> FinalChance:
    codes, shuffles, predictions = folds.codes[folds.tested], held_out.shuffles, held_out.predictions[0]
    nulls = [folds.score(shuffles, held_out.shuffled_predictions[:, 0])]
    method = "test_set" if folds.has_fixed_test_set else "refit"
    if not folds.has_fixed_test_set and held_out.are_learnt:
        method, nulls = "approximate", [widened(nulls[0])]
    elif not folds.has_fixed_test_set and (held_out.stand_in is not None or chose_time):
        # Neither null is exact here, so the score must beat both.
        method = "approximate"
        nulls.append(widened(folds.score(shuffles, predictions)))
    p = max(p_value(folds.score(codes, predictions), null) for null in nulls)
    tests = [folds.fold_of_tested == fold for fold in range(len(folds.partitions))]
    named = held_out.shuffled_predictions[:, 0] if held_out.are_learnt else predictions
    p_folds = [
        p_value(folds.score(codes[test], predictions[test]), folds.score(shuffles[:, test], named[..., test]))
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


@dataclass(frozen=True)
class ShuffledChance:
    """What shuffled labels score. A band is (3, times): the 5th percentile, the mean and the 95th."""

    accuracy: Array  # band
    balanced_accuracy: Array  # band
    bits: Array  # band, in the measure of TimeCourse.bits
    peaks: Array  # (shuffles,): each shuffle's best score over time
    peak_95: float
    p: float


@dataclass(frozen=True)
class TimeCourse:
    """Held-out scores, pooled over the folds unless their name says otherwise."""

    confusion: Indices  # (times, true class, predicted class)
    accuracy: Array  # (times,)
    accuracy_folds: Array  # (times, folds)
    balanced_accuracy: Array  # (times,)
    bits: Array  # (times,): less the mean over shuffled labels, or if published the mean of the folds' own
    bits_raw: Array  # (times,)
    peak: int  # the index of the first time with the best accuracy
    chance: ShuffledChance | None  # None without shuffles


def time_course(held_out: ClassPredictions, folds: TrialFolds, published: bool = False) -> TimeCourse:
    """Score the predictions at each time, and test their peak against each shuffle's own peak.

    Where a stand-in was fitted to the shuffles, the lower of its peak and the classifier's is tested. The
    stand-in's own peak gives an exact test, and a lower one can only raise p.

    Parameters
    ----------
    held_out : HeldOut
        From `hold_out`.
    folds : TrialFolds
    published : bool
        Whether bits are counted in each fold and left uncorrected, as in Agashe et al. (2015).
    """
    by_fold = folds.confusions(folds.codes[folds.tested], held_out.predictions)
    confusion = by_fold.sum(-3)
    if len(held_out.shuffles):
        chance, bias = _chance_over_time(held_out, folds, published)
    else:
        chance, bias = None, expected_bits(confusion)
    return TimeCourse(
        confusion=confusion,
        accuracy=accuracy(confusion),
        accuracy_folds=accuracy(by_fold),
        balanced_accuracy=balanced_accuracy(confusion),
        bits=_protocol_bits(by_fold, bias, published),
        bits_raw=bits(confusion),
        peak=int(accuracy(confusion).argmax()),
        chance=chance,
    )


def _chance_over_time(
    held_out: ClassPredictions, folds: TrialFolds, published: bool
) -> tuple[ShuffledChance, Array]:
    """Return the scores of the shuffles, and the bias of raw bits at each time."""
    codes, shuffles = folds.codes[folds.tested], held_out.shuffles[:, None]
    peak = folds.score(codes, held_out.predictions).max()
    if held_out.stand_in is not None:
        peak = min(peak, folds.score(codes, held_out.stand_in).max())
    peaks = folds.score(shuffles, held_out.shuffled_predictions).max(-1)
    by_fold = folds.confusions(shuffles, held_out.shuffled_predictions)
    confusion = by_fold.sum(-3)
    bias = bits(confusion).mean(0)
    chance = ShuffledChance(
        accuracy=_band(accuracy(confusion)),
        balanced_accuracy=_band(balanced_accuracy(confusion)),
        bits=_band(_protocol_bits(by_fold, bias, published)),
        peaks=peaks,
        peak_95=float(np.percentile(peaks, 95)),
        p=p_value(peak, peaks) if folds.can_answer else 1.0,
    )
    return chance, bias


def _protocol_bits(by_fold: Indices, bias: Array, published: bool) -> Array:
    return bits(by_fold).mean(-1) if published else bits(by_fold.sum(-3)) - bias


def _band(scores: Array) -> Array:
    return np.stack([np.percentile(scores, 5, axis=0), scores.mean(0), np.percentile(scores, 95, axis=0)])


def apart_from_rest(
    folds: TrialFolds, final: FinalScores, rest: Mask, n_shuffles: int
) -> tuple[float, float] | None:
    """Score the trials of movement alone, by the likeliest class that is not `rest`, which is by class.

    Return their balanced accuracy and its p, or None without both rest and two classes of movement.
    """
    codes = folds.codes[folds.tested]
    moves = ~rest[codes]
    if moves.all() or len(np.unique(codes[moves])) < 2 or not n_shuffles:
        return None
    named, trials = np.where(rest, -1.0, final.probabilities[moves]).argmax(axis=1), folds.tested[moves]
    labellings = np.vstack([codes[moves], folds.shuffles(n_shuffles, trials)[:, trials]])
    found = balanced_accuracy(confusion_matrices(labellings, named, len(rest)))
    return float(found[0]), float(
        p_value(found[0], found[1:] if folds.has_fixed_test_set else widened(found[1:]))
    )
