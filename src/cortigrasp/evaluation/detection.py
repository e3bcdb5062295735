"""Detections scored as events, and the choice of a trigger for a stated rate of false activations."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.evaluation.folds import run_lengths
from cortigrasp.stages import Trigger
from cortigrasp.stages.windows import firings

Window = Sequence[float]  # seconds from an onset: the earliest and the latest hit
# The thresholds that are tried, as the share of samples above them, from the highest down.
_SHARES_ABOVE = np.r_[0, np.geomspace(0.001, 0.4, 80)]
_NEIGHBOURS = 7
_LEAST_SLOPE = 0.1  # log odds for one SD of the score, so that the probability always rises with it


@dataclass(frozen=True)
class ScoreTrace:
    """A detector's score at some rows of features, with the true onsets among them.

    `time` and `onsets` are seconds on one rising clock. `run` labels the unbroken runs of rows, and
    `onset_places` has each onset's last row before it, as an index into this trace.
    """

    score: Array
    time: Array
    run: Indices
    onsets: Array
    onset_places: Indices
    sfreq: float

    @property
    def minutes(self) -> float:
        return len(self.score) / self.sfreq / 60

    def detect(self, thresholds: Array, dwell: int, refractory: int) -> Mask:
        """Return (rows, thresholds): where the trigger fires. It starts afresh on each run."""
        past = np.zeros((dwell - 1 + refractory, len(thresholds)), bool)
        fired = []
        for score in np.split(self.score, np.cumsum(run_lengths(self.run))[:-1]):
            is_above = np.concatenate([past, score.reshape(len(score), -1) > thresholds])
            fired.append(firings(torch.from_numpy(is_above), dwell, refractory).numpy())
        return np.concatenate(fired)

    def shifted_onsets(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, onsets): the onsets, rolled over the trace by a random time."""
        shifts = rng.integers(len(self.time), size=(count, 1))
        after_row = self.onsets - self.time[self.onset_places]
        return np.sort(self.time[(self.onset_places + shifts) % len(self.time)] + after_row)


def latencies(detections: Array, onsets: Array, window: Window) -> Array:
    """Return the seconds from each onset to the detection that hits it, or NaN for a miss.

    Both are sorted along their last axis. An onset takes the first detection in its window, and a detection
    hits one onset at most.
    """
    earliest, latest = window
    first = np.searchsorted(detections, onsets + earliest - 1e-9)
    delay = np.append(detections, np.inf)[first] - onsets
    is_hit = delay <= latest + 1e-9
    is_taken = (first[..., 1:] == first[..., :-1]) & is_hit[..., :-1]
    is_hit[..., 1:] &= ~is_taken
    return np.where(is_hit, delay, np.nan)


def count_events(
    traces: Sequence[ScoreTrace], thresholds: Array, dwell: int, refractory: int, window: Window
) -> tuple[Array, Array]:
    """Return the hits and the false activations at each threshold, summed over the traces."""
    hits, false = np.zeros((2, len(thresholds)))
    for trace in traces:
        for index, fired in enumerate(trace.detect(thresholds, dwell, refractory).T):
            n_hits = np.isfinite(latencies(trace.time[fired], trace.onsets, window)).sum()
            hits[index] += n_hits
            false[index] += fired.sum() - n_hits
    return hits, false


def shifted_hits(
    traces: Sequence[ScoreTrace], detections: Sequence[Array], window: Window, n_shifts: int, seed: int
) -> Array:
    """Return the hits of the same detections when each trace's onsets are rolled by a random time."""
    rng = np.random.default_rng(seed)
    hits = np.zeros(n_shifts)
    for trace, detected in zip(traces, detections, strict=True):
        hits += np.isfinite(latencies(detected, trace.shifted_onsets(n_shifts, rng), window)).sum(axis=1)
    return hits


@dataclass(frozen=True)
class TunedTrigger:
    """The chosen stage, and the `thresholds` among which its own was chosen."""

    stage: Trigger
    thresholds: Array


def tried_thresholds(traces: Sequence[ScoreTrace]) -> Array:
    return np.quantile(np.concatenate([trace.score for trace in traces]), 1 - _SHARES_ABOVE)


def tune_trigger(
    traces: Sequence[ScoreTrace],
    window: Window,
    false_per_minute: float,
    dwells: Sequence[int],
    refractories: Sequence[int],
) -> TunedTrigger:
    """Choose a trigger from scores that were held out within the training data.

    It is the one with the most hits, of those whose false activations stay within the rate. A lower threshold
    does not always hit more, since it can fire before the window opens. Hits are averaged over neighbouring
    thresholds, because a few dozen onsets are too few to compare single ones. Times are in samples.
    """
    thresholds = tried_thresholds(traces)
    most_false = false_per_minute * sum(trace.minutes for trace in traces)
    best_hits, best = -1.0, (0.0, 0, 0)
    for dwell, refractory in product(dwells, refractories):
        hits, false = count_events(traces, thresholds, dwell, refractory, window)
        # Far down, the trigger is always on and so seldom fires. The running maximum rules that out.
        is_allowed = np.maximum.accumulate(false) <= most_false
        smoothed = uniform_filter1d(hits, _NEIGHBOURS)[is_allowed]
        if smoothed.max() > best_hits:
            best_hits = smoothed.max()
            best = float(thresholds[smoothed.argmax()]), dwell, refractory
    return TunedTrigger(Trigger(*best, *_log_odds(traces, window)), thresholds)


def nearness(time: Array, onsets: Array, window: Window) -> Array:
    """Return what a detector learns to give: a raised cosine over the window of each onset, else 0."""
    centre, half = (window[0] + window[1]) / 2, (window[1] - window[0]) / 2
    centres = np.r_[-np.inf, onsets + centre, np.inf]
    following = np.searchsorted(centres, time)
    distance = np.minimum(time - centres[following - 1], centres[following] - time)
    return np.cos(np.pi / 2 * np.minimum(distance / half, 1)) ** 2 * (distance < half)


def _log_odds(traces: Sequence[ScoreTrace], window: Window) -> tuple[float, float]:
    """Return the slope and intercept of a linear discriminant on the score."""
    score = np.concatenate([trace.score for trace in traces])
    weight = np.concatenate([nearness(trace.time, trace.onsets, window) for trace in traces])
    onset_mean, rest_mean = np.average(score, weights=weight), np.average(score, weights=1 - weight)
    variance = np.mean(weight * (score - onset_mean) ** 2 + (1 - weight) * (score - rest_mean) ** 2) + 1e-12
    slope = max((onset_mean - rest_mean) / variance, _LEAST_SLOPE / variance**0.5)
    prior = np.log(weight.sum() / (1 - weight).sum())
    return float(slope), float(prior - slope * (onset_mean + rest_mean) / 2)
