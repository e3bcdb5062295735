"""The base of the tasks."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from cortigrasp.chain._chain import ChainFacts
from cortigrasp.study._job import Job
from cortigrasp.study._result import Outcome
from cortigrasp.study.inputs._front_end import Extracted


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
