"""A classifier's held-out predictions at each time, for the true labels and for shuffled ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.evaluation.classification._shuffles import Codes
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.splitters._splitter import Partition


class Fitted(NamedTuple):
    """What the fits of all folds give. Trials that no fold tests have zeros.

    `probabilities` is (times, trials, classes), or None if only labellings were asked for. `permuted` has the
    closed form's classes, (labellings, times, trials). Each of `details` is (times, fits, ...).
    """

    probabilities: Array | None
    permuted: NDArray[np.int16]
    details: dict[str, Array]


class FoldFits(Protocol):
    """A classifier with the trials that it is to be fitted to, at one or more times."""

    @property
    def scale_on_all(self) -> bool:
        """Whether the features are scaled on all trials, as the published protocol does."""

    @property
    def permutes_exactly(self) -> bool:
        """Whether the closed form is the classifier itself, and not a stand-in for it."""

    def fit(self, partitions: Sequence[Partition], codes: Codes | None, labellings: Codes) -> Fitted:
        """Fit the classifier to `codes`, and the closed form to each of `labellings`, in every partition."""


@dataclass(frozen=True)
class HeldOut:
    """Predictions for the tested trials.

    Attributes
    ----------
    predictions : ndarray of shape (times, trials)
        The class that was named.
    probabilities : ndarray of shape (times, trials, classes) or None
        None where the closed form was fitted in place of the classifier.
    shuffles : ndarray of shape (shuffles, trials)
        The shuffled labels.
    shuffled_predictions : ndarray of shape (shuffles, times, trials)
        What was named after a fit to each shuffle.
    stand_in : ndarray of shape (times, trials) or None
        Where another model was fitted to the shuffles, what that model names for the true labels.
    details : dict
        What the fits tell of themselves, each of shape (times, fits, ...).
    """

    predictions: NDArray[np.integer]
    probabilities: Array | None
    shuffles: Codes
    shuffled_predictions: NDArray[np.integer]
    stand_in: NDArray[np.integer] | None = None
    details: dict[str, Array] = field(default_factory=dict)

    def at(self, times: Codes) -> "HeldOut":
        """Return each trial's predictions at its own one of `times`, as if there were a single time."""
        own = times[None], np.arange(len(times))
        return HeldOut(
            self.predictions[own],
            None if self.probabilities is None else self.probabilities[own],
            self.shuffles,
            self.shuffled_predictions[:, *own],
            None if self.stand_in is None else self.stand_in[own],
        )


def hold_out(
    fits: FoldFits, folds: TrialFolds, shuffles: Codes, *, refit: bool = False, closed_form_only: bool = False
) -> HeldOut:
    """Cross-validate on the true labels and on each of `shuffles`, which is (shuffles, all trials).

    Shuffles are fitted in closed form, all at once. With `refit` the classifier itself is fitted to each. A
    fixed test set needs neither, since its labels play no part in the fit.
    """
    tested, none = folds.tested, shuffles[:0]
    needs_fits = len(shuffles) > 0 and not folds.has_fixed_test_set
    in_closed_form = needs_fits and (closed_form_only or not refit)
    labellings = np.vstack([folds.codes, shuffles if in_closed_form else none])
    if closed_form_only:
        fitted = fits.fit(folds.fits, None, labellings)
    else:
        fitted = fits.fit(folds.fits, folds.codes, labellings if in_closed_form else none)
    permuted = fitted.permuted[..., tested]
    probabilities = None if fitted.probabilities is None else fitted.probabilities[:, tested]
    predictions = permuted[0] if probabilities is None else probabilities.argmax(axis=-1)

    stand_in = None
    if in_closed_form:
        shuffled = permuted[1:]
        if not (closed_form_only or fits.permutes_exactly):
            stand_in = permuted[0]
    elif needs_fits:
        shuffled = np.stack([_refitted(fits, folds, labels) for labels in shuffles])
    else:
        shuffled = np.broadcast_to(predictions, (len(shuffles), *predictions.shape))
    return HeldOut(predictions, probabilities, shuffles[:, tested], shuffled, stand_in, fitted.details)


def best_time(fits: FoldFits, folds: TrialFolds, train: Sequence[int], prefer_first: bool = False) -> int:
    """Return the index of the time at which the closed form is most accurate within these training trials.

    With `prefer_first`, another time must beat the first by a standard error of the difference.
    """
    predictions = fits.fit(folds.inner_partitions(train), None, folds.codes[None]).permuted[0]
    is_right = predictions[:, train] == folds.codes[train]
    hits = is_right.sum(axis=1)
    # Of equally good times, the one with the best neighbours is the least likely to be luck.
    neighbours = np.convolve(hits, np.ones(3))[1:-1]
    best = int(np.lexsort((-neighbours, -hits))[0])
    disagreements = (is_right[best] != is_right[0]).sum()
    return 0 if prefer_first and hits[best] - hits[0] <= np.sqrt(disagreements) else best


def p_value(score: Array | float, null: Array) -> float:
    """The share of labellings, the true one included, that score as well as the true one."""
    return float((1 + (null >= score - 1e-12).sum()) / (1 + len(null)))


def _refitted(fits: FoldFits, folds: TrialFolds, labels: Codes) -> NDArray[np.int16]:
    probabilities = fits.fit(folds.fits, labels, labels[None][:0]).probabilities
    assert probabilities is not None
    return probabilities[:, folds.tested].argmax(axis=-1).astype(np.int16)
