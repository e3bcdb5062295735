"""How well the class of a trial can be told at each time, beside what chance gives."""

from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation.classification._held_out import HeldOut, p_value
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.scoring._information import accuracy, balanced_accuracy, bits, expected_bits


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


def time_course(held_out: HeldOut, folds: TrialFolds, published: bool = False) -> TimeCourse:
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


def _chance_over_time(held_out: HeldOut, folds: TrialFolds, published: bool) -> tuple[ShuffledChance, Array]:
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
