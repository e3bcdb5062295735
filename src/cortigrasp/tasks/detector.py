"""Fitting a detector of onsets, and scoring its detections as events."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data.dataset import Dataset
from cortigrasp.data.grasps import REST_CLASS, is_rest
from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation.detection import (
    ScoreTrace,
    TunedTrigger,
    count_events,
    latencies,
    nearness,
    shifted_hits,
    tried_thresholds,
    tune_trigger,
)
from cortigrasp.evaluation.folds import FoldedData
from cortigrasp.evaluation.learning import Use, decode_in_use, in_batches
from cortigrasp.evaluation.significance import p_value, widened
from cortigrasp.evaluation.splitters import Partition, inner_groups
from cortigrasp.features.extract import Features
from cortigrasp.features.trials import Trial
from cortigrasp.progress import silent
from cortigrasp.settings.kinds import OnsetSettings
from cortigrasp.settings.run import Settings
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Trigger
from cortigrasp.tasks.trials import labelled_trials
from cortigrasp.training.trainer import Training

_SECONDS_APART = 1000.0  # between segments on the common clock, so that no window spans two
_DWELLS = (0.1, 0.2, 0.3)  # seconds
_REFRACTORIES = (1.0, 2.0)
_LEAST_ONSETS = 5


def onset_source(dataset: Dataset, settings: Settings) -> str:
    """Resolve `trials=auto`: events that were asked for come first, then a behaviour, then any events."""
    data = settings.data
    if settings.trials.source not in ("auto", "none"):
        return settings.trials.source
    if settings.trials.channel:
        return "switch"
    asks_for_events = data.labels or data.events_path or data.event_channels or data.trial_labels
    return "level" if dataset.targets and not asks_for_events else "events"


def true_onsets(dataset: Dataset, settings: Settings, source: str) -> list[Trial]:
    if dataset.cut:
        raise CortigraspError(
            "Onsets are detected in a continuous recording, and these data are cut into trials. Give the "
            "recording that they were cut from, or classify them with study=motor_imagery."
        )
    chosen = replace(settings, trials=replace(settings.trials, source=source))
    trials = labelled_trials(dataset, chosen)
    movements = [trial for trial in trials if not is_rest(trial.label)]
    if len(movements) < len(trials):
        notice(
            f"{len(trials) - len(movements)} events called {REST_CLASS} start no movement, so are no onsets."
        )
    # Two kinds of event at one time, or a movement under way at the first sample, are no further onsets.
    distinct = {(trial.segment, trial.onset): trial for trial in movements if trial.onset > 0}
    return [distinct[key] for key in sorted(distinct)]


@dataclass(frozen=True)
class Timeline:
    """Rows of features and onsets on one clock, in seconds. `onset_rows` has the row before each onset."""

    time: Array
    stretch: Indices
    onsets: Array
    onset_rows: Indices
    trials: list[Trial]
    sfreq: float

    @classmethod
    def of(cls, dataset: Dataset, features: Features, trials: list[Trial], sfreq: float) -> "Timeline":
        """`sfreq` is the features' rate. An onset that lies among no features has the row -1."""
        lengths = [segment.n_samples / dataset.sfreq + _SECONDS_APART for segment in dataset.segments]
        starts = np.cumsum([0.0, *lengths])
        segments = np.array([trial.segment for trial in trials], int)
        seconds = np.array([trial.onset for trial in trials])
        return cls(
            time=starts[features.segment] + features.position / dataset.sfreq,
            stretch=np.repeat(np.arange(len(features.lengths)), features.lengths),
            onsets=starts[segments] + seconds,
            onset_rows=features.unbroken(segments, seconds * dataset.sfreq, 1),
            trials=trials,
            sfreq=sfreq,
        )

    def trace(self, rows: Indices, score: Array) -> ScoreTrace:
        """Return the scores of some rising rows, with the onsets that lie among them."""
        is_break = (np.diff(rows) != 1) | (np.diff(self.stretch[rows]) != 0)
        is_inside = np.isin(self.onset_rows, rows)
        places = np.searchsorted(rows, self.onset_rows[is_inside])
        run = np.r_[0, np.cumsum(is_break)]
        return ScoreTrace(score, self.time[rows], run, self.onsets[is_inside], places, self.sfreq)

    def labels_among(self, rows: Indices) -> tuple[list[str], Counter[str]]:
        """Return the labels of the onsets among these rows, and count the others."""
        is_inside = np.isin(self.onset_rows, rows)
        labels = [self.trials[index].label for index in np.flatnonzero(is_inside)]
        return labels, +Counter({"lying in no scored sample": int((~is_inside).sum())})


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
    trigger: Trigger | None = None  # of a saved detector that is scored as it is

    def fit(self, blocks: list[int]) -> FittedDetector:
        """Fit on these blocks alone. Each of a few groups of them is held out in turn to tune the trigger."""
        if self.trigger:
            train = self._prepared(blocks)
            regressor = self._refitted(train, [])
            thresholds = tried_thresholds([self.trace(regressor, train, blocks)])
            return FittedDetector(regressor, train, TunedTrigger(self.trigger, thresholds), [])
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

    def test(self, fitted: FittedDetector, partition: Partition) -> "TestedFold":
        trace = self.trace(fitted.regressor, fitted.train, partition.test)
        return TestedFold(partition.name, self.folds.whole.take(partition.test).times, trace, fitted)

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


@dataclass(frozen=True)
class TestedFold:
    """A held-out trace at some `rows` of features, and the detector that was fitted without it."""

    name: str
    rows: Indices
    trace: ScoreTrace
    fitted: FittedDetector
    features: Features | None = None  # where the fold has a cap of its own

    @property
    def trigger(self) -> TunedTrigger:
        return self.fitted.trigger

    @property
    def fired(self) -> Mask:
        stage = self.trigger.stage
        return self.trace.detect(np.array([stage.threshold]), stage.dwell, stage.refractory)[:, 0]

    @property
    def probability(self) -> Array:
        return self.trigger.stage.probability(self.trace.score)


def event_scores(folds: list[TestedFold], task: OnsetSettings) -> dict[str, Any]:
    """Return the scores over all folds together, and each fold's."""
    delays = [latencies(fold.trace.time[fold.fired], fold.trace.onsets, task.window) for fold in folds]
    hits = np.array([np.isfinite(each).sum() for each in delays])
    false = np.array([fold.fired.sum() for fold in folds]) - hits
    onsets = np.array([len(each) for each in delays])
    minutes = np.array([fold.trace.minutes for fold in folds])
    hit_delays = np.concatenate([each[np.isfinite(each)] for each in delays])
    return {
        "hit_rate": hits.sum() / onsets.sum(),
        "false_per_minute": false.sum() / minutes.sum(),
        "latency": np.median(hit_delays) if len(hit_delays) else np.nan,
        "n_onsets": int(onsets.sum()),
        "n_hits": int(hits.sum()),
        "n_false": int(false.sum()),
        "minutes": minutes.sum(),
        "window": list(task.window),
        "latencies": hit_delays,
        "fold_names": [fold.name for fold in folds],
        "n_onsets_folds": onsets,
        "hit_rate_folds": np.where(onsets > 0, hits / onsets.clip(1), np.nan),
        "false_per_minute_folds": false / minutes,
    }


def shifted_hit_rates(folds: list[TestedFold], task: OnsetSettings, n_shifts: int, seed: int) -> Array:
    """Score the same detections against shifted onsets."""
    traces = [fold.trace for fold in folds]
    detections = [fold.trace.time[fold.fired] for fold in folds]
    return shifted_hits(traces, detections, task.window, n_shifts, seed) / sum(len(t.onsets) for t in traces)


def learnt_hit_rates(
    folds: list[TestedFold], uses: list[Use], task: OnsetSettings, n_shifts: int, seed: int, like: Tensor
) -> Array:
    """Let the same learners learn shifted onsets, and score what they then detect."""
    rng, hits = np.random.default_rng(seed), [np.zeros(0)]
    for count in in_batches(n_shifts, like, silent):
        onsets = [fold.trace.shifted_onsets(count, rng) for fold in folds]
        targets = [
            np.stack([nearness(fold.trace.time, own, task.window) for own in shifted], 1)
            for fold, shifted in zip(folds, onsets, strict=True)
        ]
        scores = (
            decode_in_use(uses, like.new_tensor(np.concatenate(targets))[..., None])[..., 0].cpu().numpy()
        )
        hits.append(np.zeros(count))
        for fold, shifted, score in zip(folds, onsets, by_fold(folds, scores), strict=True):
            stage = fold.trigger.stage
            fired = replace(fold.trace, score=score).detect(
                np.full(count, stage.threshold), stage.dwell, stage.refractory
            )
            delays = [
                latencies(fold.trace.time[own], each, task.window)
                for own, each in zip(fired.T, shifted, strict=True)
            ]
            hits[-1] += np.isfinite(delays).sum(axis=1)
    return np.concatenate(hits) / sum(len(fold.trace.onsets) for fold in folds)


def by_fold(folds: list[TestedFold], values: Array) -> list[Array]:
    """Divide what has one row for each tested one."""
    return np.split(values, np.cumsum([len(fold.rows) for fold in folds])[:-1])


def chance_level(hit_rate: float, rates: Array, widen: bool) -> dict[str, Any] | None:
    """Set the hit rate against those of shifted onsets. `widen` is for those of a cross-validation."""
    if not len(rates):
        return None
    mean = rates.mean()
    if widen:
        rates = widened(rates).clip(0)
    return {
        "method": "onset_shift",
        "surrogates": len(rates),
        "hit_rate_mean": mean,
        "hit_rate_95": min(np.percentile(rates, 95), 1.0),
        "p": p_value(hit_rate, rates),
    }


def operating_curve(folds: list[TestedFold], task: OnsetSettings) -> dict[str, Array]:
    """Return the held-out scores as every fold's threshold is lowered, until the false activations peak."""
    counts = [
        count_events(
            [fold.trace],
            fold.trigger.thresholds,
            fold.trigger.stage.dwell,
            fold.trigger.stage.refractory,
            task.window,
        )
        for fold in folds
    ]
    hits, false = np.sum(counts, axis=0)
    shown = slice(int(false.argmax()) + 1)
    return {
        "hit_rate": hits[shown] / sum(len(fold.trace.onsets) for fold in folds),
        "false_per_minute": false[shown] / sum(fold.trace.minutes for fold in folds),
    }


def describe_trigger(stage: Trigger, sfreq: float) -> dict[str, float]:
    """Return the threshold as a probability, and the two times in seconds."""
    threshold = stage.probability(np.array(stage.threshold))
    return {
        "threshold": float(threshold),
        "dwell": stage.dwell / sfreq,
        "refractory": stage.refractory / sfreq,
    }
