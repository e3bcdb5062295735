"""A classifier's trials, and the windows of each that it sees: for its decision, and for the time course."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np
import torch

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data.dataset import Segment
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.decoders.classifiers.saved import SavedFrontEnd, SavedPipeline
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.classification.design import number_groups
from cortigrasp.evaluation.classification.fits import TrialWindows
from cortigrasp.evaluation.splitters import Unit
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.trials import tell_dropped
from cortigrasp.settings.kinds import ClassificationSettings
from cortigrasp.stages import FittedStage
from cortigrasp.tasks.features import Extracted, stage_class
from cortigrasp.tasks.job import Job, Side
from cortigrasp.tasks.trials import labelled_trials, onsets, span_of

_MOST_TIMES, _MOST_CLASSES = 500, 100
_LONG_RUN = 10  # trials
_LONGEST_WINDOW = 4.0  # seconds, as are the next three
_LATER_STEP = 2.0
_LATEST_END = 8.0
_SHORTEST_TRIAL = 2.0  # an event that is shorter marks the cue's display, not the trial
_SHORTEST_ROOM = 0.25
_MOST_TRIALS = 0.75
_NEARLY_ALL_TRIALS = 0.9
_DROPPED = "reaching past the data or into a span that was left out"


@dataclass(frozen=True)
class Cues:
    """Each trial's label and origin, its place among the `segments`, and its onset and offset there.

    Times are in seconds, and an offset that the data do not give is NaN. The test's segments come last.
    """

    segments: list[Segment]
    sfreq: float
    units: list[Unit]
    segment: Indices
    onset: Array
    offset: Array

    @property
    def is_test(self) -> Mask:
        return np.array([unit.is_test for unit in self.units], bool)

    @property
    def seconds_left(self) -> Array:
        """From each onset to the end of its segment."""
        return (
            np.array([segment.n_samples for segment in self.segments])[self.segment] / self.sfreq - self.onset
        )

    def with_spans(self, n_samples: float) -> list[Unit]:
        """Return the units with their windows' places, if those are so many raw samples long."""
        starts = zip(self.units, self.segment.tolist(), self.onset * self.sfreq, strict=True)
        return [
            replace(unit, span=span_of(self.segments, at, first, n_samples)) for unit, at, first in starts
        ]

    def only(self, kept: Mask) -> "Cues":
        units = [self.units[trial] for trial in np.flatnonzero(kept)]
        return Cues(self.segments, self.sfreq, units, self.segment[kept], self.onset[kept], self.offset[kept])


def find_cues(job: Job) -> Cues:
    """Return the trials of `data.path`, then those of `test.path` whose class the training trials have."""
    cues = _cues_in(job.sides[0])
    if job.start:
        classes = job.start.decoder.classes_.tolist()
        cues = _of_classes(cues, classes, "start")
    else:
        classes = require_two_classes(cues)
    for side in job.sides[1:]:
        test = _of_classes(_cues_in(side), classes, "start" if job.start else "data.path")
        cues = Cues(
            cues.segments + test.segments,
            cues.sfreq,
            cues.units + test.units,
            np.r_[cues.segment, test.segment + len(cues.segments)],
            np.r_[cues.onset, test.onset],
            np.r_[cues.offset, test.offset],
        )
    return cues


def _of_classes(cues: Cues, classes: list[str], source: str) -> Cues:
    """Keep the trials whose class the `source` has, in its spelling."""
    spelled, side = {name.casefold(): name for name in classes}, "test" if cues.is_test.any() else "data"
    labels = np.array(
        [
            unit.label if unit.label in classes else spelled.get(str(unit.label).casefold(), unit.label)
            for unit in cues.units
        ]
    )
    is_known = np.isin(labels, classes)
    unknown = listing(sorted(set(labels[~is_known]) - {""}))
    if not is_known.any():
        raise CortigraspError(
            f"No trial of {side}.path has a class of {source} ({listing(classes)}). Its labels are: "
            f"{unknown}. Give its true labels with {side}.trial_labels or {side}.events_path."
        )
    if not is_known.all():
        kind = "test trials" if side == "test" else "trials"
        notice(f"{(~is_known).sum()} {kind} were left out, since {source} has no trial of {unknown}.")
    units = [replace(unit, label=str(label)) for unit, label in zip(cues.units, labels, strict=True)]
    return replace(cues, units=units).only(is_known)


def require_two_classes(cues: Cues) -> list[str]:
    """Return the classes of the training trials."""
    classes = sorted({str(unit.label) for unit in cues.units if not unit.is_test})
    if len(classes) > _MOST_CLASSES:
        raise CortigraspError(
            f"The trials have {len(classes)} different labels ({listing(classes, 4)}), which are too many "
            "to be classes. Name the classes in data.labels, or another column in data.trial_labels."
        )
    if len(classes) < 2:
        raise CortigraspError(
            "A classifier needs at least two classes, and the trials have only one class "
            f"({listing(filter(None, classes))}). Name two or more events in data.labels, or the "
            "column or variable that holds the classes in data.trial_labels."
        )
    return classes


def _cues_in(side: Side) -> Cues:
    dataset, settings, is_test = side
    trials = labelled_trials(dataset, settings)
    segment, onset = onsets(dataset, settings, trials)
    units = [Unit(dataset.segments[trial.segment].origin, trial.label, is_test) for trial in trials]
    files = dict.fromkeys(own.origin.file for own in dataset.segments)
    used = {unit.origin.file for unit in units}
    if empty := [file for file in files if file not in used]:
        notice(f"Left out, as they have no trial: {listing(empty)}.")
    offset = np.array([trial.offset for trial in trials], float)
    return Cues(list(dataset.segments), dataset.sfreq, units, segment, onset, offset)


def comes_in_blocks(cues: Cues) -> bool:
    """Say whether most trials lie in long runs of one class, which a running mean would take for drift."""
    runs = groupby(cues.units, key=lambda unit: (unit.is_test, unit.origin, unit.label))
    lengths = [len(list(run)) for _, run in runs]
    return sum(length for length in lengths if length >= _LONG_RUN) > len(cues.units) / 2


@dataclass(frozen=True)
class Timing:
    """Windows of `n_samples` rows that end at `times`, in seconds from the onset.

    `ends` is (times, trials): each window's last row of the features, or -1 where the data hold no window.
    """

    times: Array
    n_samples: int
    ends: Indices

    def only(self, times: Mask, trials: Mask) -> "Timing":
        return replace(self, times=self.times[times], ends=self.ends[times][:, trials])

    def at(self, time: int) -> "Timing":
        return replace(self, times=self.times[[time]], ends=self.ends[[time]])

    @property
    def share_reached(self) -> Array:
        return (self.ends >= 0).mean(axis=1)


@dataclass(frozen=True)
class WindowPlan:
    """The usable trials. Without a `decision`, the classifier decides at one of the time course's times."""

    cues: Cues
    course: Timing
    decision: Timing | None
    dropped: Counter[str]


@dataclass(frozen=True)
class WindowPlanner:
    """`pipeline_for` takes a number of samples to the pipeline with such a window."""

    task: ClassificationSettings
    cues: Cues
    front_end: FrontEnd
    features: Features
    pipeline_for: Callable[[int], TrialPipeline]

    def plan(self) -> WindowPlan:
        task = self.task
        if task.tmax < task.tmin:
            raise CortigraspError(f"task.tmax ({task.tmax}) lies before task.tmin ({task.tmin}). Swap them.")
        if (task.tmax - task.tmin) / task.step > _MOST_TIMES:
            raise CortigraspError(
                f"From task.tmin to task.tmax there are over {_MOST_TIMES} steps of "
                f"task.step={task.step:g}, and "
                "each costs a cross-validation. Times are in seconds."
            )
        times = np.arange(task.tmin, task.tmax + task.step / 1000, task.step).round(9) + 0.0
        if not self._has_decision:
            return self._with_no_decision(times)
        decision = self._decision()
        kept = decision.ends[0] >= 0
        dropped = _drop(kept, "Set task.decision within the trials, and check the events' times.")
        reached = decision.ends[:, kept].min(axis=1) >= 0
        decision = decision.only(reached, kept)

        n_samples = min(self._course_samples, decision.n_samples)
        course = self._timing(times, n_samples)
        course = course.only(np.ones(len(times), bool), kept)
        shown = course.share_reached >= _NEARLY_ALL_TRIALS
        if shown.any():
            course = course.only(shown, np.ones(kept.sum(), bool))
        else:
            notice(
                "The trials reach none of the times from task.tmin to task.tmax, so there is no time course."
            )
            course = decision
        return WindowPlan(self.cues.only(kept), course, decision, dropped)

    @property
    def _has_decision(self) -> bool:
        """Trials that hold hardly more than one window leave no time to choose, and are decided whole."""
        lengths = np.array([segment.n_samples for segment in self.cues.segments])[self.cues.segment]
        room = np.median(lengths) / self.cues.sfreq - self._course_samples / self.front_end.output_sfreq
        return self.task.decision is not None or bool(room < min(self.task.step, _SHORTEST_ROOM))

    @property
    def _course_samples(self) -> int:
        window = self.task.window
        return self.task.n_lags if window is None else max(round(window * self.front_end.output_sfreq), 1)

    def _with_no_decision(self, times: Array) -> WindowPlan:
        """Keep the times that most trials reach, and the trials that reach all of those."""
        course = self._timing(times, self._course_samples)
        reached = course.share_reached >= _MOST_TRIALS
        kept = (course.ends[reached].min(axis=0, initial=0) >= 0) & bool(reached.any())
        dropped = _drop(kept, "Set task.tmin and task.tmax within the trials, and check the events' times.")
        if not reached.all():
            notice(
                "Times that too few trials reach were left out: "
                f"{listing(f'{time:g}' for time in times[~reached])} s. For trials that are already cut, "
                "trials.onset says where in them the onset is."
            )
        return WindowPlan(self.cues.only(kept), course.only(reached, kept), None, dropped)

    def _decision(self) -> Timing:
        """The window that was asked for, or else the trial's first seconds and any later ones like them."""
        if isinstance(self.task.decision, list):
            start, stop = self.task.decision
            times = np.array([float(stop)])
        else:
            training = self.cues.only(~self.cues.is_test)
            start = max(-float(np.median(training.onset)), 0.0)  # trials may have been cut after their onset
            end = min(_trial_seconds(training), start + _LATEST_END)
            stop = min(end, start + _LONGEST_WINDOW)
            times = np.arange(stop, end + 1e-9, _LATER_STEP).round(3)
            if self.task.decision is None:  # what a short cut holds before its onset counts too
                start = -float(np.median(training.onset))
        n_samples = round((stop - start) * self.front_end.output_sfreq)
        return self._timing(times, max(self._fitting_in_cuts(n_samples, times[0]), 1))

    def _fitting_in_cuts(self, n_samples: int, stop: float) -> int:
        """Shorten a window by the few rows that the front end needs to start, if most trials lack them."""
        last_rows = self._last_rows(np.array([stop]), 1)[0]
        last_rows = last_rows[(last_rows >= 0) & ~self.cues.is_test]
        if not len(last_rows):
            return n_samples
        stops = np.cumsum(self.features.lengths)
        first_rows = (stops - self.features.lengths)[np.searchsorted(stops, last_rows, side="right")]
        history, hop = self.front_end.history, self.front_end.window_hop
        room = int(np.percentile(last_rows - first_rows + 1, 25, method="lower")) - (-history % hop)
        least = n_samples - self.front_end.overlap - hop - 1
        return room if least <= room < n_samples else n_samples

    def _timing(self, times: Array, n_samples: int) -> Timing:
        rows = self._last_rows(times, n_samples)
        return Timing(times, n_samples, self.pipeline_for(n_samples).window_ends(self.features, rows))

    def _last_rows(self, times: Array, n_samples: int) -> Indices:
        cues = self.cues
        samples = (times[:, None] + cues.onset) * cues.sfreq
        if self._has_decision:
            samples -= 1  # a trial of 4 s has no sample at 4 s
        return self.features.unbroken(cues.segment, samples, n_samples)


def _trial_seconds(cues: Cues) -> float:
    """How long nearly all trials last: to their offset, or else to the next trial or the end of the data."""
    to_next = np.where(np.diff(cues.segment) == 0, np.diff(cues.onset), np.inf)
    # A gap in a recording loses the trials that it falls in, and does not shorten the others.
    is_cut = all(cues.segments[number].recording.trials for number in cues.segment)
    left = cues.seconds_left if is_cut else np.percentile(cues.seconds_left, 75)
    room = np.minimum(np.r_[to_next, np.inf], left)
    stated = cues.offset - cues.onset
    lengths = np.where(stated >= _SHORTEST_TRIAL, np.minimum(stated, room), room)
    seconds = float(np.percentile(lengths, 10, method="higher"))
    if seconds <= 0:
        raise CortigraspError(
            "The trials have no length: their onsets coincide, or lie at the end of the data. Name one kind "
            "of event a class in data.labels, and check trials.onset."
        )
    return np.floor(1000 * seconds + 1e-6) / 1000


def _drop(kept: Mask, remedy: str) -> Counter[str]:
    dropped = +Counter({_DROPPED: int((~kept).sum())})
    tell_dropped(dropped, int(kept.sum()), remedy)
    return dropped


class Pipelines:
    """Holds the features of the training and the test recordings as one, and a pipeline a window length.

    `chosen` lists the features to use, and `regions` their places in each group of kernels.
    """

    def __init__(
        self,
        job: Job,
        extracted: Extracted,
        chosen: list[int],
        regions: dict[str, list[int]] | None,
    ) -> None:
        self.front_end = extracted.front_end
        self.features = _joined(extracted.features, extracted.test_features, len(job.dataset.segments))
        self.chosen = chosen
        self.regions = regions
        self._classifier = job.decoder
        self._stages = [
            stage_maker(stage) for stage in cast(ClassificationSettings, job.settings.task).stages
        ]
        self._start = None if job.is_fresh else job.start
        # Any other front end has adapted its features already.
        self._adapt = "running" if self.front_end.adapts_windows and extracted.frozen else "none"
        self._by_length: dict[int, TrialPipeline] = {}
        files = [
            (is_test, segment.origin) for dataset, _, is_test in job.sides for segment in dataset.segments
        ]
        self._files = number_groups(files).tolist()

    def of_length(self, n_samples: int) -> TrialPipeline:
        if self._start and n_samples not in self._by_length:
            saved = cast(SavedFrontEnd, self.front_end), self._start.scaler, self._start.decoder
            self._by_length[n_samples] = SavedPipeline(*saved, n_samples)
        elif n_samples not in self._by_length:
            self._by_length[n_samples] = TrialPipeline(
                self.front_end,
                self._classifier,
                n_samples,
                chosen=self.chosen,
                groups=self.regions,
                adapt=self._adapt,
                fitted_stages=self._stages,
            )
        return self._by_length[n_samples]

    def windows(self, timing: Timing) -> TrialWindows:
        return TrialWindows(self.of_length(timing.n_samples), self.features, timing.ends, self._files)


def stage_maker(given: str | dict[str, Any]) -> Callable[[int], FittedStage]:
    """Return what builds one entry of `task.stages` for a number of inputs."""
    stage, arguments = stage_class(given, "task.stages", FittedStage)
    try:
        inspect.signature(stage).bind(1, **arguments)
    except TypeError as error:
        raise CortigraspError(
            f"{stage.__name__} must take the number of inputs, and then its keys in task.stages: {error}."
        ) from error
    return partial(stage, **arguments)


def _joined(training: Features, test: Features | None, n_training_segments: int) -> Features:
    if test is None:
        return training
    return replace(
        training,
        x=torch.cat([training.x, test.x]),
        lengths=[*training.lengths, *test.lengths],
        segment=np.r_[training.segment, test.segment + n_training_segments],
        position=np.r_[training.position, test.position],
    )
