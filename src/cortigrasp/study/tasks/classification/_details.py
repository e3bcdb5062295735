"""What the task finds beyond its metrics, as plain data for the report."""

from dataclasses import dataclass, field

from cortigrasp._typing import Array
from cortigrasp.evaluation.classification._final import FinalScores
from cortigrasp.evaluation.classification._learning_curve import ClassLearningCurve
from cortigrasp.evaluation.classification._rhythm_maps import RhythmMaps
from cortigrasp.evaluation.classification._time_course import TimeCourse
from cortigrasp.evaluation.classification._trial_folds import TrialFolds


@dataclass(frozen=True)
class Baselines:
    """The accuracy of predictors with no signal: the most common class, and the trial's time and file."""

    majority: float
    time_and_file: float


@dataclass(frozen=True)
class DecisionWindow:
    """One decision a trial, from a window of `seconds`.

    It ends `time` after the onset in the saved decoder, and at `time_folds` in the folds. `n_times` is the
    number of times that these were chosen from. `frozen` has the scores without adaptation, if there is any.
    """

    scores: FinalScores
    seconds: float
    time: float
    time_folds: Array
    n_times: int
    frozen: FinalScores | None = None


@dataclass
class Evidence:
    """Where the evidence for the class lies.

    `alone` has the accuracy of each band, of the eyes or of each group by itself, under the keys "bands",
    "eyes" and "groups". Each of `patterns` is one band's (classes, channels).
    """

    maps: RhythmMaps | None = None
    patterns: dict[str, Array] = field(default_factory=dict)
    alone: dict[str, dict[str, float]] = field(default_factory=dict)
    learning_curve: ClassLearningCurve | None = None


@dataclass(frozen=True)
class ClassificationDetails:
    """All that the report of a classifier shows.

    `headline` is "peak" or "final": the score that the verdict rests on. The time course has windows of
    `course_seconds`, and `course_is_linear` says that a linear classifier stood in for a slow one there.
    `kernels` has what the fits of a multiple-kernel classifier tell, each as (kernel_times, fits, ...).
    `groups` gives each scalp region's places in `channels`, where the kernels are those of regions.
    """

    folds: TrialFolds
    headline: str
    baselines: Baselines
    decision: DecisionWindow
    course: TimeCourse
    times: Array
    course_seconds: float
    course_is_linear: bool
    chance_by_stand_in: bool
    evidence: Evidence
    kernels: dict[str, Array]
    kernel_times: Array
    kernel_names: list[str]
    groups: dict[str, list[int]] | None
    channels: list[str]
    steps: list[str]

    @property
    def baseline(self) -> float:
        """The baseline that matches the design: where the class follows time or file, it may use them."""
        baselines = self.baselines
        return (
            max(baselines.majority, baselines.time_and_file)
            if self.folds.design.follows
            else baselines.majority
        )
