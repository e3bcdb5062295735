"""Cross-validating the task's classifier."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cortigrasp._typing import Indices
from cortigrasp.decoders.classifiers._pipeline import FittedPipeline
from cortigrasp.evaluation.classification._final import FinalScores, final_scores
from cortigrasp.evaluation.classification._fits import PipelineFits, TrialWindows, fits_at_every_time
from cortigrasp.evaluation.classification._held_out import HeldOut, best_time, hold_out
from cortigrasp.evaluation.classification._learning_curve import ClassLearningCurve, class_learning_curve
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.solvers._budget import in_less_memory_if_needed
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.study._job import Job
from cortigrasp.study.settings._tasks import ClassificationSettings
from cortigrasp.training._folds import FoldJob

_COURSE_SHUFFLES = 200  # for a time course that only illustrates the decision
_CHOOSING = "Choosing the time of the decision"
_MOST_BYTES_TO_SHARE = 2**27  # of all windows; wider ones keep every thread busy in one fit


class Decided(NamedTuple):
    """The held-out predictions, and the scores of the one decision a trial among them.

    `time_of_trial` is the index of the time at which each tested trial was decided. `only_fit` is set where
    all folds share one fit at one time.
    """

    held_out: HeldOut
    final: FinalScores
    time_of_trial: Indices
    only_fit: FittedPipeline | None
    scaled_on_all: bool


@dataclass(frozen=True)
class Validation:
    job: Job
    task: ClassificationSettings
    folds: TrialFolds

    def decide(self, windows: TrialWindows, shuffles: Indices) -> Decided:
        """Choose each fit's time on its training trials. Without `task.decision`, fit at every time."""
        job, folds = self.job, self.folds
        time_of_fit = self._best_times(windows)
        time_of_trial = np.zeros(len(folds.units), np.int64)
        for fit, time in zip(folds.fits, time_of_fit, strict=True):
            time_of_trial[fit.test] = time
        time_of_trial = time_of_trial[folds.tested]

        step, refit, chose_time = "Classifying", self.task.chance == "refit", len(windows.ends) > 1
        run = partial(self._run, step)
        if self.task.decision is None:
            fits = fits_at_every_time(
                windows, folds, run, job.settings.published, partial(job.progress, step)
            )
            held_out = hold_out(fits, folds, shuffles, refit=refit)
            final = final_scores(held_out.at(time_of_trial), folds, chose_time)
            return Decided(held_out, final, time_of_trial, None, fits.scale_on_all)
        at_own_times = PipelineFits(windows, folds, run, time_of_fit)
        held_out = hold_out(at_own_times, folds, shuffles, refit=refit)
        only_fit = at_own_times.latest if len(folds.fits) == 1 and folds.has_fixed_test_set else None
        return Decided(held_out, final_scores(held_out, folds, chose_time), time_of_trial, only_fit, False)

    def _best_times(self, windows: TrialWindows) -> list[int]:
        trains = [fit.train for fit in self.folds.fits]
        if len(windows.ends) == 1:
            return [0] * len(trains)
        self.job.progress(_CHOOSING, None)
        if windows.rows(0).nbytes * len(windows.ends) > _MOST_BYTES_TO_SHARE:
            return [self._best_time(windows, train) for train in trains]
        for time in range(len(windows.ends)):
            windows.rows(time)  # kept, so that no worker has to make them
        return list(side_by_side(partial(self._best_time, windows), trains, self.job.device))

    def best_time(self, windows: TrialWindows, train: list[int]) -> int:
        if len(windows.ends) == 1:
            return 0
        self.job.progress(_CHOOSING, None)
        return self._best_time(windows, train)

    def _best_time(self, windows: TrialWindows, train: list[int]) -> int:
        prefer_first = self.task.decision is not None
        return best_time(PipelineFits(windows, self.folds), self.folds, train, prefer_first)

    def over_time(self, windows: TrialWindows, shuffles: Indices) -> HeldOut:
        """The time course beside a decision. A slow classifier leaves it to the closed form."""
        pipeline, folds = windows.pipeline, self.folds
        shuffles = shuffles[:_COURSE_SHUFFLES]
        if any(stage.uses_labels for stage in pipeline.offered.fitted) and not folds.has_fixed_test_set:
            shuffles = shuffles[:0]  # such a stage would be fitted again to every shuffle at every time
        fits = PipelineFits(windows, folds, partial(self._run, "Classifying at each time"))
        in_closed_form = pipeline.classifier.is_expensive or pipeline.permutes_exactly
        return hold_out(fits, folds, shuffles, closed_form_only=in_closed_form)

    def learning_curve(self, windows: TrialWindows) -> ClassLearningCurve:
        fits = PipelineFits(windows, self.folds, partial(self._run, "Learning curve"))
        with self.job.training.named("learning_curve"):
            return class_learning_curve(fits, self.folds, windows.pipeline.classifier.is_expensive)

    def fit(self, windows: TrialWindows, train: list[int]) -> FittedPipeline:
        """Fit to these trials at the windows' first time."""
        folds = self.folds
        labels, groups = folds.classes[folds.codes[train]], folds.groups_within(train)
        with self.job.training.named("final"):
            return in_less_memory_if_needed(
                lambda: windows.pipeline.fit(windows.rows_of(train), labels, groups)
            )

    def _run(self, step: str, works: Mapping[str, Callable[[], Any]]) -> list[Any]:
        self.job.progress(step, None)
        progress = partial(self.job.progress, step) if len(works) > 1 else None
        return self.job.training.run_folds([FoldJob(name, work) for name, work in works.items()], progress)
