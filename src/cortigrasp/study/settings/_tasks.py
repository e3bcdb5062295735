"""The settings of each kind of task."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from cortigrasp.study.settings._rules import (
    FLAG,
    FROM_ZERO,
    NUMBER,
    POSITIVE,
    TEXT,
    Rule,
    count,
    either,
    list_of,
    one_of,
    optional,
)
from cortigrasp.study.settings._schema import Group, setting

_SPAN = Rule(
    "[start,stop] with the start first",
    lambda value: list_of(NUMBER).accepts(value) and len(value) == 2 and value[0] < value[1],
)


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
    window: float | None = setting(
        None, optional(POSITIVE), "How many seconds it sees at each time, in place of `n_lags`"
    )
    decision: list[float] | Literal["auto"] | None = setting(
        None,
        optional(either(one_of("auto"), _SPAN)),
        "The window of the one decision a trial, in seconds from the onset. `auto` is the trial's first 4 s, "
        "and null the best of the scored times",
    )
    stages: list[str | dict[str, Any]] = setting(
        [],
        list_of(either(TEXT, Rule("{_target_:NAME,KEY:VALUE}", lambda value: isinstance(value, dict)))),
        "Your own stages, as `MODULE.CLASS`, to fit in each fold before the classifier",
    )
    order: Literal["recorded", "random"] = setting(
        "recorded",
        one_of("recorded", "random"),
        "`random` says that the trials were recorded in random order and have been sorted since",
    )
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


_WINDOW = Rule(
    "two rising numbers, such as [-0.5,1]",
    lambda value: list_of(NUMBER).accepts(value) and len(value) == 2 and value[0] < value[1],
)


@dataclass(frozen=True)
class OnsetSettings(TaskSettings):
    """Detect when a movement starts."""

    kind: str = setting("onset", TEXT, "")
    window: list[float] = setting(
        [-0.5, 1.0], _WINDOW, "A detection hits an onset within these seconds from it"
    )
    false_per_minute: float = setting(
        1.5, POSITIVE, "The most false activations that the trigger may give on training data"
    )
    dwell: float | Literal["auto"] = setting(
        "auto", either(one_of("auto"), FROM_ZERO), "Seconds that the score must stay above the threshold"
    )
    refractory: float | Literal["auto"] = setting(
        "auto",
        either(one_of("auto"), POSITIVE),
        "Seconds that the detector must have been off before it fires",
    )
