"""Fitting a classifier in every fold at every time: one fit after another, or all in a batch."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.decoders import Classifier
from cortigrasp.decoders.classifiers._pipeline import FittedPipeline, TrialPipeline
from cortigrasp.evaluation.classification._held_out import Fitted, FoldFits
from cortigrasp.evaluation.classification._shuffles import Codes
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.splitters._splitter import Partition
from cortigrasp.features._extract import Features
from cortigrasp.solvers._upload import upload

# Does the folds' work, which is given by name, and returns the results.
FoldRunner = Callable[[Mapping[str, Callable[[], Any]]], list[Any]]
_KEPT_BYTES = 2**29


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
            ends = self.ends[time]
            ends = np.where(ends >= 0, ends, ends.max())
            self._kept[time] = self.pipeline.describe(self.features, ends, self.files)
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
    latest: FittedPipeline | None = field(default=None, init=False)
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
            permuted[:, slot, partition.test] = self._permuted(time, partition, labellings)
            if codes is None:
                return {}
            probabilities[slot, partition.test], details = self._predicted(time, partition, codes)
            return details

        works = {}
        for slot, number in np.ndindex(times.shape):
            name = f"fold_{number + 1}" if len(times) == 1 else f"fold_{number + 1}_time_{slot + 1}"
            works[name] = partial(work, slot, number)
        details = self.run(works)
        return Fitted(None if codes is None else probabilities, permuted, _stacked(details, times.shape))

    def _permuted(self, time: int, partition: Partition, labellings: Codes) -> Codes:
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

    def _predicted(self, time: int, partition: Partition, codes: Codes) -> tuple[Array, dict[str, Tensor]]:
        probabilities = np.zeros((len(partition.test), len(self.folds.classes)))
        seen = np.unique(codes[partition.train])
        if len(seen) < 2 or not partition.test:
            probabilities[:, seen] = 1 / len(seen)
            return probabilities, {}
        labels, groups = self.folds.classes[codes[partition.train]], self.folds.groups_within(partition.train)
        train, test = self.windows.rows_of(partition.train, time), self.windows.rows_of(partition.test, time)
        self.latest = self.windows.pipeline.fit(train, labels, groups)
        probabilities[:, seen] = self.latest.probabilities(test).cpu().numpy()
        return probabilities, self.latest.classifier.fit_details()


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
    permutes_exactly = False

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
    return replace(partition, train=train, test=test) if train else replace(partition, test=[])


def _stacked(details: list[dict[str, Tensor]], shape: tuple[int, ...]) -> dict[str, Array]:
    """Return what every fit tells, each as (times, fits, ...)."""
    by_name = defaultdict(list)
    for own in details:
        for name, values in own.items():
            by_name[name].append(values.detach())
    complete = {name: values for name, values in by_name.items() if len(values) == len(details)}
    return {name: torch.stack(values).unflatten(0, shape).cpu().numpy() for name, values in complete.items()}
