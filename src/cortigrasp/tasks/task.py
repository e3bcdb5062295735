"""What a task must give to the driver: its units, and how to fit, predict and score."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.later import LaterOutputs, decode_later
from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.learning import places_by
from cortigrasp.evaluation.splitters import FixedTestSet, Splitter, Unit, held_out_level, make_splitter
from cortigrasp.features.later import LaterFeatures
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.findings import Scores, Verdict
from cortigrasp.tasks.job import Job


@dataclass(frozen=True)
class Fit:
    """The decoder that is fitted on all training data. A task adds what it needs to test it."""

    chain: Chain


@dataclass(frozen=True)
class Tested:
    """The scores of held-out predictions, and the verdict on them. A task adds the predictions."""

    scores: Scores
    verdict: Verdict


class Lessons(NamedTuple):
    """How a task is scored with less training data.

    `most` and `least` are the amounts that it has and that it needs, in any one unit. `score` takes a share
    of the most, and returns that amount in "minutes" or "trials", with the scores.
    """

    most: int
    least: int
    score: Callable[[float], tuple[dict[str, float], Scores]]


class Course(NamedTuple):
    """How a score went over use. `values` has one for each tested unit, and their mean is the `measure`.

    `turns` says how many units, each `step` of the `unit` long, its learner had met before each.
    """

    unit: str
    measure: str
    turns: Indices
    values: NDArray[Any]
    step: float = 1.0


class Description(NamedTuple):
    """A task's part of the `Findings`. `entries` are the places in `metrics` of each output's scores."""

    metrics: dict[str, Any]
    entries: list[dict[str, Any]]
    predictions: dict[str, Any]
    details: Any
    labels: list[str]
    leaks: list[str]


ProblemT = TypeVar("ProblemT")
FitT = TypeVar("FitT", bound=Fit)
TestedT = TypeVar("TestedT", bound=Tested)


class Task(ABC, Generic[ProblemT, FitT, TestedT]):
    """One question that can be asked of a data set. `driver.py` calls the methods, and in what order.

    The constructor checks the settings and finds the targets or trials. It runs before the features are
    computed, so that a mistake shows at once.
    """

    pooled: ClassVar[str] = "block"
    """The splitter that `cv.by=block` stands for."""
    metrics_key: ClassVar[str | None] = None
    """The entry of the metrics that holds its held-out groups and learning curve, if not the top level."""
    can_learn: ClassVar[bool] = True
    """Whether it has `learn` and `course`, and can go on from a saved decoder."""
    tunes_on_folds = False
    """Whether `fit` needs the folds' fits, even where a test set gives the scores."""

    def __init__(self, job: Job) -> None:
        self.job, self.settings = job, job.settings
        self.features = job.settings.features  # a task may ask for others
        cv = job.settings.cv
        self.splitter = make_splitter(
            held_out_level(cv.by, job.dataset), cv.folds, job.settings.seed, pooled=self.pooled
        )

    @abstractmethod
    def pose(self, extracted: Extracted) -> ProblemT:
        """Pair the features with the targets or labels, as the units that can be held out."""

    @abstractmethod
    def cross_validate(self, problem: ProblemT, n_surrogates: int) -> TestedT:
        """Predict each fold by a fit on the others, and score that beside so many surrogates."""

    @abstractmethod
    def fit(self, problem: ProblemT, folds: TestedT | None) -> FitT:
        """Fit the decoder to deploy. It may carry over what the `folds` chose."""

    @abstractmethod
    def test(self, problem: ProblemT, fit: FitT, n_surrogates: int) -> TestedT:
        """Predict the test recordings, each as a fold, and score that beside so many surrogates."""

    def learn(self, problem: ProblemT, fit: FitT | None, tested: TestedT, n_surrogates: int) -> TestedT:
        """Predict what was `tested` again, and learn from each trial or block once it is predicted.

        `fit` is None for folds. Surrogates must be learnt too, since a learner can follow what is only slow.
        """
        raise NotImplementedError

    def course(self, problem: ProblemT, tested: TestedT) -> Course:
        raise NotImplementedError

    def learners(self, origins: Sequence[Origin], folds: Indices) -> list[Indices]:
        """Return the places of the tested units that each learner meets: one person's, after one fit."""
        fits = folds.tolist() if self.job.test is None else [0] * len(origins)
        return places_by([(fit, origin.subject) for fit, origin in zip(fits, origins, strict=True)])

    def turns(self, origins: Sequence[Origin], folds: Indices) -> Indices:
        """Return how many units its learner has met before each."""
        turns = np.zeros(len(origins), int)
        for places in self.learners(origins, folds):
            turns[places] = np.arange(len(places))
        return turns

    @abstractmethod
    def lessons(self, problem: ProblemT, fit: FitT, tested: TestedT) -> Lessons:
        """Say how the same held-out data are scored with less to train on."""

    @abstractmethod
    def describe(self, problem: ProblemT, fit: FitT, tested: TestedT, folds: TestedT | None) -> Description:
        """Run the task's own analyses, and lay out what was found."""

    @abstractmethod
    def as_control(self, job: Job) -> Self:
        """Return the task with a quick linear decoder, for features that come about ten times a second."""

    @property
    def chooses_electrodes(self) -> bool:
        """Whether `choose_electrodes` is to be called before anything is scored."""
        return False

    def choose_electrodes(
        self, candidates: Extracted, wear: Callable[[list[str]], Extracted]
    ) -> list[str] | None:
        """Return the cap of the decoder to deploy, or None for all. `wear` gives any cap's features."""
        return None

    def on(self, job: Job) -> Self:
        """Return the task with the targets or trials that it has found, for other settings or decoders."""
        other = copy.copy(self)
        other.job, other.settings = job, job.settings
        return other

    def splitter_of(self, units: Sequence[Unit]) -> Splitter:
        """Return the splitter for trials that may be those of test recordings."""
        return FixedTestSet(seed=self.settings.seed) if any(unit.is_test for unit in units) else self.splitter

    def facts(self, extracted: Extracted, names: list[str], units: list[str], outputs: Tensor) -> ChainFacts:
        """Describe a chain whose outputs on its training data are `outputs`."""
        return ChainFacts(
            units=[self.job.dataset.units.get(name, "") for name in extracted.survey.channels],
            input_scale=extracted.survey.scale.tolist(),
            target_names=names,
            target_units=units,
            output_scale=np.percentile(outputs.abs().cpu().numpy(), 95, axis=0).tolist(),
            simulated=self.job.simulated,
            versions=self.job.versions,
            calibration=extracted.calibration,
        )

    def decode_test_set(self, chain: Chain, extracted: Extracted) -> LaterOutputs:
        """Apply a chain to the test recordings, as `cortigrasp predict` would."""
        known = LaterFeatures(extracted.sides[-1], extracted.absent)
        return decode_later(chain, self.job.sides[-1].dataset, known)
