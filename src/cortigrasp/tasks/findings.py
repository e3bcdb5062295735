"""What a study finds, as plain data: the scores of any task in one form, and the verdict on them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.chain.chain import Chain
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.features.artefacts import Source
from cortigrasp.features.ica import Cleaning
from cortigrasp.settings.run import Settings
from cortigrasp.training.plan import LossCurve

# From the best news to the worst. A run's outcome is the first that any of its outputs has.
Outcome = Literal[
    "decoded",
    "rest only",
    "too many false",
    "not throughout",
    "eyes",
    "muscles",
    "cue",
    "unknown source",
    "correlated only",
    "not above baseline",
    "not tested",
    "one class",
    "too few trials",
    "confounded",
    "not above chance",
    "undefined",
]


@dataclass(frozen=True)
class Scores:
    """Held-out scores by the name of their measure, such as "r" or "accuracy".

    `overall` has one value for each of the `outputs`: the targets, or the one class or onset. `by_fold` is
    (folds, outputs), and its first measure is the main one. `beside` has what else a held-out group's entry
    shows, in the same shape.
    """

    outputs: list[str]
    folds: list[str]
    overall: dict[str, Array]
    by_fold: dict[str, Array]
    beside: dict[str, Array] = field(default_factory=dict)

    def of_output(self, index: int) -> dict[str, Any]:
        """Return one output's scores, as metrics.json has them."""
        entry: dict[str, Any] = {name: float(values[index]) for name, values in self.overall.items()}
        return entry | {f"{name}_folds": values[:, index].tolist() for name, values in self.by_fold.items()}


@dataclass(frozen=True)
class Headline:
    """The score that one output is judged by, and what it must beat.

    `chance` is what surrogates reach one time in twenty. `obstacle` is set where the design allows no answer,
    and `flaw` where the task would fail even with a good score. `source` names what explains the score, if
    that is not the brain.
    """

    score: float
    baseline: float
    chance: float | None = None
    p: float | None = None
    n_surrogates: int = 0
    obstacle: Outcome | None = None
    flaw: Outcome | None = None
    source: Outcome | None = None

    @property
    def outcome(self) -> Outcome:
        if math.isnan(self.score):
            return "undefined"
        if cause := self.obstacle or self.source:
            return cause
        if self.p is None or 1 / (1 + self.n_surrogates) >= LEVEL:
            return "not tested"
        if not (self.p < LEVEL and self.score > 0):
            return "not above chance"
        if not self.score > self.baseline:
            return "not above baseline"
        return self.flaw or "decoded"


@dataclass(frozen=True)
class Verdict:
    """What was shown of each output, and of the run as a whole.

    For EEG, `controls` has the verdict on each source alone, or None where the recording cannot tell.
    `cleaned` is that on the cleaned channels, where the decoder's own were not.
    """

    headlines: dict[str, Headline]
    controls: Mapping[Source, "Verdict | None"] = field(default_factory=dict)
    cleaned: "Verdict | None" = None

    @property
    def score(self) -> float:
        """The mean over the outputs."""
        return float(over_outputs(np.array([each.score for each in self.headlines.values()])))

    @property
    def outcome(self) -> Outcome:
        return min((each.outcome for each in self.headlines.values()), key=get_args(Outcome).index)

    @property
    def decoded(self) -> bool:
        return self.outcome == "decoded"

    def outputs_that_are(self, outcome: Outcome) -> list[str]:
        return [name for name, headline in self.headlines.items() if headline.outcome == outcome]


@dataclass(frozen=True)
class InputSummary:
    """What is worth knowing of the data set once its samples are gone. Positions are in metres."""

    seconds: float
    sfreq: float
    types: dict[str, str]
    positions: dict[str, NDArray[Any]]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that a study finds.

    `metrics` goes into metrics.json, and `predictions` has the columns of predictions.csv. `details` is the
    task's own dataclass of all else that its report shows. `frozen` has the scores without adaptation,
    and `unsupervised` those with it but without learning in use. `held_out`, `learning_curve` and `in_use`
    are those entries of the metrics. `labels` has each used trial's label, and `leaks` the keys of the steps
    that saw test data.
    """

    settings: Settings
    chain: Chain
    verdict: Verdict
    scores: Scores
    frozen: Scores | None
    unsupervised: Scores | None
    in_use: dict[str, Any] | None
    held_out: dict[str, Any] | None
    learning_curve: dict[str, Any] | None
    metrics: dict[str, Any]
    predictions: dict[str, Any]
    details: Any
    labels: list[str]
    leaks: list[str]
    inputs: InputSummary
    cleaning: Cleaning | None
    simulated: bool
    device: str
    losses: list[LossCurve]  # of the folds' networks and the saved decoder's

    @property
    def has_test_set(self) -> bool:
        return bool(self.metrics["tested_on"] == "test set")


def over_outputs(values: Array) -> Array:
    """Return the mean along the last axis, of the scores that are defined."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, axis=-1)
