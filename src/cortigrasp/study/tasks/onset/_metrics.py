"""The `detection` entry of metrics.json."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.evaluation.detection._events import ScoreTrace, count_events, latencies, shifted_hits
from cortigrasp.evaluation.detection._tuning import TunedTrigger
from cortigrasp.stages import Trigger
from cortigrasp.study.settings._tasks import OnsetSettings


@dataclass(frozen=True)
class TestedFold:
    """A held-out trace at some `rows` of features, and the trigger that was tuned without it."""

    name: str
    rows: Indices
    trace: ScoreTrace
    trigger: TunedTrigger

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


def chance_level(
    folds: list[TestedFold], task: OnsetSettings, hit_rate: float, n_shifts: int, seed: int, widen: bool
) -> dict[str, Any] | None:
    """Score the same detections against shifted onsets.

    In cross-validation each pair of blocks meets twice, which up to doubles a score's variance. Shifts after
    the fact do not see that, so `widen` spreads them by the square root of two.
    """
    if not n_shifts:
        return None
    traces = [fold.trace for fold in folds]
    detections = [fold.trace.time[fold.fired] for fold in folds]
    rates = shifted_hits(traces, detections, task.window, n_shifts, seed) / sum(len(t.onsets) for t in traces)
    if widen:
        rates = rates.mean() + 2**0.5 * (rates - rates.mean())
    return {
        "method": "onset_shift",
        "surrogates": n_shifts,
        "hit_rate_mean": rates.mean(),
        "hit_rate_95": min(np.percentile(rates, 95), 1.0),
        "p": (1 + (rates >= hit_rate - 1e-12).sum()) / (1 + n_shifts),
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
