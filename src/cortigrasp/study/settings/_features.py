"""The settings of each kind of front end."""

from dataclasses import dataclass
from typing import Any, Literal

from cortigrasp.study.settings._rules import (
    FROM_ZERO,
    NAMES,
    POSITIVE,
    SWITCH,
    TEXT,
    Names,
    Rule,
    count,
    either,
    list_of,
    one_of,
    optional,
    or_off,
)
from cortigrasp.study.settings._schema import Group, setting

_NOTCH = or_off(either(POSITIVE, one_of("auto")))
_AUTO_OR_PAIRS = either(one_of("auto"), list_of(list_of(FROM_ZERO)))
_STAGES = list_of(Rule("a stage's name, or a mapping", lambda value: isinstance(value, str | dict)))
_STAGES_MEAN = "Further [fixed stages](extending.md#a-stage), after the front end's own"
_HISTORY_MEANS = "Join each feature with its moving averages over up to so many seconds"
_NOTCH_MEANS = "The mains frequency in Hz, or `auto` for the one that the file states"


@dataclass(frozen=True)
class AsGivenSettings(Group):
    """The input already holds features."""

    kind: str = setting("as_given", TEXT, "")
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(FROM_ZERO), _HISTORY_MEANS)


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
    window: float = setting(0.256, POSITIVE, "The window's length in seconds")
    step: float = setting(0.1, POSITIVE, "Seconds from one window to the next")
    average_reference: bool | None = setting(True, SWITCH, "Subtract the mean of the good channels")
    notch: float | Literal["auto"] | None = setting("auto", _NOTCH, _NOTCH_MEANS)
    highpass: float | None = setting(
        0.1, or_off(POSITIVE), "Hz; keeps amplifier drift out of the window's mean"
    )
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(FROM_ZERO), _HISTORY_MEANS)


@dataclass(frozen=True)
class TimeDomainSettings(Group):
    """The filtered signal itself."""

    kind: str = setting("time_domain", TEXT, "")
    causal: bool | None = setting(
        False, SWITCH, "Use filters that never see the future, so that it can run live"
    )
    detrend: bool | None = setting(True, SWITCH, "Remove a straight line before a zero-phase high-pass")
    highpass: float | None = setting(0.3, or_off(POSITIVE), "Hz")
    lowpass: float | None = setting(
        1.0, or_off(POSITIVE), "Hz. Before resampling, a low-pass at 0.4 of the new rate is always kept"
    )
    order: int = setting(4, count(1, 8), "The order of the Butterworth filters")
    notch: float | Literal["auto"] | None = setting(None, _NOTCH, _NOTCH_MEANS)
    ica: bool | None = setting(
        True, SWITCH, "Remove the eyes' components by [ICA](studies/eeg_kinematics.md#ica)"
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
    rate: float | None = setting(
        100, or_off(POSITIVE), "The output's rate in Hz, never above the recording's"
    )
    differentiate: bool | None = setting(True, SWITCH, "Take the signal's derivative")
    delay: float | None = setting(0.0, or_off(FROM_ZERO), "Seconds by which the signal is delayed")
    stages: list[Any] = setting([], _STAGES, _STAGES_MEAN)
    history: float | None = setting(None, or_off(FROM_ZERO), _HISTORY_MEANS)


@dataclass(frozen=True)
class RhythmSettings(Group):
    """For classifiers: the covariances of a window in a bank of bands."""

    kind: str = setting("rhythms", TEXT, "")
    causal: bool | None = setting(
        True, SWITCH, "Use filters that never see the future, so that it can run live"
    )
    highpass: float | None = setting(0.1, or_off(POSITIVE), "Hz")
    lowpass: float | None = setting(45.0, or_off(POSITIVE), "Hz")
    notch: float | Literal["auto"] | None = setting(None, _NOTCH, _NOTCH_MEANS)
    average_reference: bool | None = setting(False, SWITCH, "Subtract the mean of the good channels")
    rate: float | None = setting(
        100, or_off(POSITIVE), "Every k-th sample is kept, for a rate of at least this"
    )
    step: float = setting(0.1, POSITIVE, "Seconds between decisions when the decoder streams")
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
