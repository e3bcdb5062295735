"""The task of telling each trial's class, at each time around its onset."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import clone

from cortigrasp.chain import Chain
from cortigrasp.decoders import SimpleMKL
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation import TimeCourse, time_course
from cortigrasp.features import REGIONS, FrontEnd, in_set
from cortigrasp.report import class_sections, class_summary, class_verdict
from cortigrasp.runs._channels import features_of
from cortigrasp.runs._front_end import Extracted, extract_features
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs._per_trial import chosen_features, lagged_scaler, windows
from cortigrasp.runs._trials import describe_trials, find_movements, onsets
from cortigrasp.stages import Lags
from cortigrasp.targets import Movement, tell_dropped


def classify_trials(job: Job) -> Outcome:
    config, n_lags = job.config, job.config.task.n_lags
    if not isinstance(job.decoder, SimpleMKL):
        raise CortigraspError(f"{type(job.decoder).__name__} cannot classify trials. Use decoder=mkl.")
    movements = find_movements(job.dataset, config, required=True) or []
    if len(classes := {movement.label for movement in movements}) < 2:
        raise CortigraspError(
            "A classifier needs at least two classes, and the trials have only one class "
            f"({listing(filter(None, classes))}). Name two or more events in data.labels; for trials that "
            "are already cut, give data.trial_labels."
        )
    extracted = extract_features(job.dataset, config.features, config.seed, job.device, job.progress)
    front_end = extracted.front_end
    chosen = chosen_features(job, front_end)
    groups = _groups(job, front_end, chosen)
    times, rows, movements, dropped = _rows(job, extracted, movements)
    labels = np.array([movement.label for movement in movements])
    features = windows(
        extracted.features.x[:, chosen], torch.as_tensor(rows, device=job.device), n_lags
    ).flatten(2)
    columns = [
        [lag * len(chosen) + index for lag in range(n_lags) for index in group] for group in groups.values()
    ]
    classifier = clone(job.decoder).set_params(groups=columns)

    course = time_course(
        classifier,
        features,
        labels,
        n_folds=config.cv.folds,
        n_shuffles=config.chance.surrogates,
        seed=config.seed,
        protocol=config.protocol,
        chance_method=config.task.chance,
        progress=lambda done, total: job.progress("Classifying at each time", done / total),
    )
    for step, values in enumerate(
        zip(times, course.accuracy, course.balanced_accuracy, course.bits, strict=True)
    ):
        job.log.log(
            dict(zip(("time", "accuracy", "balanced_accuracy", "bits"), map(float, values), strict=True)),
            step,
        )

    job.progress("Fitting on all data", None)
    scaler = lagged_scaler(features[course.peak], chosen, len(front_end.feature_channels))
    scaled = (features[course.peak] - scaler.centre) * scaler.gain
    classifier.fit(scaled, labels)
    names = [f"p({label})" for label in course.classes]
    facts = job.facts(extracted, names, [""] * len(names), classifier(scaled).detach())
    chain = Chain(
        front_end.followed_by([Lags(n_lags, len(front_end.feature_channels))], n_lags),
        scaler,
        classifier,
        facts,
    )

    channels = [front_end.feature_channels[index] for index in chosen]
    source = "all trials" if job.published else "each fold's training trials"
    steps = [
        describe_trials(labels.tolist(), dropped),
        f"At each time, the last {n_lags} samples of {len(chosen)} features, standardised on {source}.",
        f"{config.cv.folds} folds, stratified by class. The penalty is chosen inside each fold's training "
        "trials.",
        f"The saved classifier is refitted on all trials at the peak, {times[course.peak]:g} s. It gives "
        "each class's probability at every sample; read it that long after an onset.",
    ]
    return Outcome(
        extracted,
        chain,
        {
            "targets": {},
            "classification": _metrics(course, times, list(groups)),
            "n_trials": len(labels),
            "trials_dropped": dict(dropped),
        },
        _predictions(course, times),
        class_verdict(course, times),
        class_summary(course, times),
        class_sections(course, times, groups, channels, job.layout(channels)),
        steps,
        ["scaling the features"] * job.published,
    )


def _groups(job: Job, front_end: FrontEnd, chosen: list[int]) -> dict[str, list[int]]:
    """Return each kernel group's places in `chosen`: the user's groups, else the scalp regions."""
    if given := job.config.analyses.groups:
        members = {
            str(name): features_of(front_end, names, f"analyses.groups.{name}")
            for name, names in given.items()
        }
    else:
        owners = front_end.feature_channels
        members = {
            region: [i for i, name in enumerate(owners) if in_set([name], region)] for region in REGIONS
        }
    groups = {
        name: [chosen.index(index) for index in group if index in chosen] for name, group in members.items()
    }
    if not any(groups.values()):
        notice(
            "No channel has a 10-10 name, so all form one group. Give data.channel_names or analyses.groups."
        )
        return {"all": list(range(len(chosen)))}
    if empty := [name for name, group in groups.items() if not group]:
        notice(f"Regions with no channels were skipped: {listing(empty)}.")
    grouped = {index for group in groups.values() for index in group}
    if unused := {
        front_end.feature_channels[own]: None for index, own in enumerate(chosen) if index not in grouped
    }:
        notice(
            f"Channels that are in no region have no kernel: {listing(unused)}. They still enter the "
            "reference and ICA, so leave any that are not neural out of data.neural."
        )
    return {name: group for name, group in groups.items() if group}


def _rows(
    job: Job, extracted: Extracted, movements: list[Movement]
) -> tuple[NDArray[np.float64], NDArray[np.int64], list[Movement], Counter[str]]:
    """Return the times that most trials reach, and the rows, (times, trials), of those that reach all."""
    task = job.config.task
    if task.tmax < task.tmin:
        raise CortigraspError(f"task.tmax ({task.tmax}) lies before task.tmin ({task.tmin}). Swap them.")
    times = np.arange(task.tmin, task.tmax + task.step / 1000, task.step).round(9) + 0.0
    segment, onset = onsets(job.dataset, job.config, movements)
    rows = extracted.features.unbroken(segment, (times[:, None] + onset) * job.dataset.sfreq, task.n_lags)
    reached = (rows >= 0).mean(axis=1) >= 0.75
    whole = (rows[reached] >= 0).all(axis=0) & reached.any()
    dropped = +Counter({"reaching past the data or into a span that was left out": int((~whole).sum())})
    tell_dropped(
        dropped,
        int(whole.sum()),
        "Set task.tmin and task.tmax within the trials, and check the events' times.",
    )
    if not reached.all():
        notice(
            "Times that too few trials reach were left out: "
            f"{listing(f'{time:g}' for time in times[~reached])} s. For trials that are already cut, "
            "trials.onset says where in them the onset is."
        )
    return (
        times[reached],
        rows[reached][:, whole],
        [m for m, keep in zip(movements, whole, strict=True) if keep],
        dropped,
    )


def _metrics(course: TimeCourse, times: NDArray[np.float64], groups: list[str]) -> dict[str, Any]:
    peak, chance = course.peak, course.chance
    scores = {name: getattr(course, name) for name in ("accuracy", "balanced_accuracy", "bits")}
    return {
        "times": times,
        **scores,
        "bits_raw": course.bits_raw,
        "accuracy_folds": course.accuracy_folds,
        "classes": course.classes,
        "peak": {"time": times[peak], **{name: values[peak] for name, values in scores.items()}},
        "confusion": course.confusion[peak],
        "baseline": {"accuracy": course.baseline},
        "chance": chance
        and {
            "method": chance.method,
            "surrogates": len(chance.peaks),
            "p": chance.p,
            "peak_95": chance.peak_95,
            "accuracy_mean": chance.accuracy[1],
            "accuracy_95": chance.accuracy[2],
            "bits_95": chance.bits[2],
        },
        "kernel_weights": dict(zip(groups, course.kernel_weights.sum(axis=2).T, strict=True)),
        "largest_duality_gap": course.gaps.max(),
        "converged": course.converged.all(),
    }


def _predictions(course: TimeCourse, times: NDArray[np.float64]) -> dict[str, Any]:
    time, trial = np.indices(course.predictions.shape).reshape(2, -1)
    columns = {
        "time": times[time],
        "trial": trial + 1,
        "fold": course.folds[trial] + 1,
        "label": course.labels[trial],
    }
    assert course.probabilities is not None
    probabilities = {
        f"p({label})": course.probabilities[time, trial, index] for index, label in enumerate(course.classes)
    }
    return {**columns, "predicted": course.predictions.ravel(), **probabilities}
