"""The groups of settings that every run has."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from cortigrasp.errors import CortigraspError
from cortigrasp.settings.schema import (
    ANYTHING,
    FLAG,
    FROM_ZERO,
    HERTZ,
    NAMES,
    OFFSET,
    PAUSE,
    SHARE,
    SWITCH,
    TEXT,
    Group,
    Names,
    Rule,
    amount,
    count,
    either,
    list_of,
    one_of,
    optional,
    or_off,
    setting,
)

CONTINUOUS = ("continuous",)
WITH_CLASSES = ("continuous", "classification")
EACH_SAMPLE = ("continuous", "onset")
WITH_TARGETS = ("continuous", "movements")
_GROUPS = Rule(
    "groups such as {M1:[A1,A2],S1:[B*]}",
    lambda value: isinstance(value, dict) and all(map(NAMES.accepts, value.values())),
)


@dataclass(frozen=True)
class TargetSettings(Group):
    """What is done to the behaviour before it is decoded."""

    envelope: bool | Names | None = setting(
        False,
        either(SWITCH, NAMES),
        "Take the EMG envelope: `true`, a list of targets, or `auto` for those typed or named EMG. These "
        "skip the next two steps",
    )
    lowpass: float | None = setting(None, or_off(HERTZ), "Zero-phase smoothing, in Hz", WITH_TARGETS)
    velocity: bool | None = setting(False, SWITCH, "Decode the derivative", WITH_TARGETS)
    synergies: float | Literal["hand"] | None = setting(
        None,
        or_off(either(FROM_ZERO, one_of("hand"))),
        "A count, a share of the variance below 1, or `hand` for the prosthesis's two fixed ones",
        WITH_TARGETS,
    )


@dataclass(frozen=True)
class TrialSettings(Group):
    """How trials are found. Data that are already cut keep their trials."""

    source: str = setting(
        "none",
        one_of("none", "auto", "events", "switch", "speed", "level"),
        "`none`, `auto`, `events`, `switch`, `speed` or `level`, as `trials=NAME` sets it",
    )
    before: float = setting(0.4, OFFSET, "Seconds that are kept before the onset", CONTINUOUS)
    after: float = setting(0.1, OFFSET, "Seconds that are kept after the offset", CONTINUOUS)
    duration: float | None = setting(
        None, or_off(amount(0.001, 600, "seconds")), "Seconds, for events that have no offset"
    )
    offset: Names | None = setting(
        None,
        or_off(NAMES),
        "The events that end a movement. By default, those with the word offset, stop or end",
    )
    channel: str | None = setting(None, or_off(NAMES), "The switch or trigger channel")
    threshold: float = setting(
        0.15,
        SHARE,
        "As a share of the speed's 95th percentile, or for `trials=level` of the 99th of the distance from "
        "rest",
    )
    onset: float | None = setting(
        None,
        optional(OFFSET),
        "Seconds from a cut trial's start to its onset. By default, the file's time zero, or else the start",
    )


@dataclass(frozen=True)
class CrossValidationSettings(Group):
    """How the data are split into [folds](evaluation.md#folds)."""

    folds: int = setting(11, count(2, 10_000), "The number of folds")
    refit: bool | None = setting(
        False, SWITCH, "Let the validation block join the training data once it has served", CONTINUOUS
    )
    gap: float = setting(
        0.0, PAUSE, "Seconds left out at a fold's edge, beyond the lags and windows", EACH_SAMPLE
    )
    by: str = setting(
        "auto",
        TEXT,
        "What is held out whole: `block`, `file`, `session` or `subject`. `auto` is `subject` where there "
        "are several, and else `block`",
    )


@dataclass(frozen=True)
class SelectionSettings(Group):
    """What each fold does to the features, from its training data."""

    standardise: bool | None = setting(
        True, SWITCH, "Give each feature zero mean and unit variance", EACH_SAMPLE
    )
    keep: float = setting(
        1.0, SHARE, "The share of features kept, by correlation with the targets", EACH_SAMPLE
    )


@dataclass(frozen=True)
class ChanceSettings(Group):
    """How the [chance level](evaluation.md#chance) is found."""

    surrogates: int = setting(
        1000, count(0, 100_000), "How many surrogates or shuffles are scored; 0 skips chance"
    )
    methods: Names = setting(
        ["phase"], NAMES, "The kinds of surrogate. The first gives the headline p", CONTINUOUS
    )


@dataclass(frozen=True)
class AnalysisSettings(Group):
    """What the report shows beside the scores."""

    bands: bool | None = setting(False, SWITCH, "Score each band alone", WITH_CLASSES)
    electrodes: bool | None = setting(False, SWITCH, "Score each electrode alone", CONTINUOUS)
    electrode_band: str | None = setting(
        None, optional(TEXT), "Score each electrode by this band alone, such as `LMP`", CONTINUOUS
    )
    groups: dict[str, Names] | None = setting(
        None,
        optional(_GROUPS),
        "Groups of electrodes, written `{M1:[A1,A2],S1:[B*]}`. Each is scored alone, or is a kernel of `mkl`",
        WITH_CLASSES,
    )
    peak_error: bool | None = setting(False, SWITCH, "The error at the peaks of force", CONTINUOUS)
    channel_curve: bool | None = setting(
        False, SWITCH, "The score with the best N channels, as N grows", (*WITH_CLASSES, "onset")
    )
    maps: bool | None = setting(
        False, SWITCH, "Maps of weights and patterns; for classes, of patterns and ERD/ERS", WITH_CLASSES
    )
    eyes: bool | None = setting(
        False,
        SWITCH,
        "Scores without the frontal row (for classes, from it alone), and from the EOG alone",
        WITH_CLASSES,
    )
    learning_curve: bool | None = setting(False, SWITCH, "The score against the amount of training data")


@dataclass(frozen=True)
class SimulationSettings(Group):
    """The [simulated recording](#simulations) of a run with no data. Null keeps the scenario's value."""

    scenario: str | None = setting(None, optional(TEXT), "Which recording is simulated")
    coupling: float = setting(
        1.0, amount(0, 1000, "times the usual"), "How much the brain follows the hand; 0 is not at all"
    )
    duration: float | None = setting(None, optional(amount(1, 36_000, "seconds")), "Its length in seconds")
    n_channels: int | None = setting(None, optional(count(1, 1024)), "Its number of channels")
    n_trials: int | None = setting(None, optional(count(1, 10_000)), "Its number of trials")
    sfreq: float | None = setting(None, optional(amount(1, 30_000, "Hz")), "Its sampling rate in Hz")
    eog: bool | None = setting(None, SWITCH, "Whether it has eye channels")


@dataclass(frozen=True)
class SaveSettings(Group):
    """What a large sweep may do without."""

    figures: bool = setting(True, FLAG, "Draw the report's figures")
    predictions: bool = setting(True, FLAG, "Write `predictions.csv`")


@dataclass(frozen=True)
class CacheSettings(Group):
    """What is kept [between runs](sweeps.md)."""

    gigabytes: float = setting(5, FROM_ZERO, "The most room for cleaning, ICA and features; 0 keeps nothing")


@dataclass(frozen=True)
class SearchSettings(Group):
    """A [search over settings](sweeps.md#searching), whose winner is confirmed on data of its own."""

    trials: int | None = setting(None, optional(count(1)), "With `-m`, how many settings to try")
    by: str | None = setting(
        None, optional(TEXT), "The score that ranks them. By default `fvaf`, `accuracy` or `hit_rate`"
    )
    held_back: float = setting(
        0.25,
        Rule("a share from 0.05 to 0.5", lambda value: type(value) is float and 0.05 <= value <= 0.5),
        "The share of the data that confirms the winner, where there is no `test.path`",
    )
    part: Literal["ranking", "confirming"] | None = setting(
        None,
        optional(one_of("ranking", "confirming")),
        "Set by a search: `ranking` in a trial, which leaves those data out, and `confirming` in `best`",
    )


@dataclass(frozen=True)
class PassingGroup(Group):
    """Settings of a library's object. Keys that are not listed are passed on to it."""

    others: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str) -> Self:
        known = {name: value for name, value in values.items() if name in cls.specs()}
        cls.check(known, prefix)
        return cls(**known, others={name: value for name, value in values.items() if name not in known})

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | self.others


@dataclass(frozen=True)
class TrainerSettings(PassingGroup):
    """How [networks train](training.md). Add other arguments of Lightning's `Trainer` as `+trainer.NAME`."""

    callbacks: Any = setting(None, ANYTHING, "Lightning callbacks, as `_target_` entries or objects")
    logger: Any = setting(
        None, ANYTHING, "Lightning loggers, likewise. They get every number of the run's log"
    )
    optimizer: Any = setting(None, ANYTHING, "A torch optimiser's class and arguments, in place of AdamW")
    scheduler: Any = setting(None, ANYTHING, "The same for a schedule of the learning rate")
    scheduler_interval: str = setting(
        "auto", one_of("auto", "epoch", "step"), "Whether it moves on after each `epoch` or each `step`"
    )
    validate: Any = setting(
        "auto",
        Rule("auto or true", lambda value: value is True or value == "auto"),
        "`true` has classifiers and the networks of `auto` validate, even if nothing monitors `val/`",
    )
    precision: int | str = setting(
        32,
        Rule("one of 32, bf16-mixed, 16-mixed", lambda value: str(value) in ("32", "bf16-mixed", "16-mixed")),
        "`32`, `bf16-mixed` or `16-mixed`",
    )
    deterministic: bool | str | None = setting(
        None,
        Rule("true, false, warn or null", lambda value: value in (None, True, False, "warn")),
        "`true` or `warn` selects [repeatable kernels](gpu.md#repeating-a-result)",
    )
    checkpoints: bool = setting(True, FLAG, "Keep what a killed run needs to go on, until it is done")


@dataclass(frozen=True)
class CsvLoggerSettings(PassingGroup):
    """The log stays in the run folder."""

    kind: str = setting("csv", TEXT, "")

    def __post_init__(self) -> None:
        if "_target_" in self.others:
            raise CortigraspError("logger is csv or wandb. Give any other as trainer.logger._target_=CLASS.")


@dataclass(frozen=True)
class WandbLoggerSettings(CsvLoggerSettings):
    """W&B mirrors the run. Add other arguments of Lightning's `WandbLogger` as `+logger.NAME=VALUE`."""

    kind: str = setting("wandb", TEXT, "")
    mode: str = setting("offline", one_of("offline", "online"), "`offline`, or `online` after `wandb login`")
    project: str | None = setting("cortigrasp", optional(TEXT), "The W&B project")
    entity: str | None = setting(None, optional(TEXT), "The W&B team or user")
    group: str | None = setting(None, optional(TEXT), "The W&B group. In a sweep, the name of its folder")
    tags: list[str] = setting([], list_of(TEXT), "Tags beside the study, the decoder and the subject")
