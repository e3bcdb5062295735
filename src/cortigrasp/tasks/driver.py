"""The steps that every study takes."""

from dataclasses import asdict, replace
from typing import Any

from cortigrasp.evaluation.splitters import group_names
from cortigrasp.solvers.devices import in_less_memory_if_needed
from cortigrasp.tasks.classification import ClassificationTask
from cortigrasp.tasks.continuous import ContinuousTask
from cortigrasp.tasks.features import Extracted, across_days, extract_features, matched_test_set
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.movements import MovementTask
from cortigrasp.tasks.onset import OnsetTask
from cortigrasp.tasks.result import InputSummary, Outcome, StudyResult
from cortigrasp.tasks.task import Task, describe_folds

TASKS: dict[str, type[Task]] = {
    "continuous": ContinuousTask,
    "classification": ClassificationTask,
    "movements": MovementTask,
    "onset": OnsetTask,
}


def run_study(job: Job) -> StudyResult:
    """Find the targets or trials, compute the features, cross-validate, and fit the decoder to deploy."""
    settings, dataset = job.settings, job.dataset
    if job.test is not None:
        job = replace(job, test=matched_test_set(job.test, dataset, settings))
    # Folds and analyses deal with a lack of memory themselves. This is for all the work between them.
    extracted, outcome = in_less_memory_if_needed(lambda: _extract_and_evaluate(job))
    job.training.finish()

    cleaning = extracted.cleaning
    metrics = {
        "study": settings.study,
        "simulated": job.simulated,
        "protocol": settings.protocol,
        "causal": outcome.chain.causal,
        **_recordings(job, extracted),
        **outcome.metrics,
        "samples_left_out": extracted.survey.left_out,
        "ica_removed": cleaning.removed if cleaning else None,
        "seed": settings.seed,
        "versions": job.versions,
    }
    if "folds" not in metrics:
        metrics["folds"] = describe_folds(outcome.predictions, dataset)
    seconds = sum(segment.n_samples for segment in dataset.segments) / dataset.sfreq
    return StudyResult(
        **vars(replace(outcome, chain=outcome.chain.cpu(), metrics=metrics)),
        settings=settings,
        inputs=InputSummary(seconds, dataset.sfreq, dataset.types, dataset.positions),
        cleaning=cleaning,
        simulated=job.simulated,
        device=str(job.device),
        losses=[curve for curve in job.training.curves if len(curve.fit) == 1],
    )


def _extract_and_evaluate(job: Job) -> tuple[Extracted, Outcome]:
    settings = job.settings
    task = TASKS[settings.task.kind](job)
    with job.training.active():
        extracted = extract_features(
            job.dataset, task.features, settings.seed, job.device, job.progress, job.cache
        )
        extracted = across_days(job, extracted)
        return extracted, task.evaluate(extracted)


def _recordings(job: Job, extracted: Extracted) -> dict[str, Any]:
    """Return the metrics that say what the scores are of, and how the recordings differed."""
    origins = [segment.origin for segment in job.dataset.segments]
    levels = ("file", "session", "subject")
    metrics: dict[str, Any] = {
        "tested_on": "folds" if job.test is None else "test set",
        "recordings": {f"{level}s": len(set(group_names(origins, level)) - {None}) for level in levels},
    }
    if extracted.moved:
        metrics["moved_channels"] = [asdict(drift) for drift in extracted.moved]
    if extracted.absent:
        metrics["absent_channels"] = extracted.absent
    return metrics
