"""What a study finds, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from cortigrasp.chain.chain import Chain
from cortigrasp.features.ica import Cleaning
from cortigrasp.settings.run import Settings
from cortigrasp.training.plan import LossCurve


@dataclass(frozen=True)
class Outcome:
    """What a task finds.

    `metrics` goes into metrics.json, and `predictions` has the columns of predictions.csv. `details` is the
    task's own dataclass of all else that its report shows. `labels` has each used trial's label, and `leaks`
    the keys of the steps that saw test data.
    """

    chain: Chain
    metrics: dict[str, Any]
    predictions: dict[str, Any]
    details: Any
    labels: list[str] = field(default_factory=list)
    leaks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class InputSummary:
    """What is worth knowing of the data set once its samples are gone. Positions are in metres."""

    seconds: float
    sfreq: float
    types: dict[str, str]
    positions: dict[str, NDArray[Any]]


@dataclass(frozen=True, kw_only=True)
class StudyResult(Outcome):
    """A task's outcome, with what all tasks have in common."""

    settings: Settings
    inputs: InputSummary
    cleaning: Cleaning | None
    simulated: bool
    device: str
    losses: list[LossCurve]  # of the folds' networks and the saved decoder's
