"""The task of telling each trial's class: one decision a trial, and a time course around the onset."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.data.grasps import is_rest
from cortigrasp.decoders import Classifier, ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import FittedPipeline
from cortigrasp.errors import CortigraspError, collecting_notices, notice
from cortigrasp.evaluation.classification.fits import (
    ClassPredictions,
    FoldFits,
    PipelineFits,
    TrialWindows,
    best_time,
    fits_at_every_time,
    predict_after_fewer,
    predict_held_out,
)
from cortigrasp.evaluation.classification.folds import TrialFolds, majority_accuracy, time_and_file_accuracy
from cortigrasp.evaluation.classification.scores import (
    FinalScores,
    TimeCourse,
    apart_from_rest,
    final_scores,
    time_course,
)
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.features.rhythms import RhythmFrontEnd
from cortigrasp.settings.kinds import ClassificationSettings, RhythmSettings, TimeDomainSettings
from cortigrasp.solvers.devices import side_by_side
from cortigrasp.solvers.scores import accuracy
from cortigrasp.tasks.caps import (
    USUAL_CAP,
    CapFindings,
    CapFits,
    Electrodes,
    best_of,
    cap_metrics,
    describe_caps,
)
from cortigrasp.tasks.channels import features_of, kernel_groups
from cortigrasp.tasks.class_evidence import EvidenceFinder
from cortigrasp.tasks.class_findings import (
    Baselines,
    ClassificationDetails,
    DecisionWindow,
    class_metrics,
    class_predictions,
    logged_rows,
    probability_names,
    swapped_classes,
)
from cortigrasp.tasks.class_windows import (
    Pipelines,
    Timing,
    WindowPlan,
    WindowPlanner,
    comes_in_blocks,
    find_cues,
    require_two_classes,
)
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.findings import Headline, Scores, Verdict
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.task import Course, Description, Fit, Lessons, Task, Tested
from cortigrasp.training.lightning import FoldJob

_COURSE_SHUFFLES = 200  # for a time course that only illustrates the decision
_MOST_BYTES_TO_SHARE = 2**27  # of all windows; wider ones keep every thread busy in one fit
_WHOLE_CUT = 60.0  # seconds of a window that no cut trial has room for
_FEWEST_A_CLASS = 4  # training trials, in a learning curve


@dataclass(frozen=True)
class ClassProblem:
    """`windows` are those of the `timing` at which the classifier may decide."""

    extracted: Extracted
    pipelines: Pipelines
    plan: WindowPlan
    folds: TrialFolds
    timing: Timing
    windows: TrialWindows


@dataclass(frozen=True)
class ClassFit(Fit):
    """`time` is the index of the one that it decides at, and `windows` are that time's."""

    pipeline: FittedPipeline
    time: int
    windows: TrialWindows


@dataclass(frozen=True)
class TestedClasses(Tested):
    """The held-out predictions, and the `final` scores of the one decision a trial among them.

    `time_of_trial` is the index of the time at which each tested trial was decided. `course` is set where the
    predictions are of every time.
    """

    predictions: ClassPredictions
    final: FinalScores
    baselines: Baselines
    time_of_trial: Indices
    shuffles: Indices
    course: TimeCourse | None
    movements_alone: tuple[float, float] | None  # their balanced accuracy and its p, where rest is a class
    scaled_on_all: bool


class ClassificationTask(Task[ClassProblem, ClassFit, TestedClasses]):
    pooled = "stratified"
    metrics_key = "classification"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.task = cast(ClassificationSettings, self.settings.task)
        if not isinstance(job.decoder, Classifier):
            raise CortigraspError(
                f"{type(job.decoder).__name__} cannot classify trials. Use decoder=mkl, decoder=lda or "
                "another classifier."
            )
        self.cues = find_cues(job)
        if job.adapts and job.is_fresh and comes_in_blocks(self.cues):
            notice("The classes come in long blocks, which adaptation would take for drift, so it is off.")
            self.settings = self.settings if job.learns else replace(self.settings, adapt="none")
            self.job = replace(job, settings=self.settings, may_adapt=False)
        if (
            not self.settings.published
            and isinstance(self.features, TimeDomainSettings | RhythmSettings)
            and not self.features.causal
        ):
            # A zero-phase filter would let the class show before it is there.
            notice(
                "The filters are causal, so that no score uses later samples. Zero phase needs "
                "protocol=published."
            )
            self.features = replace(self.features, causal=True)
        self._folds: TrialFolds | None = None
        self._electrodes: Electrodes | None = None
        self._n_best = self.settings.channels if isinstance(self.settings.channels, int) else None

    @property
    def chooses_electrodes(self) -> bool:
        has_curve = bool(self.settings.analyses.channel_curve) and self.features.kind != "as_given"
        return self._n_best is not None or has_curve

    def choose_electrodes(
        self, candidates: Extracted, wear: Callable[[list[str]], Extracted]
    ) -> list[str] | None:
        self.job.progress("Ranking the electrodes", None)
        linear = self.as_control(self.job)
        if isinstance(candidates.front_end, RhythmFrontEnd):
            front_end = copy.copy(candidates.front_end)
            front_end.bank = replace(front_end.bank, spatial="tangent")
            candidates = replace(candidates, front_end=front_end)
        problem = self.pose(candidates)
        with collecting_notices(pass_on=False):
            windows = linear._pipelines(candidates).windows(problem.timing)
        # Where the classifier may decide at several times, the ranking is of one in the middle.
        time = (
            0
            if problem.plan.decision
            else int(np.searchsorted(problem.timing.times, problem.timing.times[-1] / 2))
        )
        self._electrodes = Electrodes(windows.at(min(time, len(windows.ends) - 1)), problem.folds, wear)
        return best_of(self._electrodes.ranked(self._electrodes.training_trials), self._n_best)

    def on(self, job: Job) -> Self:
        other = super().on(job)
        other._electrodes = None  # a control has channels of its own
        return other

    def pose(self, extracted: Extracted) -> ClassProblem:
        front_end, pipelines = extracted.front_end, self._pipelines(extracted)
        plan = WindowPlanner(self.task, self.cues, front_end, pipelines.features, pipelines.of_length).plan()
        known = () if self.job.is_fresh else self.job.decoder.classes_.tolist()
        if not known:
            require_two_classes(plan.cues)
        timing = plan.decision or plan.course
        units = plan.cues.with_spans(timing.n_samples * front_end.clock.step)
        if self._folds is None or not self._folds.is_of(units):
            self._folds = TrialFolds(units, self.splitter_of(units), self.task.order == "recorded", known)
        return ClassProblem(extracted, pipelines, plan, self._folds, timing, pipelines.windows(timing))

    def cross_validate(self, problem: ClassProblem, n_surrogates: int) -> TestedClasses:
        times = self._best_times(problem, [fit.train for fit in problem.folds.fits])
        return self._decide(problem, times, n_surrogates, None)

    def fit(self, problem: ClassProblem, folds: TestedClasses | None) -> ClassFit:
        trials = problem.folds
        train = [trial for trial, unit in enumerate(trials.units) if not unit.is_test]
        (time,) = self._best_times(problem, [train])
        windows = problem.windows.at(time)
        rows, labels = windows.rows_of(train), trials.classes[trials.codes[train]]
        fitted = windows.pipeline.fit(rows, labels, trials.groups_within(train))
        fitted.remember(rows)
        names, sfreq = probability_names(fitted.classes), self.job.dataset.sfreq
        outputs = fitted.probabilities(rows if train else windows.rows(0))
        # Without a set decision, the sample at that very time is the window's last.
        decision = float(problem.timing.times[time]) + (0 if problem.plan.decision else 1 / sfreq)
        facts = self.facts(problem.extracted, names, [""] * len(names), outputs)
        facts = replace(facts, kind="classifier", recipe={"decision": decision})
        return ClassFit(Chain(*fitted.chain_parts(), facts), fitted, time, windows)

    def test(self, problem: ClassProblem, fit: ClassFit, n_surrogates: int) -> TestedClasses:
        return self._decide(problem, [fit.time], n_surrogates, fit.pipeline)

    def learn(
        self, problem: ClassProblem, fit: ClassFit | None, tested: TestedClasses, n_surrogates: int
    ) -> TestedClasses:
        folds = problem.folds
        times = [int(tested.time_of_trial[np.searchsorted(folds.tested, own.test[0])]) for own in folds.fits]
        return self._decide(problem, times, n_surrogates, fit.pipeline if fit else None, learns=True)

    def course(self, problem: ClassProblem, tested: TestedClasses) -> Course:
        folds = problem.folds
        is_right = tested.final.probabilities.argmax(axis=1) == folds.codes[folds.tested]
        origins = [folds.units[trial].origin for trial in folds.tested]
        return Course("trials", "accuracy", self.turns(origins, folds.fold_of_tested), is_right)

    def lessons(self, problem: ClassProblem, fit: ClassFit, tested: TestedClasses) -> Lessons:
        folds, is_expensive = problem.folds, fit.windows.pipeline.classifier.is_expensive
        fits = self._on_own_caps(problem, problem.timing.at(fit.time), PipelineFits(fit.windows, folds))
        codes = folds.codes

        def score(share: float) -> tuple[dict[str, float], Scores]:
            n_trials, named = predict_after_fewer(fits, folds, share, is_expensive)
            by_fold = folds.confusions(codes[folds.tested], named)
            overall = {"accuracy": accuracy(by_fold.sum(axis=0))[None]}
            return {"trials": n_trials}, Scores(
                ["class"], [], overall, {"accuracy": accuracy(by_fold)[:, None]}
            )

        smallest_class = min(np.unique(codes[each.train], return_counts=True)[1].min() for each in folds.fits)
        return Lessons(int(smallest_class), _FEWEST_A_CLASS, score)

    def describe(
        self, problem: ClassProblem, fit: ClassFit, tested: TestedClasses, folds: TestedClasses | None
    ) -> Description:
        plan, trials, timing, pipeline = problem.plan, problem.folds, problem.timing, problem.windows.pipeline
        front_end, pipelines = problem.extracted.front_end, problem.pipelines
        has_no_other_time = tested.course or not self.job.is_fresh
        over_time = tested.predictions if has_no_other_time else self._over_time(problem, tested.shuffles)
        first_of_folds = np.unique(trials.fold_of_tested, return_index=True)[1]
        decision = DecisionWindow(
            scores=tested.final,
            seconds=timing.n_samples / front_end.output_sfreq,
            time=timing.times[fit.time],
            time_folds=timing.times[tested.time_of_trial[first_of_folds]],
            n_times=len(timing.times),
        )
        finder = EvidenceFinder(self.job, plan.cues, trials, fit.windows, decision.time)
        details = ClassificationDetails(
            folds=trials,
            movements_alone=tested.movements_alone,
            baselines=tested.baselines,
            decision=decision,
            course=tested.course or time_course(over_time, trials, self.settings.published),
            times=plan.course.times,
            course_seconds=plan.course.n_samples / front_end.output_sfreq,
            course_is_linear=over_time.probabilities is None and not pipeline.permutes_exactly,
            evidence=finder.find(fit.pipeline, groups_are_kernels=pipelines.regions is not None),
            kernels=tested.predictions.details if self.job.is_fresh else {},
            kernel_times=timing.times if tested.course else np.array([decision.time]),
            kernel_names=list(pipeline.views[0].groups),
            groups=pipelines.regions,
            channels=[front_end.feature_channels[index] for index in pipelines.chosen],
            steps=pipeline.steps,
            caps=self._caps(problem, fit),
        )
        for step, numbers in enumerate(logged_rows(details)):
            self.job.log(numbers, step)
        own = class_metrics(details, tested.scores, self.task.chance if tested.course else "closed_form")
        metrics = {
            "targets": {},
            "classification": own,
            "n_trials": len(trials.units),
            "trials_dropped": dict(plan.dropped),
            "mix_ups": swapped_classes(trials, tested.final),
        }
        metrics |= cap_metrics(details.caps, trials.measure) if details.caps else {}
        # A row for each trial's decision, or where that is one of the time course's, for every time.
        times = timing.times[tested.time_of_trial][None]
        if tested.course:
            times = np.tile(timing.times[:, None], len(trials.tested))
        predictions = class_predictions(trials, times, cast(Array, tested.predictions.probabilities))
        labels, leaks = trials.classes[trials.codes].tolist(), ["scaling"] if tested.scaled_on_all else []
        return Description(metrics, [own["final"]], predictions, details, labels, leaks)

    def as_control(self, job: Job) -> Self:
        asked = cast(ClassificationSettings, job.settings.task)
        task = replace(asked, decision=asked.decision or "auto", stages=[], chance="closed_form")
        if asked.decision is None and np.median(self.cues.seconds_left) < 1:
            task = replace(task, decision=None, window=_WHOLE_CUT)
        control = self.on(replace(job, decoder=ShrinkageLDA(), settings=replace(job.settings, task=task)))
        control.task = task
        return control

    def _pipelines(self, extracted: Extracted) -> Pipelines:
        job, front_end = self.job, extracted.front_end
        chosen, regions = features_of(front_end, self.settings.channels, "channels"), None
        if job.is_fresh and job.decoder.uses_groups and not front_end.adapts_windows:
            regions = kernel_groups(self.settings, front_end, chosen)
        return Pipelines(job, extracted, chosen, regions)

    def _on_own_caps(
        self, problem: ClassProblem, timing: Timing, fits: PipelineFits, size: int | None = None
    ) -> FoldFits:
        """Return fits in which every fold has chosen its own electrodes, if the decoder's were chosen."""
        size = size or self._n_best
        if self._electrodes is None or size is None or fits.fitted:
            return fits

        def fits_on(extracted: Extracted, number: int) -> FoldFits:
            if problem.extracted.frozen is None:
                extracted = extracted.frozen or extracted
            with collecting_notices(pass_on=False):
                windows = self._pipelines(extracted).windows(timing)
            time = fits.time_of_fit and [fits.time_of_fit[number]]
            return replace(fits, windows=windows, time_of_fit=time)

        return CapFits(self._electrodes, size, fits_on, fits.permutes_exactly, fits.learns)

    def _caps(self, problem: ClassProblem, fit: ClassFit) -> CapFindings | None:
        if self._electrodes is None:
            return None
        self.job.progress("Scoring smaller caps", None)
        size = self._n_best or min(USUAL_CAP, len(self._electrodes.names))
        fits = self._on_own_caps(
            problem, problem.timing.at(fit.time), PipelineFits(fit.windows, problem.folds), size
        )
        return describe_caps(
            self._electrodes, cast(CapFits, fits), bool(self.settings.analyses.channel_curve)
        )

    def _decide(
        self,
        problem: ClassProblem,
        time_of_fit: list[int],
        n_shuffles: int,
        fitted: FittedPipeline | None,
        learns: bool = False,
    ) -> TestedClasses:
        """Decide each trial at its fit's time. With no set window, a quick classifier tries them all."""
        folds, windows, published = problem.folds, problem.windows, self.settings.published
        time_of_trial = np.zeros(len(folds.units), np.int64)
        for fit, time in zip(folds.fits, time_of_fit, strict=True):
            time_of_trial[fit.test] = time
        time_of_trial = time_of_trial[folds.tested]
        run = partial(self._run, "Classifying")
        at_every_time = not (problem.plan.decision or windows.pipeline.classifier.is_expensive or learns)
        fits = self._on_own_caps(
            problem, problem.timing, PipelineFits(windows, folds, run, time_of_fit, fitted, learns)
        )
        if at_every_time and self._electrodes and self._n_best:
            fits = self._on_own_caps(problem, problem.timing, PipelineFits(windows, folds, run))
        elif at_every_time:
            fits = fits_at_every_time(
                windows, folds, run, published, partial(self.job.progress, "Classifying")
            )
        shuffles = folds.shuffles(n_shuffles)
        predictions = predict_held_out(fits, folds, shuffles, refit=self.task.chance == "refit")
        decided = predictions.at(time_of_trial) if at_every_time else predictions
        shuffles = shuffles[: len(decided.shuffles)]
        final = final_scores(decided, folds, chose_time=len(windows.ends) > 1)
        course = time_course(predictions, folds, published) if at_every_time else None
        baselines = Baselines(majority_accuracy(folds), time_and_file_accuracy(folds))
        movements = apart_from_rest(folds, final, np.array(list(map(is_rest, folds.classes))), n_shuffles)
        verdict = Verdict({"class": _headline(folds, final, baselines, movements)})
        found = predictions, final, baselines, time_of_trial, shuffles, course, movements, fits.scale_on_all
        return TestedClasses(_scores(folds, final), verdict, *found)

    def _best_times(self, problem: ClassProblem, trains: list[list[int]]) -> list[int]:
        """Choose a time of decision on each set of training trials."""
        windows, folds = problem.windows, problem.folds
        if len(windows.ends) == 1:
            return [0] * len(trains)
        self.job.progress("Choosing the time of the decision", None)
        prefer_first = problem.plan.decision is not None
        # Before a cue nothing can know the class, so a good score there is luck.
        earliest = 0 if prefer_first else int(np.argmax(problem.timing.times > 0))
        choose = partial(
            best_time, PipelineFits(windows, folds), folds, prefer_first=prefer_first, earliest=earliest
        )
        if windows.rows(0).nbytes * len(windows.ends) > _MOST_BYTES_TO_SHARE:
            return list(map(choose, trains))
        for time in range(len(windows.ends)):
            windows.rows(time)  # kept, so that no worker has to make them
        return list(side_by_side(choose, trains, self.job.device))

    def _over_time(self, problem: ClassProblem, shuffles: Indices) -> ClassPredictions:
        """The time course beside a decision. A slow classifier leaves it to the closed form."""
        windows, folds = problem.pipelines.windows(problem.plan.course), problem.folds
        pipeline, shuffles = windows.pipeline, shuffles[:_COURSE_SHUFFLES]
        if any(stage.uses_labels for stage in pipeline.offered.fitted) and not folds.has_fixed_test_set:
            shuffles = shuffles[:0]  # such a stage would be fitted again to every shuffle at every time
        run = partial(self._run, "Classifying at each time")
        fits = self._on_own_caps(problem, problem.plan.course, PipelineFits(windows, folds, run))
        in_closed_form = pipeline.classifier.is_expensive or pipeline.permutes_exactly
        return predict_held_out(fits, folds, shuffles, closed_form_only=in_closed_form, illustrates=True)

    def _run(self, step: str, works: Mapping[str, Callable[[], Any]]) -> list[Any]:
        self.job.progress(step, None)
        progress = partial(self.job.progress, step) if len(works) > 1 else None
        return self.job.training.run_folds([FoldJob(name, work) for name, work in works.items()], progress)


def _scores(folds: TrialFolds, final: FinalScores) -> Scores:
    overall = ("accuracy", "balanced_accuracy", "kappa", "auc", "bits")
    beside = {"trials": np.bincount(folds.fold_of_tested).astype(float)}
    beside["p"] = final.chance.p_folds if final.chance else np.full(len(folds.partitions), np.nan)
    return Scores(
        ["class"],
        [partition.name for partition in folds.partitions],
        {name: np.array([getattr(final, name)]) for name in overall},
        {name: getattr(final, f"{name}_folds")[:, None] for name in overall[:2]},
        {name: values[:, None] for name, values in beside.items()},
    )


def _headline(
    folds: TrialFolds, final: FinalScores, baselines: Baselines, movements: tuple[float, float] | None
) -> Headline:
    headline = Headline(getattr(final, folds.measure), max(baselines.majority, baselines.time_and_file))
    if len(set(folds.codes[folds.tested])) < 2:
        headline = replace(headline, obstacle="one class")
    elif not folds.can_answer:
        headline = replace(headline, obstacle="confounded" if folds.design.follows else "too few trials")
    if movements and not movements[1] < LEVEL:
        headline = replace(headline, flaw="rest only")
    if final.chance is None:
        return headline
    return replace(
        headline, chance=final.chance.level_95, p=final.chance.p, n_surrogates=final.chance.n_shuffles
    )
