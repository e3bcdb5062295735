"""Scores of a confusion matrix, whose rows are true classes and whose columns are predicted ones."""

import numpy as np
from scipy.special import xlogy
from scipy.stats import hypergeom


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
