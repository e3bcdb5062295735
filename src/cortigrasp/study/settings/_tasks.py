"""The settings of each kind of task."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from cortigrasp.study.settings._rules import (
    FLAG,
    NUMBER,
    POSITIVE,
    TEXT,
    count,
    one_of,
)
from cortigrasp.study.settings._schema import Group, setting


@dataclass(frozen=True)
class TaskSettings(Group):
    # Whether the decoder is a classifier, so that `decoder=NAME` prefers conf/decoder/NAME_classifier.yaml.
    classifies: ClassVar[bool] = False

    kind: str = setting("", TEXT, "")


@dataclass(frozen=True)
class ContinuousSettings(TaskSettings):
    """Decode targets sample by sample."""

    kind: str = setting("continuous", TEXT, "")


@dataclass(frozen=True)
class ClassificationSettings(TaskSettings):
    """Tell each trial's class."""

    classifies: ClassVar[bool] = True

    kind: str = setting("classification", TEXT, "")
    tmin: float = setting(-1.0, NUMBER, "The first time that is scored, in seconds from the trial's onset")
    tmax: float = setting(3.0, NUMBER, "The last time that is scored")
    step: float = setting(0.25, POSITIVE, "Seconds from one scored time to the next")
    n_lags: int = setting(11, count(1), "How many samples the classifier sees at each time")
    chance: Literal["closed_form", "refit"] = setting(
        "closed_form", one_of("closed_form", "refit"), "`refit` fits the classifier itself to every shuffle"
    )


@dataclass(frozen=True)
class MovementSettings(TaskSettings):
    """Decode each trial's whole movement."""

    kind: str = setting("movements", TEXT, "")
    duration: float = setting(2.0, POSITIVE, "The movement's length in seconds, from the trial's onset")
    window: float = setting(0.75, POSITIVE, "The length of each window of power, in seconds")
    step: float = setting(0.25, POSITIVE, "Seconds from one window to the next")
    rate: float = setting(125, POSITIVE, "The movement's rate in Hz")
    centre: bool = setting(False, FLAG, "Take the mean movement out before the synergies are fitted")
