"""The task of telling each trial's class: one decision a trial, and a time course around the onset."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from cortigrasp.chain._chain import Chain
from cortigrasp.decoders import Classifier
from cortigrasp.decoders.classifiers._pipeline import FittedPipeline
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification._baselines import majority_accuracy, time_and_file_accuracy
from cortigrasp.evaluation.classification._final import FinalScores
from cortigrasp.evaluation.classification._fits import TrialWindows
from cortigrasp.evaluation.classification._time_course import time_course
from cortigrasp.evaluation.classification._trial_folds import TrialFolds
from cortigrasp.evaluation.splitters._groups import FixedTestSet
from cortigrasp.evaluation.splitters._registry import make_splitter
from cortigrasp.solvers._budget import skipped_if_out_of_memory
from cortigrasp.study._job import Job
from cortigrasp.study._result import Outcome
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.settings._tasks import ClassificationSettings
from cortigrasp.study.tasks._per_trial import chosen_features
from cortigrasp.study.tasks._task import Task
from cortigrasp.study.tasks.classification._cues import (
    find_cues,
    require_two_classes,
    warn_if_adapting_hides_the_class,
)
from cortigrasp.study.tasks.classification._details import Baselines, ClassificationDetails, DecisionWindow
from cortigrasp.study.tasks.classification._evidence import EvidenceFinder
from cortigrasp.study.tasks.classification._metrics import (
    class_metrics,
    class_predictions,
    fold_metrics,
    logged_rows,
    probability_names,
)
from cortigrasp.study.tasks.classification._pipelines import Pipelines
from cortigrasp.study.tasks.classification._regions import kernel_groups
from cortigrasp.study.tasks.classification._validation import Decided, Validation
from cortigrasp.study.tasks.classification._windows import Timing, WindowPlan, WindowPlanner


class ClassificationTask(Task):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.task = cast(ClassificationSettings, self.settings.task)
        if not isinstance(job.decoder, Classifier):
            raise CortigraspError(
                f"{type(job.decoder).__name__} cannot classify trials. Use decoder=mkl, decoder=lda or "
                "another classifier."
            )
        self.cues = find_cues(job)
        if self.settings.adapt == "running":
            warn_if_adapting_hides_the_class(self.cues)
        cv = self.settings.cv
        self.splitter = make_splitter(cv.by, cv.folds, self.settings.seed, pooled="stratified")
        if job.test:
            self.splitter = FixedTestSet(seed=self.settings.seed)

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, settings, front_end = self.job, self.settings, extracted.front_end
        chosen, regions = chosen_features(job, front_end), None
        if job.decoder.uses_groups and not front_end.adapts_windows:
            regions = kernel_groups(settings, front_end, chosen)
        pipelines = Pipelines(job, extracted, chosen, regions, settings.adapt)
        plan = WindowPlanner(self.task, self.cues, front_end, pipelines.features, pipelines.of_length).plan()
        require_two_classes(plan.cues)
        folds = TrialFolds(plan.cues.units, self.splitter, in_order=self.task.order == "recorded")
        validation = Validation(job, self.task, folds)

        shuffles = folds.shuffles(settings.chance.surrogates)
        timing = plan.decision or plan.course
        windows = pipelines.windows(timing)
        decided = validation.decide(windows, shuffles)
        over_time = decided.held_out
        if plan.decision:
            over_time = validation.over_time(pipelines.windows(plan.course), shuffles)
        course = time_course(over_time, folds, settings.published)

        headline = "final" if plan.decision or folds.has_fixed_test_set else "peak"
        peak = course.peak if headline == "peak" else None
        time, at_that_time, deployed = self._deploy(validation, windows, decided, peak)
        finder = EvidenceFinder(job, plan.cues, folds, at_that_time, timing.times[time])
        evidence = finder.find(deployed, groups_are_kernels=regions is not None)
        if settings.analyses.learning_curve:
            with skipped_if_out_of_memory("The learning curve"):
                evidence.learning_curve = validation.learning_curve(at_that_time)

        first_of_folds = np.unique(folds.fold_of_tested, return_index=True)[1]
        decision = DecisionWindow(
            scores=decided.final,
            seconds=timing.n_samples / front_end.output_sfreq,
            time=timing.times[time],
            time_folds=timing.times[decided.time_of_trial[first_of_folds]],
            n_times=len(timing.times),
            frozen=self._frozen(validation, extracted, pipelines, timing),
        )
        details = ClassificationDetails(
            folds=folds,
            headline=headline,
            baselines=_baselines(folds),
            decision=decision,
            course=course,
            times=plan.course.times,
            course_seconds=plan.course.n_samples / front_end.output_sfreq,
            course_is_linear=over_time.probabilities is None and not windows.pipeline.permutes_exactly,
            chance_by_stand_in=over_time.stand_in is not None,
            evidence=evidence,
            kernels=decided.held_out.details,
            kernel_times=np.array([decision.time]) if plan.decision else timing.times,
            kernel_names=list(windows.pipeline.views[0].groups),
            groups=regions,
            channels=[front_end.feature_channels[index] for index in chosen],
            steps=windows.pipeline.steps,
        )
        for step, numbers in enumerate(logged_rows(details)):
            job.log(numbers, step)
        return Outcome(
            chain=self._chain(extracted, folds, at_that_time, deployed),
            metrics=self._metrics(details, plan),
            predictions=_predictions(folds, plan, decided),
            details=details,
            labels=folds.classes[folds.codes].tolist(),
            leaks=["scaling"] if decided.scaled_on_all else [],
        )

    def _deploy(
        self, validation: Validation, windows: TrialWindows, decided: Decided, peak: int | None
    ) -> tuple[int, TrialWindows, FittedPipeline]:
        """Fit on all of `data.path`, at the `peak` or else at the time that a fold would choose there."""
        folds = validation.folds
        train = [trial for trial, unit in enumerate(folds.units) if not unit.is_test]
        is_the_fold = folds.fits[0].train == train
        if peak is not None:
            time = peak
        elif is_the_fold:
            time = int(decided.time_of_trial[0])
        else:
            time = validation.best_time(windows, train)
        self.job.progress("Fitting on all data", None)
        at_that_time = windows.at(time)
        if is_the_fold and decided.only_fit:
            return time, at_that_time, decided.only_fit
        return time, at_that_time, validation.fit(at_that_time, train)

    def _frozen(
        self, validation: Validation, extracted: Extracted, adapted: Pipelines, timing: Timing
    ) -> FinalScores | None:
        """Score the same decisions without adaptation."""
        if self.settings.adapt == "none":
            return None
        pipelines = Pipelines(
            self.job, extracted.frozen or extracted, adapted.chosen, adapted.regions, "none"
        )
        with self.job.training.named("frozen"):
            return validation.decide(pipelines.windows(timing), validation.folds.shuffles(0)).final

    def _chain(
        self, extracted: Extracted, folds: TrialFolds, windows: TrialWindows, deployed: FittedPipeline
    ) -> Chain:
        names = probability_names(deployed.classes)
        rows = windows.rows(0)[: sum(not unit.is_test for unit in folds.units)]
        facts = self.facts(extracted, names, [""] * len(names), deployed.probabilities(rows))
        return Chain(*deployed.chain_parts(), replace(facts, kind="classifier"))

    def _metrics(self, details: ClassificationDetails, plan: WindowPlan) -> dict[str, Any]:
        return {
            "targets": {},
            "classification": class_metrics(details, "closed_form" if plan.decision else self.task.chance),
            "folds": fold_metrics(details.folds),
            "n_trials": len(details.folds.units),
            "trials_dropped": dict(plan.dropped),
        }


def _baselines(folds: TrialFolds) -> Baselines:
    return Baselines(
        majority=majority_accuracy(folds.codes, folds.partitions),
        time_and_file=time_and_file_accuracy(folds.codes, folds.origins, folds.partitions, folds.in_order),
    )


def _predictions(folds: TrialFolds, plan: WindowPlan, decided: Decided) -> dict[str, Any]:
    """A row for each trial's decision, or where the decision is one of the time course's, for every time."""
    assert decided.held_out.probabilities is not None
    if plan.decision:
        times = plan.decision.times[decided.time_of_trial][None]
    else:
        times = np.tile(plan.course.times[:, None], len(folds.tested))
    return class_predictions(folds, times, decided.held_out.probabilities)
