"""Tests of significance: a score against its surrogates, and two scores that come in pairs."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from cortigrasp._typing import Array

LEVEL = 0.05


def p_value(score: ArrayLike, null: Array) -> Any:
    """Return the share of surrogates, along the first axis and with the real data, that score as well."""
    return (1 + (null >= np.asarray(score) - 1e-12).sum(axis=0)) / (1 + len(null))


def guessing_level(labels: Sequence[str], n_classes: int) -> float:
    """Return the accuracy of always naming the most common label, or of guessing if that is more."""
    return max(1 / n_classes, max(Counter(labels).values()) / len(labels)) if labels else math.nan


def widened(null: Array) -> Array:
    """Spread the scores of surrogates that were not refitted, so that they stand for a cross-validation.

    Each pair of units meets twice there, once as training and once as test. That up to doubles the variance
    of a real score, and moving the targets after the fact does not see it.
    """
    return null.mean(axis=0) + 2**0.5 * (null - null.mean(axis=0))


@dataclass(frozen=True)
class Chance:
    """Surrogates' scores, (surrogates, targets), summarised over folds as the real `observed` r is."""

    method: str
    observed: Array
    r: Array
    fvaf: Array

    @property
    def p(self) -> Array:
        return self._if_defined(p_value(self.observed, self.r))

    @property
    def p_corrected(self) -> Array:
        """Test each target against every surrogate's best target, to bound any false positive."""
        both = np.vstack([self.observed, self.r])
        z = np.nan_to_num((both - both.mean(axis=0)) / (both.std(axis=0) + 1e-300), nan=-np.inf)
        return self._if_defined(p_value(z[0], z[1:].max(axis=1, keepdims=True)))

    def _if_defined(self, p: Array) -> Array:
        return np.where(np.isnan(self.observed), np.nan, p)


@dataclass(frozen=True)
class PairedDifference:
    """First minus second: the defined `values`, their mean with its 95% interval, and a two-sided p."""

    values: Array
    mean: float
    low: float
    high: float
    p: float


def paired_difference(
    first: ArrayLike, second: ArrayLike, test_to_train: float = 0.0
) -> PairedDifference | None:
    """Student's paired t test, or None with fewer than two pairs that are defined.

    Folds share training data, so their differences are alike and the plain test is too bold. Nadeau and
    Bengio's correction takes the variance of the mean as s^2 (1 / n + `test_to_train`), the last being the
    ratio of a fold's test data to its training data. It is 0 for independent pairs.
    """
    values = np.asarray(first, float) - np.asarray(second, float)
    values = values[np.isfinite(values)]
    n = len(values)
    if n < 2:
        return None
    # Two runs of one model on other hardware differ by rounding, which is no evidence however steady.
    values[np.abs(values) < 1e-9] = 0.0
    mean, error = float(values.mean()), math.sqrt(values.var(ddof=1) * (1 / n + test_to_train))
    reach = float(stats.t.ppf(0.975, n - 1)) * error
    if error > 1e-12:
        p = float(2 * stats.t.sf(abs(mean) / error, n - 1))
    elif mean:
        p = 0.5 ** (n - 1)  # equal differences have no spread to go by, but the sign test still holds
    else:
        p = 1.0
    return PairedDifference(values, mean, mean - reach, mean + reach, p)


def holm(p: Sequence[float]) -> list[float]:
    """Return p-values adjusted by Holm's method, which bounds the chance of any false finding among them."""
    order = np.argsort(p, kind="stable")
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(np.asarray(p)[order] * np.arange(len(p), 0, -1))
    return adjusted.clip(max=1.0).tolist()


def mean_and_sem(values: ArrayLike) -> tuple[float, float]:
    """Return the mean of the defined values, and its standard error."""
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    mean = float(known.mean()) if len(known) else math.nan
    return mean, float(stats.sem(known)) if len(known) > 1 else math.nan
