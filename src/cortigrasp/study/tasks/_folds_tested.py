"""The `folds` entry of metrics.json, by which two runs' folds can be paired."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cortigrasp.data._dataset import Dataset


def describe_folds(predictions: Mapping[str, Any], dataset: Dataset) -> list[dict[str, Any]]:
    """Return what each fold tested: its trials, or its span in seconds with the segments end to end."""
    fold = np.asarray(predictions["fold"])
    tested = [fold == number for number in np.unique(fold)]
    names = predictions.get("held_out")
    named = [{} if names is None else {"name": str(names[rows][0])} for rows in tested]
    if "segment" not in predictions:
        spans = [{"trials": np.unique(predictions["trial"][rows]).tolist()} for rows in tested]
    else:
        starts = np.cumsum([0, *(segment.n_samples for segment in dataset.segments)]) / dataset.sfreq
        time = starts[predictions["segment"] - 1] + predictions["time"]
        spans = [{"start": float(time[rows].min()), "stop": float(time[rows].max())} for rows in tested]
    return [name | span for name, span in zip(named, spans, strict=True)]
