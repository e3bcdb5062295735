"""Scores as plain functions, of (time, targets) or of a confusion matrix. An undefined score is NaN.

A confusion matrix has a row for each true class, and a column for each predicted one.
"""

import warnings

import numpy as np
import torch
from scipy import signal
from scipy.special import xlogy
from scipy.stats import hypergeom
from torch import Tensor

from cortigrasp._typing import Array

CONSTANT = 1e-6  # of the target's SD: a decoder's output that moves less is rounding


def scores_from_sums(
    products: Tensor,
    predicted_squares: Tensor,
    squares: Tensor,
    bias: Tensor,
    n: int,
    least: float = CONSTANT,
) -> tuple[Tensor, Tensor]:
    """Return r and FVAF from centred sums and the difference of the means.

    Both are undefined for a constant target, and r also for a prediction that moves `least` as much or less.
    """
    is_undefined = (squares == 0) | (predicted_squares <= least**2 * squares)
    r = products / (predicted_squares.sqrt() * squares.sqrt())
    fvaf = (2 * products - predicted_squares - n * bias**2) / squares
    return r.clamp(-1, 1).masked_fill(is_undefined, torch.nan), fvaf.masked_fill(squares == 0, torch.nan)


def scores(predicted: Tensor, measured: Tensor, least: float = CONSTANT) -> tuple[Tensor, Tensor]:
    """Return each target's Pearson r and fraction of variance accounted for."""
    (a, a_mean, a_squares), (b, b_mean, b_squares) = _centred(predicted), _centred(measured)
    products = torch.linalg.vecdot(a, b, dim=0)
    return scores_from_sums(products, a_squares, b_squares, a_mean - b_mean, len(a), least)


def as_reference(r: Tensor, fvaf: Tensor) -> tuple[Tensor, Tensor]:
    """Count a constant prediction as r = 0. A baseline or a surrogate must be a number to beat."""
    return r.masked_fill(r.isnan() & ~fvaf.isnan(), 0.0), fvaf


def reference_scores(predicted: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores of a baseline or a surrogate."""
    return as_reference(*scores(predicted, measured))


def _centred(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean = values.mean(0)
    centred = values - mean
    squares = torch.linalg.vecdot(centred, centred, dim=0)
    return centred, mean, squares * (squares > 1e-24 * len(values) * mean**2)


def peak_error(predicted: Tensor, measured: Tensor) -> Tensor:
    """Return the median of |predicted - measured| / measured, in percent, at each target's positive peaks.

    A peak must stand out by a quarter of the target's range.
    """
    errors = []
    for guess, truth in zip(predicted.T.cpu().numpy(), measured.T.cpu().numpy(), strict=True):
        peaks, _ = signal.find_peaks(truth, height=np.finfo(float).tiny, prominence=np.ptp(truth) / 4)
        errors.append(100 * np.median(np.abs(guess[peaks] / truth[peaks] - 1)) if len(peaks) else np.nan)
    return measured.new_tensor(errors)


def fold_median(values: Array) -> Array:
    """Return the median over the first axis, of the folds where a score is defined."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(values, axis=0)


def confusion_matrices(labels: np.ndarray, predictions: np.ndarray, n_classes: int) -> np.ndarray:
    """Class indices (..., trials), which broadcast, give counts (..., classes, classes)."""
    cells = labels * n_classes + predictions
    rows = cells.reshape(-1, cells.shape[-1])
    offsets = np.arange(len(rows))[:, None] * n_classes**2
    counts = np.bincount((rows + offsets).ravel(), minlength=len(rows) * n_classes**2)
    return counts.reshape(*cells.shape[:-1], n_classes, n_classes)


def accuracy(confusion: np.ndarray) -> np.ndarray:
    return np.trace(confusion, axis1=-2, axis2=-1) / confusion.sum((-2, -1))


def balanced_accuracy(confusion: np.ndarray) -> np.ndarray:
    """The mean of the classes' recalls. A class with no trials is left out."""
    trials = confusion.sum(-1)
    recalls = np.diagonal(confusion, axis1=-2, axis2=-1) / np.maximum(trials, 1)
    return recalls.sum(-1) / (trials > 0).sum(-1)


def bits(confusion: np.ndarray) -> np.ndarray:
    """Mutual information between true and predicted class, as counted. Few trials bias it upwards."""
    return _cell_bits(confusion, confusion).sum((-2, -1))


def expected_bits(confusion: np.ndarray) -> np.ndarray:
    """The mean of `bits` over all ways to shuffle the labels against these same predictions."""
    rows, columns = confusion.sum(-1, keepdims=True), confusion.sum(-2, keepdims=True)
    total = confusion.sum((-2, -1), keepdims=True)
    counts = np.arange(rows.max() + 1).reshape(-1, *[1] * confusion.ndim)
    chances = np.exp(hypergeom.logpmf(counts, total, rows, columns))
    return (chances * _cell_bits(counts, confusion)).sum((0, -2, -1))


def _cell_bits(counts: np.ndarray, confusion: np.ndarray) -> np.ndarray:
    """What each cell adds to the information if it holds `counts`, with the margins of `confusion`."""
    total = confusion.sum((-2, -1), keepdims=True)
    margins = confusion.sum(-1, keepdims=True) * confusion.sum(-2, keepdims=True)
    return xlogy(counts / total, counts * total / np.maximum(margins, 1)) / np.log(2)
