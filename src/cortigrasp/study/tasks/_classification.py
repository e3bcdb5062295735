"""The task of telling each trial's class, at each time around its onset."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import clone

from cortigrasp.chain import Chain
from cortigrasp.decoders import SimpleMKL
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation import TimeCourse, time_course
from cortigrasp.features import REGIONS, FrontEnd, in_set
from cortigrasp.stages import Lags
from cortigrasp.study._job import Job
from cortigrasp.study._result import Outcome
from cortigrasp.study.inputs._channels import features_of
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.inputs._trials import find_trials, onsets
from cortigrasp.study.settings._tasks import ClassificationSettings
from cortigrasp.study.tasks._per_trial import chosen_features, lagged_scaler, windows
from cortigrasp.study.tasks._task import Task
from cortigrasp.targets import Trial, tell_dropped
from cortigrasp.training import SimpleJob


@dataclass(frozen=True)
class ClassificationDetails:
    """`groups` gives each kernel group's places in `channels`."""

    course: TimeCourse
    times: NDArray[np.float64]
    groups: dict[str, list[int]]
    channels: list[str]


class ClassificationTask(Task):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.task = cast(ClassificationSettings, self.settings.task)
        if not isinstance(job.decoder, SimpleMKL):
            raise CortigraspError(f"{type(job.decoder).__name__} cannot classify trials. Use decoder=mkl.")
        self.trials = find_trials(job.dataset, self.settings, required=True) or []
        classes = {trial.label for trial in self.trials}
        if len(classes) < 2:
            raise CortigraspError(
                "A classifier needs at least two classes, and the trials have only one class "
                f"({listing(filter(None, classes))}). Name two or more events in data.labels; for trials "
                "that are already cut, give data.trial_labels."
            )

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, front_end, n_lags = self.job, extracted.front_end, self.task.n_lags
        chosen = chosen_features(job, front_end)
        groups = _groups(job, front_end, chosen)
        times, rows, trials, dropped = _rows(job, self.task, extracted, self.trials)
        labels = np.array([trial.label for trial in trials])
        ends = torch.as_tensor(rows, device=job.device)
        features = windows(extracted.features.x[:, chosen], ends, n_lags).flatten(2)
        columns = [
            [lag * len(chosen) + index for lag in range(n_lags) for index in group]
            for group in groups.values()
        ]
        classifier = clone(job.decoder).set_params(groups=columns)
        course = self._cross_validate(classifier, features, labels, times)

        job.progress("Fitting on all data", None)
        n_features = len(front_end.feature_channels)
        scaler = lagged_scaler(features[course.peak], chosen, n_features)
        scaled = (features[course.peak] - scaler.centre) * scaler.gain
        classifier.fit(scaled, labels)
        names = [f"p({label})" for label in course.classes]
        facts = self.facts(extracted, names, [""] * len(names), classifier(scaled).detach())
        chain = Chain(front_end.followed_by([Lags(n_lags, n_features)], n_lags), scaler, classifier, facts)

        metrics = {
            "targets": {},
            "classification": _metrics(course, times, list(groups)),
            "n_trials": len(labels),
            "trials_dropped": dict(dropped),
        }
        channels = [front_end.feature_channels[index] for index in chosen]
        details = ClassificationDetails(course, times, groups, channels)
        leaks = ["scaling"] if self.settings.published else []
        return Outcome(chain, metrics, _predictions(course, times), details, labels.tolist(), leaks)

    def _cross_validate(
        self, classifier: Any, features: torch.Tensor, labels: NDArray[Any], times: NDArray[np.float64]
    ) -> TimeCourse:
        """Solve all folds and times in batches, as one job of the trainer."""
        job, settings = self.job, self.settings

        def fit(_: object) -> TimeCourse:
            return time_course(
                classifier,
                features,
                labels,
                n_folds=settings.cv.folds,
                n_shuffles=settings.chance.surrogates,
                seed=settings.seed,
                protocol=settings.protocol,
                chance_method=self.task.chance,
                progress=lambda done, total: job.progress("Classifying at each time", done / total),
            )

        def logged(course: TimeCourse) -> list[dict[str, float]]:
            names = ("time", "accuracy", "balanced_accuracy", "bits")
            rows = zip(times, course.accuracy, course.balanced_accuracy, course.bits, strict=True)
            return [dict(zip(names, map(float, row), strict=True)) for row in rows]

        (course,) = job.training.run([SimpleJob(fit, numbers=logged)], job.log)
        return course


def _groups(job: Job, front_end: FrontEnd, chosen: list[int]) -> dict[str, list[int]]:
    """Return each kernel group's places in `chosen`: the user's groups, else the scalp regions."""
    given = job.settings.analyses.groups
    if given:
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
    empty = [name for name, group in groups.items() if not group]
    if empty:
        notice(f"Regions with no channels were skipped: {listing(empty)}.")
    grouped = {index for group in groups.values() for index in group}
    unused = {
        front_end.feature_channels[own]: None for index, own in enumerate(chosen) if index not in grouped
    }
    if unused:
        notice(
            f"Channels that are in no region have no kernel: {listing(unused)}. They still enter the "
            "reference and ICA, so leave any that are not neural out of data.neural."
        )
    return {name: group for name, group in groups.items() if group}


def _rows(
    job: Job, task: ClassificationSettings, extracted: Extracted, trials: list[Trial]
) -> tuple[NDArray[np.float64], NDArray[np.int64], list[Trial], Counter[str]]:
    """Return the times that most trials reach, and the rows, (times, trials), of those that reach all."""
    if task.tmax < task.tmin:
        raise CortigraspError(f"task.tmax ({task.tmax}) lies before task.tmin ({task.tmin}). Swap them.")
    times = np.arange(task.tmin, task.tmax + task.step / 1000, task.step).round(9) + 0.0
    segment, onset = onsets(job.dataset, job.settings, trials)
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
        [m for m, keep in zip(trials, whole, strict=True) if keep],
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
