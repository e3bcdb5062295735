"""The task of detecting when a movement starts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.decoders import Detector, Regressor
from cortigrasp.decoders.inputs import Series
from cortigrasp.decoders.regressor import DETECTOR_OUTPUTS
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.detection import nearness
from cortigrasp.evaluation.folds import FoldedData, plan_blocks
from cortigrasp.evaluation.splitters import Partition, make_splitter
from cortigrasp.features.extract import Features
from cortigrasp.features.later import rows_by_recording, stretch_origins
from cortigrasp.features.trials import tell_dropped
from cortigrasp.settings.kinds import OnsetSettings, for_each_sample
from cortigrasp.solvers.devices import in_less_memory_if_needed
from cortigrasp.solvers.moments import Stretches
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.filters import CHUNK
from cortigrasp.tasks.detector import (
    DetectorFitter,
    FittedDetector,
    TestedFold,
    Timeline,
    chance_level,
    describe_trigger,
    event_scores,
    onset_source,
    operating_curve,
    true_onsets,
)
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.result import Outcome
from cortigrasp.tasks.samples import describe_features_to, feature_scaler, fold_gap, folds_of
from cortigrasp.tasks.task import Task, describe_folds
from cortigrasp.training.lightning import FoldJob


@dataclass(frozen=True)
class OnsetDetails:
    """`source` says where the true onsets came from, and `regressor` what gives the score."""

    folds: list[TestedFold]
    source: str
    regressor: str


@dataclass(frozen=True)
class _Evaluated:
    folds: list[TestedFold]
    timeline: Timeline  # of the rows that were tested
    final: FittedDetector


class OnsetTask(Task):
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
        self.splitter = make_splitter(self.settings.cv.by, self.settings.cv.folds)
        self.source = onset_source(job.dataset, self.settings)
        self.trials = true_onsets(job.dataset, self.settings, self.source)
        self.test_trials = true_onsets(job.test, self.settings, self.source) if job.test else []
        self.features = for_each_sample(self.features)

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, task = self.job, self.task
        evaluated = self._evaluate(extracted)
        folds, final = evaluated.folds, evaluated.final
        for step, fold in enumerate(folds if job.test else []):
            job.log(self._logged(fold), step)
        labels, dropped = evaluated.timeline.labels_among(np.concatenate([fold.rows for fold in folds]))
        tell_dropped(dropped, len(labels), "Check that the onsets' times belong to this recording.")

        detection = event_scores(folds, task)
        n_shifts = self.settings.chance.surrogates
        detection["chance"] = chance_level(
            folds, task, detection["hit_rate"], n_shifts, self.settings.seed, widen=job.test is None
        )
        detection["curve"] = operating_curve(folds, task)
        detection["trigger"] = describe_trigger(final.trigger.stage, evaluated.timeline.sfreq)
        if extracted.frozen:
            with job.training.named("frozen"):
                frozen = event_scores(self._evaluate(extracted.frozen).folds, task)
            detection["frozen"] = {key: frozen[key] for key in ("hit_rate", "false_per_minute", "latency")}

        names = list(DETECTOR_OUTPUTS)
        facts = self.facts(extracted, names, [""] * len(names), torch.ones(1, len(names)))
        detector = Detector.of(final.regressor, final.trigger.stage)
        chain = Chain(
            extracted.front_end, feature_scaler(final.train), detector, replace(facts, kind="detector")
        )
        dataset = job.test or job.dataset
        predictions = _predictions(folds, dataset, extracted.test_features or extracted.features)
        metrics = {
            "targets": {},
            "detection": detection,
            "n_trials": len(labels),
            "trials_dropped": dict(dropped),
            "folds": describe_folds(predictions, dataset),
        }
        details = OnsetDetails(folds, self.source, type(final.regressor).__name__)
        leaks = ["scaling", "fold_edges"] if self.settings.published and job.test is None else []
        return Outcome(chain, metrics, predictions, details, labels, leaks)

    def _evaluate(self, extracted: Extracted) -> _Evaluated:
        job = self.job
        timeline = Timeline.of(job.dataset, extracted.features, self.trials, extracted.front_end.output_sfreq)
        folds = self._folds(extracted, timeline)
        describe_features_to(job.decoder, extracted.front_end, folds.whole.n_features, 1)
        fitter = DetectorFitter(job.decoder, folds, timeline, self.task, job.training)
        tested = []
        if job.test is None:
            partitions = enumerate(folds.partitions(validate=False), 1)
            jobs = [self._fold_job(fitter, number, partition) for number, partition in partitions]
            tested = job.training.run_folds(jobs, partial(job.progress, "Fitting the folds"))
        job.progress("Fitting on all data", None)
        with job.training.named("final"):
            final = in_less_memory_if_needed(partial(fitter.fit, list(range(len(folds.whole.blocks)))))
        job.decoder.review(final.inner_fits)
        if job.test is None or extracted.test_features is None:
            return _Evaluated(tested, timeline, final)

        timeline = Timeline.of(job.test, extracted.test_features, self.test_trials, timeline.sfreq)
        tested = _test_files(final, job.test, extracted.test_features, timeline)
        return _Evaluated(tested, timeline, final)

    def _folds(self, extracted: Extracted, timeline: Timeline) -> FoldedData:
        job, features = self.job, extracted.features
        target = torch.as_tensor(
            nearness(timeline.time, timeline.onsets, self.task.window), device=job.device
        )
        series = Series(Stretches(features.x), Stretches(target.unsqueeze(1)), features.lengths)
        plan = plan_blocks(
            self.splitter,
            series.usable(job.decoder.n_lags),
            series.stretch,
            gap=fold_gap(job, extracted.front_end),
            origins=stretch_origins(job.dataset, features),
        )
        return folds_of(job, extracted.front_end, series, plan)

    def _fold_job(self, fitter: DetectorFitter, number: int, partition: Partition) -> FoldJob:
        def work() -> TestedFold:
            fitted = fitter.fit(partition.train)
            trace = fitter.trace(fitted.regressor, fitted.train, partition.test)
            return TestedFold(
                partition.name, fitter.folds.whole.take(partition.test).times, trace, fitted.trigger
            )

        return FoldJob(f"fold_{number}", work, lambda fold: [self._logged(fold)])

    def _logged(self, fold: TestedFold) -> dict[str, float]:
        scores = event_scores([fold], self.task)
        return {f"fold/{key}": float(scores[f"{key}_folds"][0]) for key in ("hit_rate", "false_per_minute")}


@torch.no_grad()
def _test_files(
    final: FittedDetector, test: Dataset, features: Features, timeline: Timeline
) -> list[TestedFold]:
    """Score each file with the very stages that are deployed."""
    stages = [feature_scaler(final.train), final.regressor.model]
    scores = [run_stages(stages, x.split(CHUNK)) for x in features.x.split(features.lengths)]
    score = torch.cat(scores)[:, 0].cpu().numpy()
    folds = []
    for origin, own in rows_by_recording(test, features).items():
        rows = np.arange(len(score))[own]
        folds.append(TestedFold(origin.file, rows, timeline.trace(rows, score[rows]), final.trigger))
    return folds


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
