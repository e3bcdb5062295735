"""The task of detecting when a movement starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import poisson

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.decoders import Detector, Regressor, WienerFilter
from cortigrasp.decoders.inputs import Series
from cortigrasp.decoders.regressor import DETECTOR_OUTPUTS
from cortigrasp.errors import CortigraspError, collecting_notices
from cortigrasp.evaluation.analyses import some_folds
from cortigrasp.evaluation.detection import latencies, nearness
from cortigrasp.evaluation.folds import FoldedData, plan_blocks, run_lengths
from cortigrasp.evaluation.learning import decode_in_use
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.evaluation.splitters import ContiguousBlocks, Partition, Splitter
from cortigrasp.features.extract import Features
from cortigrasp.features.later import rows_by_recording, stretch_origins
from cortigrasp.features.trials import tell_dropped
from cortigrasp.settings.kinds import OnsetSettings, for_each_sample
from cortigrasp.solvers.moments import Stretches
from cortigrasp.tasks.caps import USUAL_CAP, CapFindings, OnsetElectrodes, best_of, cap_findings, cap_metrics
from cortigrasp.tasks.detector import (
    DetectorFitter,
    FittedDetector,
    TestedFold,
    Timeline,
    by_fold,
    chance_level,
    describe_trigger,
    event_scores,
    learnt_hit_rates,
    onset_source,
    operating_curve,
    shifted_hit_rates,
    true_onsets,
)
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.findings import Headline, Scores, Verdict
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.samples import (
    describe_features_to,
    feature_scaler,
    fold_gap,
    folds_of,
    origins_at,
    use_of,
)
from cortigrasp.tasks.task import Course, Description, Fit, Lessons, Task, Tested
from cortigrasp.tasks.trials import refuse_steered_targets
from cortigrasp.training.lightning import FoldJob

_MEASURES = ("hit_rate", "false_per_minute")
_MOST_FALSE = 2.0  # times the limit that the trigger was tuned for
_LEAST_TO_LEARN, _BLOCKS_TO_LEARN = 8, 5  # onsets and blocks, in a learning curve


@dataclass(frozen=True)
class OnsetDetails:
    """`source` says where the true onsets came from, and `regressor` what gives the score."""

    folds: list[TestedFold]
    source: str
    regressor: str
    caps: CapFindings | None


@dataclass(frozen=True)
class OnsetProblem:
    extracted: Extracted
    series: Series
    fitter: DetectorFitter


@dataclass(frozen=True)
class OnsetFit(Fit):
    detector: FittedDetector


@dataclass(frozen=True)
class TestedOnsets(Tested):
    """`detection` is that entry of the metrics, and `timeline` is of the recordings that were tested."""

    folds: list[TestedFold]
    detection: dict[str, Any]
    timeline: Timeline


class OnsetTask(Task[OnsetProblem, OnsetFit, TestedOnsets]):
    """A regressor learns how near an onset is, and a trigger turns its score into detections."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.task = cast(OnsetSettings, self.settings.task)
        if not isinstance(job.decoder, Regressor):
            raise CortigraspError(
                f"{type(job.decoder).__name__} classifies whole trials, and a detector scores every sample. "
                "Use decoder=wiener, which is a linear discriminant here, or another continuous decoder."
            )
        job.decoder.check_settings()
        self.source = onset_source(job.dataset, self.settings)
        if self.source in ("level", "speed"):
            refuse_steered_targets(job.sides)
        self.onsets = [true_onsets(dataset, settings, self.source) for dataset, settings, _ in job.sides]
        self.features = for_each_sample(self.features)
        self._electrodes: OnsetElectrodes | None = None
        self._n_best = self.settings.channels if isinstance(self.settings.channels, int) else None

    @property
    def chooses_electrodes(self) -> bool:
        """Ready-made features, and those of the published protocol, are ranked as for continuous targets."""
        is_asked = self._n_best is not None or bool(self.settings.analyses.channel_curve)
        return is_asked and self.features.kind != "as_given" and not self.settings.published

    def choose_electrodes(
        self, candidates: Extracted, wear: Callable[[list[str]], Extracted]
    ) -> list[str] | None:
        self.job.progress("Ranking the electrodes", None)
        folds, owners = self.pose(candidates).fitter.folds, candidates.front_end.feature_channels
        self._electrodes = OnsetElectrodes(
            folds, [owners[column] for column in folds.whole.chosen.tolist()], wear
        )
        return best_of(self._electrodes.ranked(range(len(folds.whole.blocks))), self._n_best)

    def on(self, job: Job) -> Self:
        other = super().on(job)
        other._electrodes = None  # a control has channels of its own
        return other

    def pose(self, extracted: Extracted) -> OnsetProblem:
        job, features, timeline = self.job, extracted.features, self._timeline(extracted, 0)
        target = torch.as_tensor(
            nearness(timeline.time, timeline.onsets, self.task.window), device=job.device
        )
        series = Series(Stretches(features.x), Stretches(target.unsqueeze(1)), features.lengths)
        folds = self._folds(extracted, series, self.splitter, series.usable(job.decoder.n_lags))
        describe_features_to(job.decoder, extracted.front_end, folds.whole.n_features, 1)
        trigger = job.start.decoder.trigger if job.start and job.only_scores else None
        fitter = DetectorFitter(job.decoder, folds, timeline, self.task, job.training, trigger)
        return OnsetProblem(extracted, series, fitter)

    def cross_validate(self, problem: OnsetProblem, n_surrogates: int) -> TestedOnsets:
        fitter = problem.fitter

        def test_fold(partition: Partition) -> TestedFold:
            return self._tested_fold(self._wearing(problem, partition.train, self._n_best), partition)

        partitions = enumerate(fitter.folds.partitions(validate=False), 1)
        jobs = [
            FoldJob(f"fold_{k}", partial(test_fold, partition), self._logged) for k, partition in partitions
        ]
        folds = self.job.training.run_folds(jobs, partial(self.job.progress, "Fitting the folds"))
        return self._scored(folds, fitter.timeline, n_surrogates, widen=True)

    def fit(self, problem: OnsetProblem, folds: TestedOnsets | None) -> OnsetFit:
        final = problem.fitter.fit(list(range(len(problem.fitter.folds.whole.blocks))))
        self.job.decoder.review(final.inner_fits)
        final.regressor.remember(final.train, problem.fitter.timeline.sfreq)
        return self._deployed(problem.extracted, final)

    def test(self, problem: OnsetProblem, fit: OnsetFit, n_surrogates: int) -> TestedOnsets:
        chain, timeline = fit.chain, self._timeline(problem.extracted, -1)
        up_to_the_trigger = Chain(chain.front_end, chain.scaler, fit.detector.regressor, chain.facts)
        outputs = self.decode_test_set(up_to_the_trigger, problem.extracted).outputs
        score = outputs.x[:, 0].cpu().numpy()

        def test_file(name: str, rows: Indices) -> TestedFold:
            return TestedFold(name, rows, timeline.trace(rows, score[rows]), fit.detector)

        jobs = [
            FoldJob(origin.file, partial(test_file, origin.file, np.arange(len(score))[rows]), self._logged)
            for origin, rows in rows_by_recording(self.job.sides[-1].dataset, outputs).items()
        ]
        return self._scored(self.job.training.run_folds(jobs), timeline, n_surrogates, widen=False)

    def learn(
        self, problem: OnsetProblem, fit: OnsetFit | None, tested: TestedOnsets, n_surrogates: int
    ) -> TestedOnsets:
        """It learns each time that an onset's window has closed, since only then are the labels known."""
        folds, timeline, features = tested.folds, tested.timeline, problem.extracted.sides[-1]
        rows = np.concatenate([fold.rows for fold in folds])
        number = np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds])
        n_closed = np.searchsorted(timeline.onsets + self.task.window[1], timeline.time[rows])
        uses = []
        for places in self.learners(origins_at(self.job.sides[-1].dataset, features, rows), number):
            fold, sizes = folds[number[places[0]]], run_lengths(n_closed[places]).tolist()
            fitted, own = fold.fitted, fold.features or features
            uses.append(
                use_of(fitted.regressor, fitted.train, own, rows[places], places, sizes, timeline.sfreq)
            )
        self.job.progress("Learning in use", None)
        target = features.x.new_tensor(nearness(timeline.time[rows], timeline.onsets, self.task.window))
        scores = by_fold(folds, decode_in_use(uses, target[:, None, None]).flatten().cpu().numpy())
        folds = [
            replace(fold, trace=replace(fold.trace, score=own))
            for fold, own in zip(folds, scores, strict=True)
        ]
        rates = learnt_hit_rates(folds, uses, self.task, n_surrogates, self.settings.seed, target)
        return self._scored(folds, timeline, rates, widen=fit is None)

    def course(self, problem: OnsetProblem, tested: TestedOnsets) -> Course:
        folds, features = tested.folds, problem.extracted.sides[-1]
        delays = [
            latencies(fold.trace.time[fold.fired], fold.trace.onsets, self.task.window) for fold in folds
        ]
        rows = np.concatenate([fold.rows[fold.trace.onset_places] for fold in folds])
        number = np.repeat(np.arange(len(folds)), list(map(len, delays)))
        turns = self.turns(origins_at(self.job.sides[-1].dataset, features, rows), number)
        return Course("onsets", "hit_rate", turns, np.isfinite(np.concatenate(delays)))

    def lessons(self, problem: OnsetProblem, fit: OnsetFit, tested: TestedOnsets) -> Lessons:
        """A closed form and its trigger are fitted on the first of the training rows."""
        fitter, extracted = replace(problem.fitter, decoder=self.job.decoder.stand_in()), problem.extracted
        whole, timeline = fitter.folds.whole, fitter.timeline
        partitions: list[Partition | None] = [None]
        if tested.timeline is timeline:
            partitions = list(fitter.folds.partitions(validate=False))
            partitions = [partitions[index] for index in some_folds(len(partitions))]
        trains = [
            whole.times if each is None else np.sort(whole.take(each.train).times) for each in partitions
        ]
        most = min(map(len, trains))
        # Up to the row that completes enough onsets, in the fold where that comes latest.
        least = max(
            int((np.isin(rows, timeline.onset_rows).cumsum() < _LEAST_TO_LEARN).sum()) + 1 for rows in trains
        )

        def tested_after(rows: Indices, partition: Partition | None) -> list[TestedFold]:
            if len(rows) == most:  # the run's own blocks, so that the curve ends at the run's score
                fitted = fitter.fit(partition.train if partition else list(range(len(whole.blocks))))
            else:
                usable = np.isin(np.arange(len(timeline.time)), rows)
                shorter = self._folds(extracted, problem.series, ContiguousBlocks(_BLOCKS_TO_LEARN), usable)
                fitted = replace(fitter, folds=shorter).fit(list(range(_BLOCKS_TO_LEARN)))
            if partition:
                return [fitter.test(fitted, partition)]
            return self.test(problem, self._deployed(extracted, fitted), 0).folds

        def score(share: float) -> tuple[dict[str, float], Scores]:
            size = round(share * most)
            found = [tested_after(rows[:size], each) for rows, each in zip(trains, partitions, strict=True)]
            scored = self._scored([fold for folds in found for fold in folds], timeline, 0, widen=False)
            return {"minutes": size / timeline.sfreq / 60}, scored.scores

        return Lessons(most, least, score)

    def describe(
        self, problem: OnsetProblem, fit: OnsetFit, tested: TestedOnsets, folds: TestedOnsets | None
    ) -> Description:
        labels, dropped = tested.timeline.labels_among(np.concatenate([fold.rows for fold in tested.folds]))
        tell_dropped(dropped, len(labels), "Check that the onsets' times belong to this recording.")
        detection = tested.detection | {
            "curve": operating_curve(tested.folds, self.task),
            "trigger": describe_trigger(fit.detector.trigger.stage, tested.timeline.sfreq),
        }
        metrics = {
            "targets": {},
            "detection": detection,
            "n_trials": len(labels),
            "trials_dropped": dict(dropped),
        }
        predictions = _predictions(tested.folds, self.job.sides[-1].dataset, problem.extracted.sides[-1])
        regressor = str(self.settings.decoder["_target_"]).rpartition(".")[2]
        details = OnsetDetails(tested.folds, self.source, regressor, self._caps(problem))
        metrics |= cap_metrics(details.caps, "hit_rate") if details.caps else {}
        leaks = ["scaling", "fold_edges"] if self.settings.published and folds else []
        return Description(metrics, [detection], predictions, details, labels, leaks)

    def as_control(self, job: Job) -> Self:
        control = self.on(replace(job, decoder=WienerFilter(1)))
        control.task = replace(self.task, dwell=0.2, refractory=1.0)
        return control

    def _wearing(self, problem: OnsetProblem, blocks: list[int], size: int | None) -> OnsetProblem:
        """Return the problem on the best electrodes of these blocks, where electrodes are chosen."""
        if self._electrodes is None or size is None:
            return problem
        worn = self._electrodes.wear(self._electrodes.ranked(blocks)[:size])
        with collecting_notices(pass_on=False):
            return self.pose(worn if problem.extracted.frozen else worn.frozen or worn)

    def _tested_fold(self, problem: OnsetProblem, partition: Partition) -> TestedFold:
        fold = problem.fitter.test(problem.fitter.fit(partition.train), partition)
        return replace(fold, features=problem.extracted.features) if self.job.learns else fold

    def _caps(self, problem: OnsetProblem) -> CapFindings | None:
        if (electrodes := self._electrodes) is None:
            return None
        self.job.progress("Scoring smaller caps", None)
        everything, linear = list(range(len(electrodes.folds.whole.blocks))), self.job.decoder.stand_in()
        partitions = [] if self.job.test else list(electrodes.folds.partitions(validate=False))

        def score(size: int) -> float:
            def worn(blocks: list[int]) -> OnsetProblem:
                own = self._wearing(problem, blocks, size)
                return replace(own, fitter=replace(own.fitter, decoder=linear))

            if partitions:
                folds = [
                    self._tested_fold(worn(partitions[k].train), partitions[k])
                    for k in some_folds(len(partitions))
                ]
            else:
                own = worn(everything)
                folds = self.test(own, self._deployed(own.extracted, own.fitter.fit(everything)), 0).folds
            return float(event_scores(folds, self.task)["hit_rate"])

        best, size = electrodes.ranked(everything), self._n_best or min(USUAL_CAP, len(electrodes.names))
        of_folds = [electrodes.ranked(own.train) for own in partitions] or [best]
        return cap_findings(
            electrodes.names, best, of_folds, size, score if self.settings.analyses.channel_curve else None
        )

    def _timeline(self, extracted: Extracted, side: int) -> Timeline:
        dataset, sfreq = self.job.sides[side].dataset, extracted.front_end.output_sfreq
        return Timeline.of(dataset, extracted.sides[side], self.onsets[side], sfreq)

    def _folds(self, extracted: Extracted, series: Series, splitter: Splitter, usable: Mask) -> FoldedData:
        gap, origins = (
            fold_gap(self.job, extracted.front_end),
            stretch_origins(self.job.dataset, extracted.features),
        )
        plan = plan_blocks(splitter, usable, series.stretch, gap=gap, origins=origins)
        return folds_of(self.job, extracted.front_end, series, plan)

    def _deployed(self, extracted: Extracted, fitted: FittedDetector) -> OnsetFit:
        names = list(DETECTOR_OUTPUTS)
        facts = replace(
            self.facts(extracted, names, [""] * len(names), torch.ones(1, len(names))),
            kind="detector",
            recipe={"window": list(self.task.window)},
        )
        detector = Detector.of(fitted.regressor, fitted.trigger.stage)
        return OnsetFit(Chain(extracted.front_end, feature_scaler(fitted.train), detector, facts), fitted)

    def _scored(
        self, folds: list[TestedFold], timeline: Timeline, shifts: int | Array, widen: bool
    ) -> TestedOnsets:
        """`shifts` is how often to shift the onsets for chance, or the hit rates that such shifts gave."""
        found = event_scores(folds, self.task)
        rates = (
            shifted_hit_rates(folds, self.task, shifts, self.settings.seed)
            if isinstance(shifts, int)
            else shifts
        )
        chance = chance_level(found["hit_rate"], rates, widen)
        held_out = Scores(
            ["onset"],
            found["fold_names"],
            {name: np.array([found[name]]) for name in (*_MEASURES, "latency")},
            {name: found[f"{name}_folds"][:, None] for name in _MEASURES},
            {"onsets": found["n_onsets_folds"][:, None]},
        )
        headline = Headline(found["hit_rate"], baseline=0.0)
        if chance:
            levels = chance["hit_rate_mean"], chance["hit_rate_95"]
            headline = Headline(found["hit_rate"], *levels, chance["p"], len(rates))
        allowed = self.task.false_per_minute * found["minutes"]
        if found["n_false"] > max(_MOST_FALSE * allowed, poisson.ppf(1 - LEVEL, allowed)):
            headline = replace(headline, flaw="too many false")
        return TestedOnsets(
            held_out, Verdict({"onset": headline}), folds, found | {"chance": chance}, timeline
        )

    def _logged(self, fold: TestedFold) -> list[dict[str, float]]:
        found = event_scores([fold], self.task)
        return [{f"fold/{name}": float(found[f"{name}_folds"][0]) for name in _MEASURES}]


def _predictions(folds: list[TestedFold], dataset: Dataset, features: Features) -> dict[str, NDArray[Any]]:
    rows = np.concatenate([fold.rows for fold in folds])
    is_onset = [np.isin(np.arange(len(fold.rows)), fold.trace.onset_places) for fold in folds]
    return {
        "segment": features.segment[rows] + 1,
        "time": features.position[rows] / dataset.sfreq,
        "fold": np.repeat(np.arange(1, len(folds) + 1), [len(fold.rows) for fold in folds]),
        "onset": np.concatenate(is_onset).astype(np.int64),
        "p(onset)": np.concatenate([fold.probability for fold in folds]),
        "detected": np.concatenate([fold.fired for fold in folds]).astype(np.int64),
    }
