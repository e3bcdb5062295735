"""How well the class of a trial can be told at each time, beside what chance gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cortigrasp.decoders import (
    SimpleMKL,
    as_features,
    check_count,
    check_settings,
    choose_device,
    encode_labels,
    report_convergence,
)
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification._class_folds import (
    FoldedTrials,
    shuffle_within_folds,
    stratified_folds,
)
from cortigrasp.evaluation.scoring._information import (
    accuracy,
    balanced_accuracy,
    bits,
    confusion_matrices,
    expected_bits,
)

_CHANCE_METHODS = {
    "closed_form": (
        "Kernel ridge with learned kernel weights was fitted to each shuffle of the labels, and to the true "
        "labels. The lower of its peak and the classifier's was tested against each shuffle's peak."
    ),
    "refit": (
        "The classifier was tuned and fitted anew for each shuffle of labels. Its peak was tested against "
        "each shuffle's own peak."
    ),
}


@dataclass(frozen=True)
class ShuffledChance:
    """What shuffled labels score. A band is (3, times): the 5th percentile, the mean and the 95th."""

    method: str
    description: str  # the method in words, for a report
    accuracy: np.ndarray  # band
    balanced_accuracy: np.ndarray  # band
    bits: np.ndarray  # band, in the measure of TimeCourse.bits
    peaks: np.ndarray  # (shuffles,): each shuffle's best accuracy over time
    peak_95: float
    tested_peak: float
    p: float


@dataclass(frozen=True)
class TimeCourse:
    """Held-out scores, pooled over the folds unless their name says otherwise."""

    protocol: str
    classes: np.ndarray
    labels: np.ndarray  # (trials,)
    folds: np.ndarray  # (trials,): the fold that tested each trial
    predictions: np.ndarray  # (times, trials), as labels
    probabilities: np.ndarray | None  # (times, trials, classes)
    confusion: np.ndarray  # (times, true class, predicted class)
    accuracy: np.ndarray  # (times,)
    accuracy_folds: np.ndarray  # (times, folds)
    balanced_accuracy: np.ndarray  # (times,)
    bits: np.ndarray  # (times,): bits_corrected if strict, the mean of bits_folds if published
    bits_raw: np.ndarray  # (times,)
    bits_corrected: np.ndarray  # (times,): less the mean over shuffled labels, so it can be negative
    bits_folds: np.ndarray  # (times, folds), raw
    kernel_weights: np.ndarray  # (times, groups, widths), the mean over folds
    C: np.ndarray  # (times, folds)
    gaps: np.ndarray  # (times, folds)
    converged: np.ndarray  # (times, folds)
    peak: int  # the index of the first time with the best accuracy
    baseline: float  # the accuracy of always naming the training trials' most common class
    chance: ShuffledChance | None  # None without shuffles


def time_course(
    classifier: SimpleMKL,
    features: Any,
    labels: Any,
    *,
    n_folds: int = 8,
    n_shuffles: int = 200,
    seed: int = 0,
    protocol: str = "strict",
    chance_method: str = "closed_form",
    calibrate: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> TimeCourse:
    """Cross-validate the classifier's settings at each time of features (times, trials, features).

    Features are standardised on each fold's training trials, or on all trials if the protocol is
    'published'. All times share their folds and shuffles. The classifier itself is left as it is.
    Without `calibrate` there are no probabilities, and a single C needs no inner fits.
    """
    _check_choice("protocol", protocol, ("strict", "published"))
    _check_choice("chance_method", chance_method, tuple(_CHANCE_METHODS))
    n_folds, seed = check_count("The number of folds", n_folds, 2), check_count("seed", seed, 0)
    n_shuffles = check_count("The number of shuffles", n_shuffles, 0)
    features = as_features(features, ("times", "trials", "features"), choose_device(classifier.device))
    if not len(features):
        raise CortigraspError("The features hold no time point. Give at least one.")
    classes, codes = encode_labels(labels, features.shape[1])
    settings = check_settings(classifier.get_params(), features.shape[2], classes)
    folds = stratified_folds(codes, classes, n_folds, seed)
    published = protocol == "published"
    passes = 1 + (n_shuffles if chance_method == "refit" else min(n_shuffles, 1))
    trials = FoldedTrials(
        features, folds, settings, published, _counter(progress, passes * len(features) * n_folds)
    )

    held_out = trials.classify(codes, calibrate)
    report_convergence(held_out.gap, settings)
    probabilities, kernel_weights, penalties, gaps = (part.cpu().numpy() for part in held_out)
    predictions = probabilities.argmax(-1)
    by_fold = _fold_confusions(codes, predictions, folds, len(classes))
    confusion = by_fold.sum(-3)
    if n_shuffles:
        shuffles = shuffle_within_folds(codes, folds, n_shuffles, seed)
        chance, bias = _chance(trials, codes, shuffles, accuracy(confusion).max(), chance_method, published)
    else:
        chance, bias = None, expected_bits(confusion)
    return TimeCourse(
        protocol=protocol,
        classes=classes,
        labels=classes[codes],
        folds=folds,
        predictions=classes[predictions],
        probabilities=probabilities if calibrate else None,
        confusion=confusion,
        accuracy=accuracy(confusion),
        accuracy_folds=accuracy(by_fold),
        balanced_accuracy=balanced_accuracy(confusion),
        bits=_protocol_bits(by_fold, bias, published),
        bits_raw=bits(confusion),
        bits_corrected=bits(confusion) - bias,
        bits_folds=bits(by_fold),
        kernel_weights=kernel_weights.mean(1),
        C=penalties,
        gaps=gaps,
        converged=gaps <= settings.tol,
        peak=int(accuracy(confusion).argmax()),
        baseline=_majority_accuracy(codes, folds),
        chance=chance,
    )


def _chance(
    trials: FoldedTrials, codes: np.ndarray, shuffles: np.ndarray, peak: float, method: str, published: bool
) -> tuple[ShuffledChance, np.ndarray]:
    """The scores of the shuffles, and the bias of raw bits at each time."""
    if method == "refit":
        predictions = np.stack(
            [trials.classify(row).probabilities.argmax(-1).cpu().numpy() for row in shuffles]
        )
    else:
        both = trials.classify_in_closed_form(np.vstack([codes, shuffles]))
        # The stand-in's own peak gives an exact test, and a lower peak can only raise p.
        peak, predictions = min(peak, (both[0] == codes).mean(-1).max()), both[1:]
    by_fold = _fold_confusions(shuffles[:, None], predictions, trials.folds, trials.settings.n_classes)
    confusion = by_fold.sum(-3)
    peaks, bias = accuracy(confusion).max(-1), bits(confusion).mean(0)
    chance = ShuffledChance(
        method=method,
        description=_CHANCE_METHODS[method],
        accuracy=_band(accuracy(confusion)),
        balanced_accuracy=_band(balanced_accuracy(confusion)),
        bits=_band(_protocol_bits(by_fold, bias, published)),
        peaks=peaks,
        peak_95=float(np.percentile(peaks, 95)),
        tested_peak=float(peak),
        p=float((1 + (peaks >= peak).sum()) / (1 + len(peaks))),
    )
    return chance, bias


def _fold_confusions(
    labels: np.ndarray, predictions: np.ndarray, folds: np.ndarray, n_classes: int
) -> np.ndarray:
    """(..., trials) gives (..., folds, classes, classes)."""
    tests = (folds == fold for fold in np.unique(folds))
    return np.stack([confusion_matrices(labels[..., t], predictions[..., t], n_classes) for t in tests], -3)


def _protocol_bits(by_fold: np.ndarray, bias: np.ndarray, published: bool) -> np.ndarray:
    return bits(by_fold).mean(-1) if published else bits(by_fold.sum(-3)) - bias


def _band(scores: np.ndarray) -> np.ndarray:
    return np.stack([np.percentile(scores, 5, axis=0), scores.mean(0), np.percentile(scores, 95, axis=0)])


def _majority_accuracy(codes: np.ndarray, folds: np.ndarray) -> float:
    guesses = np.array([np.bincount(codes[folds != fold]).argmax() for fold in np.unique(folds)])
    return float((guesses[folds] == codes).mean())


def _check_choice(name: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise CortigraspError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}.")


def _counter(progress: Callable[[int, int], None] | None, total: int) -> Callable[[int], None]:
    done = 0

    def advance(fits: int) -> None:
        nonlocal done
        done += fits
        if progress is not None:
            progress(done, total)

    return advance
