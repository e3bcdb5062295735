"""Which windows of each trial the classifier sees: for the time course, and for its decision."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.decoders.classifiers._pipeline import TrialPipeline
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features._extract import Features
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.study.settings._tasks import ClassificationSettings
from cortigrasp.study.tasks.classification._cues import Cues
from cortigrasp.targets._trials import tell_dropped

_LONGEST_WINDOW = 4.0  # seconds, as are the next three
_LATER_STEP = 2.0
_LATEST_END = 8.0
_SHORTEST_TRIAL = 2.0  # an event that is shorter marks the cue's display, not the trial
_MOST_TRIALS = 0.75
_NEARLY_ALL_TRIALS = 0.9
_DROPPED = "reaching past the data or into a span that was left out"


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
        times = np.arange(task.tmin, task.tmax + task.step / 1000, task.step).round(9) + 0.0
        if task.decision is None:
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
        if self.task.decision is not None:
            samples -= 1  # a trial of 4 s has no sample at 4 s
        return self.features.unbroken(cues.segment, samples, n_samples)


def _trial_seconds(cues: Cues) -> float:
    """How long nearly all trials last: to their offset, or else to the next trial or the end of the data."""
    to_next = np.where(np.diff(cues.segment) == 0, np.diff(cues.onset), np.inf)
    room = np.minimum(np.r_[to_next, np.inf], cues.seconds_left)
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
