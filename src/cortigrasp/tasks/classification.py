"""The task of telling each trial's class: one decision a trial, and a time course around the onset."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.decoders import Classifier
from cortigrasp.decoders.classifiers.pipeline import FittedPipeline
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification.fits import (
    ClassLearningCurve,
    HeldOut,
    PipelineFits,
    TrialWindows,
    best_time,
    class_learning_curve,
    fits_at_every_time,
    hold_out,
)
from cortigrasp.evaluation.classification.folds import TrialFolds, majority_accuracy, time_and_file_accuracy
from cortigrasp.evaluation.classification.scores import FinalScores, final_scores, time_course
from cortigrasp.evaluation.splitters import FixedTestSet, make_splitter
from cortigrasp.settings.kinds import ClassificationSettings
from cortigrasp.solvers.devices import in_less_memory_if_needed, side_by_side, skipped_if_out_of_memory
from cortigrasp.tasks.channels import kernel_groups
from cortigrasp.tasks.class_evidence import Baselines, ClassificationDetails, DecisionWindow, EvidenceFinder
from cortigrasp.tasks.class_windows import (
    Pipelines,
    Timing,
    WindowPlan,
    WindowPlanner,
    find_cues,
    require_two_classes,
    warn_if_adapting_hides_the_class,
)
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.result import Outcome
from cortigrasp.tasks.task import Task
from cortigrasp.tasks.trials import chosen_features
from cortigrasp.training.lightning import FoldJob

_COURSE_SCORES = ("accuracy", "balanced_accuracy", "bits")
_COURSE_SHUFFLES = 200  # for a time course that only illustrates the decision
_CHOOSING = "Choosing the time of the decision"
_MOST_BYTES_TO_SHARE = 2**27  # of all windows; wider ones keep every thread busy in one fit


def class_metrics(details: ClassificationDetails, chance_method: str) -> dict[str, Any]:
    course, folds, evidence = details.course, details.folds, details.evidence
    scores = {name: getattr(course, name) for name in _COURSE_SCORES}
    at_peak = {name: values[course.peak] for name, values in scores.items()}
    metrics = {
        "headline": details.headline,
        "final": _final(details),
        "times": details.times,
        **scores,
        "bits_raw": course.bits_raw,
        "accuracy_folds": course.accuracy_folds,
        "classes": folds.classes,
        "peak": {"time": details.times[course.peak], **at_peak},
        "confusion": course.confusion[course.peak],
        "baseline": {"accuracy": details.baseline, **vars(details.baselines)},
        "design": {
            "follows": folds.design.follows,
            "exchanges": "runs" if folds.design.has_runs else "trials",
            "can_answer": folds.can_answer,
        },
        "chance": None,
        **evidence.alone,
    }
    if course.chance:
        metrics["chance"] = {
            "method": "test_set" if folds.has_fixed_test_set else chance_method,
            "surrogates": len(course.chance.peaks),
            "p": course.chance.p,
            "peak_95": course.chance.peak_95,
            "accuracy_mean": course.chance.accuracy[1],
            "accuracy_95": course.chance.accuracy[2],
            "bits_95": course.chance.bits[2],
        }
    if folds.splitter.holds_out:
        metrics["held_out"] = _held_out(folds, details.decision.scores)
    if evidence.learning_curve:
        metrics["learning_curve"] = vars(evidence.learning_curve)
    if details.kernels:
        by_group = details.kernels["kernel_weights"].mean(axis=1).sum(axis=2)
        metrics["kernel_weights"] = dict(zip(details.kernel_names, by_group.T, strict=True))
        metrics["largest_duality_gap"] = details.kernels["gap"].max()
        metrics["converged"] = details.kernels["converged"].all()
    return metrics


def fold_metrics(folds: TrialFolds) -> list[dict[str, Any]]:
    """What each fold tested, by which `compare` pairs two runs. Trials count from the first tested one."""
    entries = []
    for number, partition in enumerate(folds.partitions):
        entry: dict[str, Any] = {"trials": _trial_numbers(folds)[folds.fold_of_tested == number].tolist()}
        if folds.splitter.holds_out:
            entry["name"] = partition.name
        entries.append(entry)
    return entries


def class_predictions(folds: TrialFolds, times: Array, probabilities: Array) -> dict[str, Any]:
    """Return a row for each of the tested trials' `times`, (times, trials), with its probabilities."""
    trial = np.tile(np.arange(len(folds.tested)), len(times))
    probabilities = probabilities.reshape(len(trial), -1)
    columns = {
        "time": times.ravel(),
        "trial": _trial_numbers(folds)[trial],
        "fold": folds.fold_of_tested[trial] + 1,
        "label": folds.classes[folds.codes[folds.tested]][trial],
        "predicted": folds.classes[probabilities.argmax(axis=1)],
        **dict(zip(probability_names(folds.classes), probabilities.T, strict=True)),
    }
    origins = [folds.units[tested].origin for tested in folds.tested]
    for level in ("file", "session", "subject"):
        names = np.array([getattr(origin, level) or "" for origin in origins])
        if len(set(names)) > 1:
            columns[level] = names[trial]
    return columns


def probability_names(classes: NDArray[np.str_]) -> list[str]:
    return [f"p({label})" for label in classes]


def logged_rows(details: ClassificationDetails) -> list[dict[str, float]]:
    """Step k of the log holds the time course's time k, and the decisions of fold k."""
    final = details.decision.scores
    columns = {
        "time": details.times,
        **{name: getattr(details.course, name) for name in _COURSE_SCORES},
        "fold/accuracy": final.accuracy_folds,
        "fold/balanced_accuracy": final.balanced_accuracy_folds,
    }
    rows = []
    for step in range(max(map(len, columns.values()))):
        rows.append({name: float(values[step]) for name, values in columns.items() if step < len(values)})
    return rows


def _trial_numbers(folds: TrialFolds) -> Indices:
    n_training = sum(not unit.is_test for unit in folds.units)
    first = n_training if n_training < len(folds.units) else 0
    return folds.tested - first + 1


def _final(details: ClassificationDetails) -> dict[str, Any]:
    decision = details.decision
    chance = decision.scores.chance
    final = {
        **_scores(decision.scores),
        "p": chance.p if chance else None,
        "chance": chance
        and {"method": chance.method, "surrogates": chance.n_shuffles, "accuracy_95": chance.level_95},
        "time": decision.time,
        "window": decision.seconds,
        "time_folds": decision.time_folds,
        "confusion": decision.scores.confusion,
    }
    if decision.frozen:
        final["frozen"] = _scores(decision.frozen)
    return final


def _scores(scores: FinalScores) -> dict[str, Any]:
    names = ("accuracy", "balanced_accuracy", "kappa", "auc", "bits", "accuracy_folds")
    return {name: getattr(scores, name) for name in names}


def _held_out(folds: TrialFolds, final: FinalScores) -> dict[str, Any]:
    groups = {}
    for number, partition in enumerate(folds.partitions):
        groups[partition.name] = {
            "trials": len(partition.test),
            "accuracy": final.accuracy_folds[number],
            "balanced_accuracy": final.balanced_accuracy_folds[number],
            "p": final.chance.p_folds[number] if final.chance else None,
        }
    scores = final.accuracy_folds
    spread = {
        "mean": scores.mean(),
        "sd": scores.std(ddof=1) if len(scores) > 1 else None,
        "lowest": scores.min(),
        "highest": scores.max(),
    }
    return {"by": folds.splitter.holds_out, "groups": groups, "accuracy": spread}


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
