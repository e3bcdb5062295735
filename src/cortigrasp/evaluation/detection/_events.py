"""Detections scored as events: hits, false activations and latencies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.evaluation.splitters._blocks import run_lengths
from cortigrasp.stages._trigger import firings

Window = Sequence[float]  # seconds from an onset: the earliest and the latest hit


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
            is_above = np.concatenate([past, score[:, None] > thresholds])
            fired.append(firings(torch.from_numpy(is_above), dwell, refractory).numpy())
        return np.concatenate(fired)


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
        shifts = rng.integers(len(trace.time), size=(n_shifts, 1))
        after_row = trace.onsets - trace.time[trace.onset_places]
        moved = trace.time[(trace.onset_places + shifts) % len(trace.time)] + after_row
        hits += np.isfinite(latencies(detected, np.sort(moved), window)).sum(axis=1)
    return hits
