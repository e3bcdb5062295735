"""The labelled trials of the training and the test recordings, in one list."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data._dataset import Dataset, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.splitters._splitter import Unit
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._trials import find_trials, onsets
from cortigrasp.study.settings._settings import Settings

_LONG_RUN = 10  # trials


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

    def only(self, kept: Mask) -> "Cues":
        units = [self.units[trial] for trial in np.flatnonzero(kept)]
        return Cues(self.segments, self.sfreq, units, self.segment[kept], self.onset[kept], self.offset[kept])


def find_cues(job: Job) -> Cues:
    """Return the trials of `data.path`, then those of `test.path` whose class the training trials have."""
    cues = _cues_in(job.dataset, job.settings, is_test=False)
    classes = require_two_classes(cues)
    if job.test is None:
        return cues
    test = _cues_in(job.test, replace(job.settings, data=job.settings.test_data), is_test=True)
    labels = np.array([unit.label for unit in test.units])
    is_known = np.isin(labels, classes)
    unknown = listing(sorted(set(labels[~is_known]) - {""}))
    if not is_known.any():
        raise CortigraspError(
            f"No trial of test.path has a class of data.path ({listing(classes)}). Its labels are: "
            f"{unknown}. Give its true labels with test.trial_labels or test.events_path."
        )
    if not is_known.all():
        notice(f"{(~is_known).sum()} test trials were left out, since data.path has no trial of {unknown}.")
    test = test.only(is_known)
    return Cues(
        cues.segments + test.segments,
        cues.sfreq,
        cues.units + test.units,
        np.r_[cues.segment, test.segment + len(cues.segments)],
        np.r_[cues.onset, test.onset],
        np.r_[cues.offset, test.offset],
    )


def require_two_classes(cues: Cues) -> list[str]:
    """Return the classes of the training trials."""
    classes = sorted({str(unit.label) for unit in cues.units if not unit.is_test})
    if len(classes) < 2:
        raise CortigraspError(
            "A classifier needs at least two classes, and the trials have only one class "
            f"({listing(filter(None, classes))}). Name two or more events in data.labels, or the "
            "column or variable that holds the classes in data.trial_labels."
        )
    return classes


def _cues_in(dataset: Dataset, settings: Settings, is_test: bool) -> Cues:
    trials = find_trials(dataset, settings, required=True) or []
    segment, onset = onsets(dataset, settings, trials)
    units = [Unit(dataset.segments[trial.segment].origin, trial.label, is_test) for trial in trials]
    offset = np.array([trial.offset for trial in trials], float)
    return Cues(list(dataset.segments), dataset.sfreq, units, segment, onset, offset)


def warn_if_adapting_hides_the_class(cues: Cues) -> None:
    """A running mean takes a class that lasts for minutes, or for a whole file, for drift."""
    runs = groupby(cues.units, key=lambda unit: (unit.is_test, unit.origin, unit.label))
    lengths = [len(list(run)) for _, run in runs]
    if sum(length for length in lengths if length >= _LONG_RUN) > len(cues.units) / 2:
        notice(
            f"Most trials come in runs of {_LONG_RUN} or more of one class, which adapt=running takes for "
            "drift and removes. Set adapt=none."
        )
