"""The settings that differ by kind: those of each front end, and those of each task."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from cortigrasp.settings.schema import (
    FLAG,
    FROM_ZERO,
    HERTZ,
    NAMES,
    OFFSET,
    PAUSE,
    POSITIVE,
    SWITCH,
    TEXT,
    WINDOW,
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

_NOTCH = or_off(either(amount(10, 1000, "Hz"), one_of("auto")))
_AUTO_OR_PAIRS = either(one_of("auto"), list_of(list_of(FROM_ZERO)))
_STAGES = list_of(Rule("a stage's name, or a mapping", lambda value: isinstance(value, str | dict)))
_STAGES_MEAN = "Further [fixed stages](extending.md#a-stage), after the front end's own"
_HISTORY_MEANS = "Join each feature with its moving averages over up to so many seconds"
_NOTCH_MEANS = "The mains frequency in Hz, or `auto` to find it in the spectrum"
_SPAN = Rule(
    "[start,stop] with the start first, within 120 seconds",
    lambda value: list_of(OFFSET).accepts(value) and len(value) == 2 and value[0] < value[1],
)
_WINDOW = Rule(
    "two rising numbers within 120 seconds, at least 0.1 apart, such as [-0.5,1]",
    lambda value: _SPAN.accepts(value) and value[1] - value[0] >= 0.1,
)


@dataclass(frozen=True)
class AsGivenSettings(Group):
    """The input already holds features."""

    kind: str = setting("as_given", TEXT, "")
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(PAUSE), _HISTORY_MEANS)


@dataclass(frozen=True)
class BandPowerSettings(Group):
    """Log power in bands, and the local motor potential, in a sliding window. It is always causal."""

    kind: str = setting("band_power", TEXT, "")
    bands: list[list[float]] = setting(
        [[0, 4], [7, 20], [70, 115], [130, 200], [200, 300]],
        list_of(list_of(FROM_ZERO)),
        "Each band's edges in Hz",
    )
    lmp: bool | None = setting(True, SWITCH, "Add the local motor potential, which is the window's mean")
    window: float = setting(0.256, WINDOW, "The window's length in seconds")
    step: float = setting(0.1, WINDOW, "Seconds from one window to the next")
    average_reference: bool | None = setting(True, SWITCH, "Subtract the mean of the good channels")
    notch: float | Literal["auto"] | None = setting("auto", _NOTCH, _NOTCH_MEANS)
    highpass: float | None = setting(0.1, or_off(HERTZ), "Hz; keeps amplifier drift out of the window's mean")
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(PAUSE), _HISTORY_MEANS)


@dataclass(frozen=True)
class TimeDomainSettings(Group):
    """The filtered signal itself."""

    kind: str = setting("time_domain", TEXT, "")
    causal: bool | None = setting(
        False, SWITCH, "Use filters that never see the future, so that it can run live"
    )
    detrend: bool | None = setting(True, SWITCH, "Remove a straight line before a zero-phase high-pass")
    highpass: float | None = setting(0.3, or_off(HERTZ), "Hz")
    lowpass: float | None = setting(
        1.0, or_off(HERTZ), "Hz. Before resampling, a low-pass at 0.4 of the new rate is always kept"
    )
    order: int = setting(4, count(1, 8), "The order of the Butterworth filters")
    notch: float | Literal["auto"] | None = setting(None, _NOTCH, _NOTCH_MEANS)
    ica: bool | Literal["auto"] | None = setting(
        "auto",
        either(SWITCH, one_of("auto")),
        "Remove the eyes' components by [ICA](studies/eeg_kinematics.md#ica). `auto` does so where the "
        "channels are not [cleaned](artefacts.md) otherwise",
    )
    ica_components: int = setting(20, count(3), "How many components ICA looks for")
    ica_exclude: list[int] | None = setting(
        None, optional(list_of(count(0))), "The components to remove, in place of the automatic choice"
    )
    drop: Names | None = setting(
        ["M1", "M2", "TP9", "TP10", "PO9", "PO10"],
        or_off(NAMES),
        "Channels to drop after ICA, where they exist",
    )
    average_reference: bool | None = setting(False, SWITCH, "Subtract the mean of the good channels")
    rate: float | None = setting(100, or_off(HERTZ), "The output's rate in Hz, never above the recording's")
    differentiate: bool | None = setting(True, SWITCH, "Take the signal's derivative")
    delay: float | None = setting(0.0, or_off(PAUSE), "Seconds by which the signal is delayed")
    binned: bool | None = setting(
        False, SWITCH, "A classifier sees each window's whitened means in bins, and not its every sample"
    )
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(PAUSE), _HISTORY_MEANS)


@dataclass(frozen=True)
class RhythmSettings(Group):
    """For classifiers: the covariances of a window in a bank of bands."""

    kind: str = setting("rhythms", TEXT, "")
    causal: bool | None = setting(
        True, SWITCH, "Use filters that never see the future, so that it can run live"
    )
    highpass: float | None = setting(0.1, or_off(HERTZ), "Hz")
    lowpass: float | None = setting(45.0, or_off(HERTZ), "Hz")
    notch: float | Literal["auto"] | None = setting(None, _NOTCH, _NOTCH_MEANS)
    average_reference: bool | None = setting(False, SWITCH, "Subtract the mean of the good channels")
    rate: float | None = setting(100, or_off(HERTZ), "Every k-th sample is kept, for a rate of at least this")
    step: float = setting(0.1, WINDOW, "Seconds between decisions when the decoder streams")
    bands: list[list[float]] | str = setting("auto", _AUTO_OR_PAIRS, "Each band's edges in Hz")
    spans: list[list[float]] | str = setting(
        "auto",
        _AUTO_OR_PAIRS,
        "The parts of the window that each give a covariance, in seconds from its start",
    )
    shrinkage: float | str = setting(
        "auto", either(one_of("auto"), FROM_ZERO), "Of each covariance, from 0 to 1"
    )
    spatial: str = setting("tangent", one_of("tangent", "csp"), "What turns the covariances into features")
    mean: str = setting("euclid", one_of("euclid", "logeuclid", "riemann"), "Where the tangent space touches")
    n_filters: int = setting(4, count(1), "CSP's filters for each band and span")
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)


FeatureSettings = AsGivenSettings | BandPowerSettings | TimeDomainSettings | RhythmSettings


def for_each_sample(settings: FeatureSettings) -> FeatureSettings:
    """Covariances describe a whole trial. For a decoder of every sample, take the power in their bands."""
    if not isinstance(settings, RhythmSettings):
        return settings
    return BandPowerSettings(
        bands=[[4, 8], [8, 13], [13, 20], [20, 30]] if isinstance(settings.bands, str) else settings.bands,
        lmp=False,
        window=0.5,
        step=settings.step,
        average_reference=settings.average_reference,
        notch=settings.notch,
        highpass=settings.highpass,
        stages=settings.stages,
        history=3.2,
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
    tmin: float = setting(-1.0, OFFSET, "The first time that is scored, in seconds from the trial's onset")
    tmax: float = setting(3.0, OFFSET, "The last time that is scored")
    step: float = setting(0.25, WINDOW, "Seconds from one scored time to the next")
    n_lags: int = setting(11, count(1, 10_000), "How many samples the classifier sees at each time")
    window: float | None = setting(
        None, optional(WINDOW), "How many seconds it sees at each time, in place of `n_lags`"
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
    duration: float = setting(2.0, WINDOW, "The movement's length in seconds, from the trial's onset")
    window: float = setting(0.75, WINDOW, "The length of each window of power, in seconds")
    step: float = setting(0.25, WINDOW, "Seconds from one window to the next")
    rate: float = setting(125, HERTZ, "The movement's rate in Hz")
    centre: bool = setting(False, FLAG, "Take the mean movement out before the synergies are fitted")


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
        "auto", either(one_of("auto"), PAUSE), "Seconds that the score must stay above the threshold"
    )
    refractory: float | Literal["auto"] = setting(
        "auto",
        either(one_of("auto"), amount(0.001, 300, "seconds")),
        "Seconds that the detector must have been off before it fires",
    )
