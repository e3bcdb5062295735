"""Fitting a detector to some blocks: a regressor, and a trigger that is tuned on held-out scores."""

from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation.detection._events import ScoreTrace
from cortigrasp.evaluation.detection._tuning import TunedTrigger, tune_trigger
from cortigrasp.evaluation.splitters._groups import inner_groups
from cortigrasp.solvers.moments._split import Split
from cortigrasp.study.settings._tasks import OnsetSettings
from cortigrasp.study.tasks.onset._onsets import Timeline
from cortigrasp.training._training import Training

_DWELLS = (0.1, 0.2, 0.3)  # seconds
_REFRACTORIES = (1.0, 2.0)
_LEAST_ONSETS = 5


@dataclass(frozen=True)
class FittedDetector:
    """`train` says how the regressor's features were scaled and selected."""

    regressor: Regressor
    train: Split
    trigger: TunedTrigger
    inner_fits: list[Regressor]


@dataclass(frozen=True)
class DetectorFitter:
    decoder: Regressor
    folds: FoldedData
    timeline: Timeline
    task: OnsetSettings
    training: Training

    def fit(self, blocks: list[int]) -> FittedDetector:
        """Fit on these blocks alone. Each of a few groups of them is held out in turn to tune the trigger."""
        self._check_enough(blocks)
        groups = self._inner_groups(blocks)
        trains = [self._prepared([block for block in blocks if block not in group]) for group in groups]
        fits = [clone(self.decoder) for _ in groups]
        for fit, train, group in zip(fits, trains, groups, strict=True):
            validation = self.folds.whole.take(group).seen_as(train) if fit.needs_validation else None
            with self.training.named("trigger"):
                fit.fit_split(train, validation)
        if self.decoder.is_closed_form:
            # One penalty for all, or the scores' scale would differ from group to group.
            fits = [self._refitted(train, fits) for train in trains]
        traces = [self.trace(*each) for each in zip(fits, trains, groups, strict=True)]

        task = self.task
        dwells, refractories = (
            self._samples(task.dwell, _DWELLS),
            self._samples(task.refractory, _REFRACTORIES),
        )
        trigger = tune_trigger(traces, task.window, task.false_per_minute, dwells, refractories)
        train = self._prepared(blocks)
        return FittedDetector(self._refitted(train, fits), train, trigger, fits)

    def trace(self, regressor: Regressor, train: Split, blocks: list[int]) -> ScoreTrace:
        """Return a fitted regressor's scores on some blocks."""
        held_out = self.folds.whole.take(blocks).seen_as(train)
        return self.timeline.trace(held_out.times, regressor.predict_split(held_out)[:, 0].cpu().numpy())

    def _prepared(self, blocks: list[int]) -> Split:
        return self.folds.prepare(self.folds.whole.take(blocks))

    def _refitted(self, train: Split, tuned: list[Regressor]) -> Regressor:
        regressor = clone(self.decoder)
        regressor.fit_whole(train, tuned)
        return regressor

    def _inner_groups(self, blocks: list[int]) -> list[list[int]]:
        """Hold out what the test holds out where there are several of that, and else consecutive blocks."""
        plan = self.folds.plan
        groups = inner_groups(plan.units, plan.splitter.holds_out, blocks) or [[block] for block in blocks]
        n_groups = min(len(groups), 5 if self.decoder.is_closed_form else 3)
        shares = np.array_split(np.arange(len(groups)), n_groups)
        return [sorted(block for index in share for block in groups[index]) for share in shares]

    def _samples(self, seconds: float | str, choices: tuple[float, ...]) -> list[int]:
        candidates = choices if isinstance(seconds, str) else [seconds]
        return sorted({max(round(each * self.timeline.sfreq), 1) for each in candidates})

    def _check_enough(self, blocks: list[int]) -> None:
        if len(blocks) < 2:
            raise CortigraspError(
                "A detector is tuned on two training blocks or more. Set cv.folds to 3 or more."
            )
        n_onsets = np.isin(self.timeline.onset_rows, self.folds.whole.take(blocks).times).sum()
        if n_onsets < _LEAST_ONSETS:
            raise CortigraspError(
                f"A fold has {n_onsets} onsets to train on, and needs at least {_LEAST_ONSETS}. Give a "
                "recording with more, spread over its length; for trials=level or trials=speed, check "
                "trials.threshold."
            )
