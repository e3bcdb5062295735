"""Finding movements where force or muscle activity leaves its resting level."""

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Dataset
from cortigrasp.errors import CortigraspError
from cortigrasp.targets._trials import Trial, trials_where

_PEAK_PERCENTILE = 99  # high enough for movements that fill a few percent of the time


def from_level(dataset: Dataset, threshold: float) -> list[Trial]:
    """A movement lasts while any target is further from rest than `threshold` times its peak."""
    if not dataset.targets:
        raise CortigraspError("trials=level needs the force or the EMG. Name it in data.targets.")
    columns = np.concatenate([segment.targets for segment in dataset.segments]).T
    rest = np.array([_resting_level(column) for column in columns])
    peak = np.nanpercentile(np.abs(columns.T - rest), _PEAK_PERCENTILE, axis=0)
    is_moving = [
        (np.abs(segment.targets - rest) > threshold * peak).any(axis=1) for segment in dataset.segments
    ]
    return trials_where(is_moving, dataset.sfreq)


def _resting_level(values: Array) -> float:
    """Return the middle of the densest quarter of the values, which is rest even if most are not."""
    ordered = np.sort(values[np.isfinite(values)])
    quarter = len(ordered) // 4
    if not quarter:
        return np.nan
    start = np.argmin(ordered[quarter:] - ordered[:-quarter])
    return float(ordered[start + quarter // 2])
