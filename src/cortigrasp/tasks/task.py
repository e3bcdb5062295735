"""The base of the tasks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cortigrasp.chain.chain import ChainFacts
from cortigrasp.data.dataset import Dataset
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.result import Outcome


class Task(ABC):
    """One question that can be asked of a data set.

    The constructor checks the settings and finds the targets or trials. It runs before the features are
    computed, so that a mistake shows at once.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.settings = job.settings
        self.features = job.settings.features  # a task may ask for others

    @abstractmethod
    def evaluate(self, extracted: Extracted) -> Outcome:
        """Score the decoder on held-out data, beside chance and a baseline, and fit it on all data."""

    def facts(self, extracted: Extracted, names: list[str], units: list[str], outputs: Tensor) -> ChainFacts:
        """Describe a chain whose outputs on its training data are `outputs`."""
        return ChainFacts(
            units=[self.job.dataset.units.get(name, "") for name in extracted.survey.channels],
            input_scale=extracted.survey.scale.tolist(),
            target_names=names,
            target_units=units,
            output_scale=np.percentile(outputs.abs().cpu().numpy(), 95, axis=0).tolist(),
            simulated=self.job.simulated,
            versions=self.job.versions,
        )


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
