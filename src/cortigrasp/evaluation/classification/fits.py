"""A classifier's held-out predictions in every fold and at every time, for true and for shuffled labels."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.decoders import Classifier
from cortigrasp.decoders.classifiers.pipeline import FittedPipeline, TrialPipeline
from cortigrasp.evaluation.classification.design import Codes
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.learning import MOST_SURROGATES, classify_in_use, places_by
from cortigrasp.evaluation.splitters import Partition
from cortigrasp.features.extract import Features
from cortigrasp.solvers.devices import upload

# Does the folds' work, which is given by name, and returns the results.
FoldRunner = Callable[[Mapping[str, Callable[[], Any]]], list[Any]]
_KEPT_BYTES = 2**29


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

    @property
    def learns(self) -> bool:
        """Whether each tested trial is learnt from afterwards. Labellings are then those that are learnt."""

    def fit(self, partitions: Sequence[Partition], codes: Codes | None, labellings: Codes) -> Fitted:
        """Fit the classifier to `codes`, and the closed form to each of `labellings`, in every partition."""


@dataclass(frozen=True)
class ClassPredictions:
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
    are_learnt : bool
        Whether the shuffles were learnt during the test, by a classifier that was fitted to the true labels.
    """

    predictions: NDArray[np.integer]
    probabilities: Array | None
    shuffles: Codes
    shuffled_predictions: NDArray[np.integer]
    stand_in: NDArray[np.integer] | None = None
    details: dict[str, Array] = field(default_factory=dict)
    are_learnt: bool = False

    def at(self, times: Codes) -> "ClassPredictions":
        """Return each trial's predictions at its own one of `times`, as if there were a single time."""
        own = times[None], np.arange(len(times))
        return ClassPredictions(
            self.predictions[own],
            None if self.probabilities is None else self.probabilities[own],
            self.shuffles,
            self.shuffled_predictions[:, *own],
            None if self.stand_in is None else self.stand_in[own],
        )


def predict_held_out(
    fits: FoldFits,
    folds: TrialFolds,
    shuffles: Codes,
    *,
    refit: bool = False,
    closed_form_only: bool = False,
    illustrates: bool = False,
) -> ClassPredictions:
    """Cross-validate on the true labels and on each of `shuffles`, which is (shuffles, all trials).

    Shuffles are fitted in closed form, all at once. With `refit` the classifier itself is fitted to each. A
    fixed test set needs neither, since its labels play no part in the fit. What only `illustrates` takes the
    folds' `few_fits`.
    """
    partitions = folds.few_fits if illustrates else folds.fits
    tested, none = folds.tested, shuffles[:0]
    if fits.learns:
        shuffles = shuffles[:MOST_SURROGATES]
        fitted = fits.fit(partitions, folds.codes, shuffles)
        found = cast(Array, fitted.probabilities)[:, tested]
        learnt = fitted.permuted[..., tested]
        return ClassPredictions(
            found.argmax(axis=-1), found, shuffles[:, tested], learnt, None, fitted.details, True
        )
    needs_fits = len(shuffles) > 0 and not folds.has_fixed_test_set
    in_closed_form = needs_fits and (closed_form_only or not refit)
    labellings = np.vstack([folds.codes, shuffles if in_closed_form else none])
    if closed_form_only:
        fitted = fits.fit(partitions, None, labellings)
    else:
        fitted = fits.fit(partitions, folds.codes, labellings if in_closed_form else none)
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
    return ClassPredictions(
        predictions, probabilities, shuffles[:, tested], shuffled, stand_in, fitted.details
    )


def best_time(
    fits: FoldFits, folds: TrialFolds, train: Sequence[int], prefer_first: bool = False, earliest: int = 0
) -> int:
    """Return the index of the time at which the closed form is most accurate within these training trials.

    With `prefer_first`, another time must beat the first by a standard error of the difference. No time
    before the one at `earliest` is chosen.
    """
    predictions = fits.fit(folds.inner_partitions(train), None, folds.codes[None]).permuted[0]
    is_right = predictions[:, train] == folds.codes[train]
    hits = is_right.sum(axis=1)
    # Of equally good times, the one with the best neighbours is the least likely to be luck.
    neighbours = np.convolve(hits, np.ones(3))[1:-1]
    best = earliest + int(np.lexsort((-neighbours[earliest:], -hits[earliest:]))[0])
    disagreements = (is_right[best] != is_right[0]).sum()
    return 0 if prefer_first and hits[best] - hits[0] <= np.sqrt(disagreements) else best


def _refitted(fits: FoldFits, folds: TrialFolds, labels: Codes) -> NDArray[np.int16]:
    probabilities = fits.fit(folds.fits, labels, labels[None][:0]).probabilities
    assert probabilities is not None
    return probabilities[:, folds.tested].argmax(axis=-1).astype(np.int16)


def run_in_turn(works: Mapping[str, Callable[[], Any]]) -> list[Any]:
    """The runner that needs no Lightning."""
    return [work() for work in works.values()]


@dataclass(frozen=True)
class TrialWindows:
    """The trials as a pipeline sees them at each time.

    `ends` is (times, trials): the row of `features` at which each window ends, or -1 where the data hold no
    such window. `files` numbers the file of each segment.
    """

    pipeline: TrialPipeline
    features: Features
    ends: Indices
    files: Sequence[int] | None = None
    _kept: dict[int, Tensor] = field(default_factory=dict, init=False, repr=False)

    def rows(self, time: int) -> Tensor:
        """Return (trials, columns). A trial with no window at this time has another's row."""
        if time not in self._kept:
            if sum(rows.nbytes for rows in self._kept.values()) > _KEPT_BYTES:
                self._kept.clear()
            # All times at once share one pass of the running mean through the recordings.
            all_fit = 8 * self.ends.size * self.pipeline.n_columns <= _KEPT_BYTES / 4
            times = list(range(len(self.ends))) if all_fit else [time]
            ends = self.ends[times]
            ends = np.where(ends >= 0, ends, ends.max(axis=1, keepdims=True))
            rows = self.pipeline.describe(self.features, ends.ravel(), self.files)
            self._kept.update(zip(times, rows.split(ends.shape[1]), strict=True))
        return self._kept[time]

    def rows_of(self, trials: Sequence[int] | Indices, time: int = 0) -> Tensor:
        """Return the rows of some trials."""
        rows = self.rows(time)
        return rows.index_select(0, upload(np.asarray(trials, np.int64), rows.device))

    def at(self, time: int) -> "TrialWindows":
        """Return the windows of one time."""
        single = replace(self, ends=self.ends[[time]])
        single._kept[0] = self.rows(time)
        return single


@dataclass
class PipelineFits:
    """Fits any classifier, with the fitted stages before it, in one fold and at one time after another.

    With `time_of_fit`, each partition is fitted at its own time alone, and the result has one time. A trial
    with no window at some time is not trained on, and gets the first class there, which is a guess.
    """

    windows: TrialWindows
    folds: TrialFolds
    run: FoldRunner = run_in_turn
    time_of_fit: Sequence[int] | None = None
    fitted: FittedPipeline | None = None  # where all folds share one fit, which has been made
    learns: bool = False
    scale_on_all = False

    @property
    def permutes_exactly(self) -> bool:
        return self.windows.pipeline.permutes_exactly

    def fit(self, partitions: Sequence[Partition], codes: Codes | None, labellings: Codes) -> Fitted:
        if self.time_of_fit is None:
            times = np.tile(np.arange(len(self.windows.ends))[:, None], len(partitions))
        else:
            times = np.array([self.time_of_fit])
        shape = len(times), len(self.folds.codes)
        probabilities = np.zeros((*shape, len(self.folds.classes)))
        permuted = np.zeros((len(labellings), *shape), np.int16)

        def work(slot: int, number: int) -> dict[str, Tensor]:
            time = times[slot, number]
            partition = _reaching(partitions[number], self.windows.ends[time] >= 0)
            if not self.learns:
                permuted[:, slot, partition.test] = self._permuted(time, partition, labellings)
            if codes is None or not partition.test:
                return {}
            seen, fitted = self._fitted(time, partition, codes)
            if fitted is None:
                probabilities[slot][np.array(partition.test)[:, None], seen] = 1 / len(seen)
                return {}
            if self.learns:
                found = self._in_use(fitted, time, partition, seen, np.vstack([codes, labellings]))
                permuted[:, slot, partition.test] = seen[found[:, 1:].argmax(axis=2).T]
                found = found[:, 0]
            else:
                found = fitted.probabilities(self.windows.rows_of(partition.test, time)).cpu().numpy()
            probabilities[slot][np.array(partition.test)[:, None], seen] = found
            return fitted.classifier.fit_details()

        works = {}
        for slot, number in np.ndindex(times.shape):
            name = f"fold_{number + 1}" if len(times) == 1 else f"fold_{number + 1}_time_{slot + 1}"
            works[name] = partial(work, slot, number)
        details = self.run(works)
        return Fitted(None if codes is None else probabilities, permuted, _stacked(details, times.shape))

    def _permuted(self, time: int, partition: Partition, labellings: Codes) -> Codes:
        if not len(labellings):
            return labellings[:, partition.test]
        seen = labellings[:, partition.train]
        predictions = np.repeat(seen[:, :1], len(partition.test), axis=1)
        varied = np.ptp(seen, axis=1) > 0  # a fit to one class names that class
        if varied.any() and partition.test:
            train, test = (
                self.windows.rows_of(partition.train, time),
                self.windows.rows_of(partition.test, time),
            )
            predictions[varied] = self.windows.pipeline.predict_permuted(train, seen[varied], test)
        return predictions

    def _fitted(self, time: int, partition: Partition, codes: Codes) -> tuple[Codes, FittedPipeline | None]:
        """Return the classes that the fit knows, and the fit if those are two or more."""
        pipeline, train, classes = self.windows.pipeline, partition.train, self.folds.classes
        seen = np.arange(len(classes)) if pipeline.knows_classes else np.unique(codes[train])
        if len(seen) < 2 or self.fitted:
            return seen, self.fitted
        groups = self.folds.groups_within(train)
        return seen, pipeline.fit(self.windows.rows_of(train, time), classes[codes[train]], groups)

    def _in_use(
        self, fitted: FittedPipeline, time: int, partition: Partition, seen: Codes, labellings: Codes
    ) -> Array:
        """Return (test trials, labellings, classes). Each person begins from the fit."""
        fitted.remember(self.windows.rows_of(partition.train, time))
        test, code_in_fit = np.array(partition.test), np.full(len(self.folds.classes), -1)
        code_in_fit[seen] = np.arange(len(seen))
        found, order = np.zeros((len(test), len(labellings), len(seen))), np.argsort(test)
        for places in places_by([self.folds.units[trial].origin.subject for trial in test[order]]):
            trials = test[order[places]]
            x = fitted.features(self.windows.rows_of(trials, time))
            labels = upload(code_in_fit[labellings[:, trials]].T, x.device)
            found[order[places]] = classify_in_use(fitted.classifier, x, labels).cpu().numpy()
        return found


@dataclass(frozen=True)
class BatchedFits:
    """Lets a classifier that `batches_folds` solve all folds and times of (times, trials, features) together.

    The features are standardised on each fold's training trials, or with `scale_on_all` on all trials.
    Without `calibrate`, only the order of each trial's probabilities means anything. `progress` is told the
    share that is done.
    """

    classifier: Classifier
    features: Tensor
    folds: TrialFolds
    run: FoldRunner = run_in_turn
    scale_on_all: bool = False
    calibrate: bool = True
    progress: Callable[[float], None] = lambda share: None
    permutes_exactly = learns = False

    def fit(self, partitions: Sequence[Partition], codes: Codes | None, labellings: Codes) -> Fitted:
        n_times, n_trials = self.features.shape[:2]
        training, testing = np.zeros((2, len(partitions), n_trials), bool)
        groups = np.full(training.shape, -1)
        for number, partition in enumerate(partitions):
            training[number, partition.train] = testing[number, partition.test] = True
            own = self.folds.groups_within(partition.train)
            groups[number, partition.train] = -1 if own is None else own
        passes = (codes is not None) + (len(labellings) > 0)
        done = 0.0

        def advance(n_fits: float) -> None:
            nonlocal done
            done += n_fits
            self.progress(done / (passes * n_times * len(partitions)))

        def work() -> Fitted:
            batch = self.classifier.fold_batch(
                self.features, self.folds.classes, training, testing, self.scale_on_all, advance
            )
            probabilities, details = None, {}
            if codes is not None:
                probabilities, details = batch.classify(codes, groups, self.calibrate)
            return Fitted(probabilities, batch.classify_in_closed_form(labellings), details)

        return self.run({"folds": work})[0]


def fits_at_every_time(
    windows: TrialWindows,
    folds: TrialFolds,
    run: FoldRunner = run_in_turn,
    scale_on_all: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> FoldFits:
    """Return the batch where the classifier has one and nothing but scaling is fitted before it."""
    pipeline, view = windows.pipeline, windows.pipeline.views[0]
    only_scaled = len(pipeline.views) == 1 and view.scaling == "column" and not (view.fixed or view.fitted)
    all_classes_seen = all(len(set(folds.codes[fit.train])) == len(folds.classes) for fit in folds.fits)
    if pipeline.classifier.batches_folds and only_scaled and all_classes_seen and (windows.ends >= 0).all():
        features = torch.stack([windows.rows(time) for time in range(len(windows.ends))])
        return BatchedFits(pipeline.classifier, features, folds, run, scale_on_all, progress=progress)
    return PipelineFits(windows, folds, run)


def _reaching(partition: Partition, has_window: Mask) -> Partition:
    train = [trial for trial in partition.train if has_window[trial]]
    test = [trial for trial in partition.test if has_window[trial]]
    return (
        replace(partition, train=train, test=test)
        if train or not partition.train
        else replace(partition, test=[])
    )


def _stacked(details: list[dict[str, Tensor]], shape: tuple[int, ...]) -> dict[str, Array]:
    """Return what every fit tells, each as (times, fits, ...)."""
    by_name = defaultdict(list)
    for own in details:
        for name, values in own.items():
            by_name[name].append(values.detach())
    complete = {name: values for name, values in by_name.items() if len(values) == len(details)}
    return {name: torch.stack(values).unflatten(0, shape).cpu().numpy() for name, values in complete.items()}


def predict_after_fewer(
    fits: FoldFits, folds: TrialFolds, share: float, closed_form_only: bool
) -> tuple[float, NDArray[np.integer]]:
    """Train on the first `share` of each class, as a shorter calibration would have. `fits` has one time.

    Return the mean number of training trials, and the classes that are named for the tested ones.
    """
    codes = folds.codes
    partitions = [replace(fit, train=_first_share(fit.train, codes, share)) for fit in folds.fits]
    if closed_form_only:
        predictions = fits.fit(partitions, None, codes[None]).permuted[0, 0]
    else:
        predictions = cast(Array, fits.fit(partitions, codes, codes[None][:0]).probabilities)[0].argmax(
            axis=1
        )
    return float(np.mean([len(partition.train) for partition in partitions])), predictions[folds.tested]


def _first_share(train: list[int], codes: Indices, share: float) -> list[int]:
    kept: list[int] = []
    for code in np.unique(codes[train]):
        own = [trial for trial in train if codes[trial] == code]
        kept += own[: round(share * len(own))]
    return sorted(kept)
