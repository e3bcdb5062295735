"""From a job's features to the windows that its classifier is given."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from cortigrasp.decoders.classifiers._pipeline import TrialPipeline
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification._design import number_groups
from cortigrasp.evaluation.classification._fits import TrialWindows
from cortigrasp.features._extract import Features
from cortigrasp.stages import FittedStage
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.inputs._stages import stage_class
from cortigrasp.study.settings._tasks import ClassificationSettings
from cortigrasp.study.tasks.classification._windows import Timing


class Pipelines:
    """Holds the features of the training and the test recordings as one, and a pipeline a window length.

    `chosen` lists the features to use, and `regions` their places in each group of kernels.
    """

    def __init__(
        self,
        job: Job,
        extracted: Extracted,
        chosen: list[int],
        regions: dict[str, list[int]] | None,
        adapt: str,
    ) -> None:
        self.front_end = extracted.front_end
        self.features = _joined(extracted.features, extracted.test_features, len(job.dataset.segments))
        self.chosen = chosen
        self.regions = regions
        self._classifier = job.decoder
        self._stages = [
            stage_maker(stage) for stage in cast(ClassificationSettings, job.settings.task).stages
        ]
        # Any other front end has adapted its features already.
        self._adapt = adapt if self.front_end.adapts_windows else "none"
        self._by_length: dict[int, TrialPipeline] = {}
        datasets = [job.dataset, job.test] if job.test else [job.dataset]
        files = [(place, segment.origin) for place, own in enumerate(datasets) for segment in own.segments]
        self._files = number_groups(files).tolist()

    def of_length(self, n_samples: int) -> TrialPipeline:
        if n_samples not in self._by_length:
            self._by_length[n_samples] = TrialPipeline(
                self.front_end,
                self._classifier,
                n_samples,
                chosen=self.chosen,
                groups=self.regions,
                adapt=self._adapt,
                fitted_stages=self._stages,
            )
        return self._by_length[n_samples]

    def windows(self, timing: Timing) -> TrialWindows:
        return TrialWindows(self.of_length(timing.n_samples), self.features, timing.ends, self._files)


def stage_maker(given: str | dict[str, Any]) -> Callable[[int], FittedStage]:
    """Return what builds one entry of `task.stages` for a number of inputs."""
    stage, arguments = stage_class(given, "task.stages", FittedStage)
    try:
        inspect.signature(stage).bind(1, **arguments)
    except TypeError as error:
        raise CortigraspError(
            f"{stage.__name__} must take the number of inputs, and then its keys in task.stages: {error}."
        ) from error
    return partial(stage, **arguments)


def _joined(training: Features, test: Features | None, n_training_segments: int) -> Features:
    if test is None:
        return training
    return replace(
        training,
        x=torch.cat([training.x, test.x]),
        lengths=[*training.lengths, *test.lengths],
        segment=np.r_[training.segment, test.segment + n_training_segments],
        position=np.r_[training.position, test.position],
    )
