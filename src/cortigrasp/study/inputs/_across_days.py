"""What every task needs to look past one recording: adaptation, and the features of the test recordings."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from cortigrasp.data._dataset import Dataset
from cortigrasp.errors import listing, notice
from cortigrasp.features._adaptation import (
    ChannelDrift,
    adapt_features,
    most_moved,
    rows_by_recording,
    with_adaptation,
)
from cortigrasp.features._extract import Features
from cortigrasp.features._later import extract_later
from cortigrasp.io.loading._merge import like_training
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.settings._rules import as_names
from cortigrasp.study.settings._settings import Settings


def matched_test_set(test: Dataset, training: Dataset, settings: Settings) -> Dataset:
    """Give the test set the training set's names and units.

    Targets are matched by name, unless `test.targets` lists them one by one: then its order counts.
    """
    listed = [name.casefold() for name in as_names(settings.test.get("targets"))]
    is_one_by_one = listed == [name.casefold() for name in test.targets]
    if is_one_by_one and len(listed) == len(training.targets) and test.targets != training.targets:
        pairs = list(zip(test.targets, training.targets, strict=True))
        renamed = listing(f"{own} as {theirs}" for own, theirs in pairs if own != theirs)
        notice(f"By the order of test.targets, the test recordings' targets are taken so: {renamed}.")
        test = replace(
            test,
            targets=training.targets,
            types=test.types | {theirs: test.types[own] for own, theirs in pairs},
            units=test.units | {theirs: test.units[own] for own, theirs in pairs},
        )
    return like_training(test, training)


def across_days(job: Job, extracted: Extracted) -> Extracted:
    """Add the test recordings' features, and with `adapt=running`, adapt both sides.

    Nothing on the training side depends on the test recordings.
    """
    frozen = _with_test_features(job, extracted)
    if job.test is None and job.settings.adapt == "none":
        return frozen
    frozen = replace(frozen, moved=_channels_that_moved(job, frozen))
    if job.settings.adapt == "none" or extracted.front_end.adapts_windows:
        return frozen

    job.progress("Following the features' drift", None)
    front_end, features = with_adaptation(job.dataset, extracted.front_end, extracted.features)
    adapted = replace(frozen, front_end=front_end, features=features, frozen=frozen)
    if job.test is None or frozen.test_features is None:
        return adapted
    if frozen.absent:
        # The stage deals with lost channels itself, as it will live, so it must not get the stand-ins.
        return _with_test_features(job, adapted)
    return replace(adapted, test_features=adapt_features(job.test, front_end, frozen.test_features))


def _with_test_features(job: Job, extracted: Extracted) -> Extracted:
    if job.test is None:
        return extracted
    front_end = extracted.front_end
    # A flat signal has no covariance, so a classifier of rhythms does better with the other channels' mean.
    levels = None if front_end.adapts_windows else extracted.features.x.mean(0)
    progress = partial(job.progress, "Computing the test features")
    later = extract_later(job.test, front_end, extracted.survey.scale.tolist(), levels, progress=progress)
    return replace(extracted, test_features=later.features, absent=later.absent)


def _channels_that_moved(job: Job, frozen: Extracted) -> list[ChannelDrift]:
    """Compare test files with training data, else later files with the first, else end with start."""
    if job.test is not None and frozen.test_features is not None:
        reference, others = frozen.features.x, _by_file(job.test, frozen.test_features)
    else:
        others = _by_file(job.dataset, frozen.features)
        first = next(iter(others))
        reference = others.pop(first)
        if not others:
            third = max(len(reference) // 3, 1)
            reference, others = reference[:third], {first: reference[-third:]}
    return most_moved(reference, others, frozen.front_end.feature_channels)


def _by_file(dataset: Dataset, features: Features) -> dict[str, Tensor]:
    return {origin.file: features.x[rows] for origin, rows in rows_by_recording(dataset, features).items()}
