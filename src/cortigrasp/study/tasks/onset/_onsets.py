"""The true onsets, and their places among the rows of features."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.data._dataset import Dataset
from cortigrasp.data._grasps import REST_CLASS
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation.detection._events import ScoreTrace
from cortigrasp.features._extract import Features
from cortigrasp.study.inputs._trials import find_trials
from cortigrasp.study.settings._settings import Settings
from cortigrasp.targets._trials import Trial

_SECONDS_APART = 1000.0  # between segments on the common clock, so that no window spans two


def onset_source(dataset: Dataset, settings: Settings) -> str:
    """Resolve `trials=auto`: events that were asked for come first, then a behaviour, then any events."""
    data = settings.data
    if settings.trials.source not in ("auto", "none"):
        return settings.trials.source
    if settings.trials.channel:
        return "switch"
    asks_for_events = data.labels or data.events_path or data.event_channels or data.trial_labels
    return "level" if dataset.targets and not asks_for_events else "events"


def true_onsets(dataset: Dataset, settings: Settings, source: str) -> list[Trial]:
    if dataset.cut:
        raise CortigraspError(
            "Onsets are detected in a continuous recording, and these data are cut into trials. Give the "
            "recording that they were cut from, or classify them with study=motor_imagery."
        )
    chosen = replace(settings, trials=replace(settings.trials, source=source))
    trials = find_trials(dataset, chosen, required=True) or []
    movements = [trial for trial in trials if trial.label.rpartition("/")[2].casefold() != REST_CLASS]
    if len(movements) < len(trials):
        notice(
            f"{len(trials) - len(movements)} events called {REST_CLASS} start no movement, so are no onsets."
        )
    # Two kinds of event at one time, or a movement under way at the first sample, are no further onsets.
    distinct = {(trial.segment, trial.onset): trial for trial in movements if trial.onset > 0}
    return [distinct[key] for key in sorted(distinct)]


@dataclass(frozen=True)
class Timeline:
    """Rows of features and onsets on one clock, in seconds. `onset_rows` has the row before each onset."""

    time: Array
    stretch: Indices
    onsets: Array
    onset_rows: Indices
    trials: list[Trial]
    sfreq: float

    @classmethod
    def of(cls, dataset: Dataset, features: Features, trials: list[Trial], sfreq: float) -> "Timeline":
        """`sfreq` is the features' rate. An onset that lies among no features has the row -1."""
        lengths = [segment.n_samples / dataset.sfreq + _SECONDS_APART for segment in dataset.segments]
        starts = np.cumsum([0.0, *lengths])
        segments = np.array([trial.segment for trial in trials], int)
        seconds = np.array([trial.onset for trial in trials])
        return cls(
            time=starts[features.segment] + features.position / dataset.sfreq,
            stretch=np.repeat(np.arange(len(features.lengths)), features.lengths),
            onsets=starts[segments] + seconds,
            onset_rows=features.unbroken(segments, seconds * dataset.sfreq, 1),
            trials=trials,
            sfreq=sfreq,
        )

    def trace(self, rows: Indices, score: Array) -> ScoreTrace:
        """Return the scores of some rising rows, with the onsets that lie among them."""
        is_break = (np.diff(rows) != 1) | (np.diff(self.stretch[rows]) != 0)
        is_inside = np.isin(self.onset_rows, rows)
        places = np.searchsorted(rows, self.onset_rows[is_inside])
        run = np.r_[0, np.cumsum(is_break)]
        return ScoreTrace(score, self.time[rows], run, self.onsets[is_inside], places, self.sfreq)

    def labels_among(self, rows: Indices) -> tuple[list[str], Counter[str]]:
        """Return the labels of the onsets among these rows, and count the others."""
        is_inside = np.isin(self.onset_rows, rows)
        labels = [self.trials[index].label for index in np.flatnonzero(is_inside)]
        return labels, +Counter({"lying in no scored sample": int((~is_inside).sum())})
