"""From the `features` settings to a front end."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cortigrasp.data._dataset import Dataset
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._ica import Cleaning
from cortigrasp.features._scalp import electrode
from cortigrasp.features.front_ends._as_given import passthrough_front_end
from cortigrasp.features.front_ends._ecog import band_power_front_end
from cortigrasp.features.front_ends._eeg import time_domain_front_end
from cortigrasp.features.front_ends._history import with_history
from cortigrasp.features.front_ends._rhythms import rhythm_front_end
from cortigrasp.study.inputs._stages import add_fixed_stages
from cortigrasp.study.settings._features import (
    AsGivenSettings,
    BandPowerSettings,
    FeatureSettings,
    RhythmSettings,
    TimeDomainSettings,
)
from cortigrasp.study.settings._rules import as_names


def build_front_end(
    dataset: Dataset, channels: Sequence[str], settings: FeatureSettings, cleaning: Cleaning | None
) -> FrontEnd:
    """Return the fixed stages for these channels of the data set."""
    front_end = FRONT_ENDS[settings.kind](dataset, channels, settings, cleaning)
    add_fixed_stages(front_end, settings.stages)
    return with_history(front_end, settings.as_dict().get("history") or None)


def eog_front_end(dataset: Dataset, channels: Sequence[str], settings: FeatureSettings) -> FrontEnd:
    """Return the same stages for the eye channels, which are neither cleaned, dropped nor re-referenced."""
    steps_off: dict[str, Any] = {
        name: None for name in ("average_reference", "drop") if name in settings.specs()
    }
    return build_front_end(dataset, channels, replace(settings, **steps_off), None)


def _as_given(
    dataset: Dataset, channels: Sequence[str], settings: AsGivenSettings, cleaning: Cleaning | None
) -> FrontEnd:
    return passthrough_front_end(channels, dataset.sfreq)


def _band_power(
    dataset: Dataset, channels: Sequence[str], settings: BandPowerSettings, cleaning: Cleaning | None
) -> FrontEnd:
    return band_power_front_end(
        channels,
        dataset.sfreq,
        bands=settings.bands,
        lmp=bool(settings.lmp),
        window=settings.window,
        step=settings.step,
        average_reference=bool(settings.average_reference),
        notch=_mains(dataset, settings.notch),
        highpass=settings.highpass,
    )


def _time_domain(
    dataset: Dataset, channels: Sequence[str], settings: TimeDomainSettings, cleaning: Cleaning | None
) -> FrontEnd:
    unwanted = set(map(electrode, as_names(settings.drop)))
    front_end = time_domain_front_end(
        channels,
        dataset.sfreq,
        causal=bool(settings.causal),
        detrend=bool(settings.detrend),
        highpass=settings.highpass,
        lowpass=settings.lowpass,
        order=settings.order,
        notch=_mains(dataset, settings.notch),
        cleaning=cleaning.matrix if cleaning else None,
        dropped=[name for name in channels if electrode(name) in unwanted],
        average_reference=bool(settings.average_reference),
        rate=settings.rate,
        differentiate=bool(settings.differentiate),
        delay=settings.delay or 0.0,
    )
    if cleaning:
        removed = f"{len(cleaning.removed)} component(s)"
        front_end.steps.insert(
            0, f"ICA, fitted without the targets on the whole recording, removed {removed}."
        )
    return front_end


def _rhythms(
    dataset: Dataset, channels: Sequence[str], settings: RhythmSettings, cleaning: Cleaning | None
) -> FrontEnd:
    options = {name: value for name, value in settings.as_dict().items() if name not in ("kind", "stages")}
    options["notch"] = _mains(dataset, settings.notch)
    options["causal"] = bool(settings.causal)
    options["average_reference"] = bool(settings.average_reference)
    return rhythm_front_end(channels, dataset.sfreq, **options)


def _mains(dataset: Dataset, notch: Any) -> float | None:
    return dataset.line_freq if notch == "auto" else notch


FRONT_ENDS: dict[str, Callable[[Dataset, Sequence[str], Any, Cleaning | None], FrontEnd]] = {
    "as_given": _as_given,
    "band_power": _band_power,
    "rhythms": _rhythms,
    "time_domain": _time_domain,
}
