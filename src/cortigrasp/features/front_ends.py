"""The front ends that give features at every sample: as given, band power, and the filtered signal itself."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.stages import (
    AverageReference,
    BandPower,
    Delay,
    Difference,
    IIRFilter,
    MovingAverages,
    Resample,
    SpatialFilter,
    Stage,
)
from cortigrasp.stages.base import OutputClock
from cortigrasp.stages.filters import butterworth, notches
from cortigrasp.stages.linear import history_spans
from cortigrasp.stages.windows import bins_in

BANDS = ((0, 4), (7, 20), (70, 115), (130, 200), (200, 300))


def passthrough_front_end(names: Sequence[str], sfreq: float) -> FrontEnd:
    """Where names are a grid of ELECTRODE_BAND, keep that structure for the analyses."""
    electrodes, _, bands = zip(*(name.rpartition("_") for name in names), strict=True)
    n_electrodes, n_bands = len(set(electrodes)), len(set(bands))
    is_grid = min(n_electrodes, n_bands) > 1 and len(names) > 0.75 * n_electrodes * n_bands
    is_grid = is_grid and all(electrodes) and not any(band.isdigit() for band in bands)
    return FrontEnd(
        [],
        sfreq=sfreq,
        channel_names=names,
        feature_channels=electrodes if is_grid else names,
        feature_bands=bands if is_grid else None,
        steps=[
            "The input was taken as features. Whether they were computed causally cannot be checked here."
        ],
    )


def band_power_front_end(
    channel_names: Sequence[str],
    sfreq: float,
    *,
    bands: Sequence[Sequence[float]] = BANDS,
    lmp: bool = True,
    window: float = 0.256,
    step: float = 0.1,
    average_reference: bool = True,
    notch: float | None = None,
    highpass: float | None = None,
) -> FrontEnd:
    """Build the causal front end; `window` and `step` are in seconds, the rest in Hz."""
    n_channels = len(channel_names)
    window_samples, step_samples = round(window * sfreq), round(step * sfreq)
    if window_samples < 8 or step_samples < 1:
        raise CortigraspError(
            f"At {sfreq:g} Hz a window of {window:g} s has {window_samples} samples and a step of {step:g} s "
            f"has {step_samples}: too few for band power. Check data.sfreq, features.window and "
            "features.step. If the file already holds features, use study=features."
        )
    bands = [band for band in bands if _fits(band, window_samples, sfreq)]
    if not bands and not lmp:
        raise CortigraspError("No feature is left. Give features.bands below Nyquist, or features.lmp=true.")

    stages: list[Stage] = []
    steps = []
    if average_reference and n_channels < 3:
        notice(f"No average reference was applied: it needs at least 3 channels, and there are {n_channels}.")
    elif average_reference:
        stages.append(AverageReference())
        steps.append(f"Referenced to the average of {n_channels} channels.")
    mains = notches(notch, max((band[1] for band in bands), default=0), sfreq)
    sections = mains + butterworth("highpass", highpass, 2, sfreq, "features.highpass")
    if sections:
        stages.append(IIRFilter(sections, n_channels))
    steps.append(
        f"Causal notches at {notch:g} Hz and its harmonics ({len(mains)})." if mains else "No mains notch."
    )
    if highpass:
        steps.append(f"Causal second-order high-pass at {highpass:g} Hz.")
    stages.append(BandPower(window_samples, step_samples, n_channels, sfreq, bands, lmp))
    names = [f"{low:g}-{high:g} Hz" for low, high in bands]
    if lmp:
        names.insert(0, "LMP")
    steps.append(
        f"{', '.join(names)} for each channel, from the last {window_samples} samples, every {step_samples}. "
        "LMP is the window's mean; a band is its log power under a Hann taper."
    )
    return FrontEnd(
        stages,
        sfreq=sfreq,
        channel_names=channel_names,
        feature_channels=list(channel_names) * len(names),
        feature_bands=[name for name in names for _ in channel_names],
        steps=steps,
    )


def _fits(band: Sequence[float], window: int, sfreq: float) -> bool:
    if len(band) != 2 or not 0 <= band[0] < band[1]:
        raise CortigraspError(
            f"Each of features.bands is [low,high] in Hz with low < high, not {list(band)}."
        )
    name = f"The band {band[0]:g}-{band[1]:g} Hz"
    if band[1] > sfreq / 2:
        notice(f"{name} was left out: it passes the Nyquist frequency, {sfreq / 2:g} Hz.")
        return False
    if not len(bins_in(band, window, sfreq)):
        raise CortigraspError(
            f"{name} holds no Fourier bin; they are {sfreq / window:.3g} Hz apart. "
            "Widen the band or lengthen features.window."
        )
    return True


def time_domain_front_end(
    channel_names: Sequence[str],
    sfreq: float,
    *,
    highpass: float | None = 0.3,
    lowpass: float | None = 1.0,
    order: int = 4,
    highpass_order: int | None = None,
    notch: float | None = None,
    causal: bool = False,
    detrend: bool = True,
    cleaning: Array | None = None,
    dropped: Sequence[str] = (),
    average_reference: bool = False,
    rate: float | None = 100.0,
    differentiate: bool = True,
    delay: float = 0.0,
) -> FrontEnd:
    """Build the front end. `cleaning` is (channels, channels) and multiplies from the right, as ICA gives it.

    Mixing channels commutes with filtering them, so it is done after resampling, where it is cheap.
    """
    if highpass and lowpass and highpass >= lowpass:
        raise CortigraspError(
            f"features.highpass ({highpass:g} Hz) must lie below features.lowpass ({lowpass:g} Hz)."
        )
    n_inputs = len(channel_names)
    clock = OutputClock.between(sfreq, min(rate or sfreq, sfreq))
    output_sfreq = sfreq / clock.step
    if clock.step > 1 and (not lowpass or lowpass > 0.45 * output_sfreq):
        lowpass = 0.4 * output_sfreq  # against aliasing
    filters = {
        f"notch at {notch} Hz": notches(notch, 0, sfreq),
        f"high-pass at {highpass} Hz": butterworth(
            "highpass", highpass, highpass_order or order, sfreq, "features.highpass"
        ),
        f"low-pass at {lowpass} Hz": butterworth("lowpass", lowpass, order, sfreq, "features.lowpass"),
    }
    sections = [section for group in filters.values() for section in group]
    causal = causal or not sections
    # A straight line fitted to the whole stretch sees the future, and is itself a high-pass.
    detrend = detrend and bool(highpass) and not causal

    stages: list[Stage] = []
    steps = ["Linear trend removed."] if detrend else []
    if sections:
        stages.append(IIRFilter(sections, n_inputs))
        kind = "Causal" if causal else "Zero-phase (sees the future)"
        orders = f"{order} (high-pass: {highpass_order})" if highpass and highpass_order else order
        steps.append(f"{kind} {', '.join(name for name in filters if filters[name])}; order {orders}.")
    if clock.step > 1:
        stages.append(Resample(clock.numerator, clock.denominator, n_inputs))
        steps.append(f"Resampled from {sfreq:g} to {output_sfreq:g} Hz.")

    kept = [name for name in channel_names if name not in dropped]
    if not kept:
        raise CortigraspError("features.drop leaves no channel. Set features.drop=[].")
    if cleaning is not None or dropped or average_reference:
        matrix = (np.eye(n_inputs) if cleaning is None else cleaning)[:, np.isin(channel_names, kept)]
        spatial = SpatialFilter(n_inputs, len(kept))
        spatial.matrix.copy_(
            torch.from_numpy(matrix - average_reference * matrix.mean(axis=1, keepdims=True))
        )
        stages.append(spatial)
    if dropped:
        steps.append(f"Dropped {', '.join(dropped)}.")
    if average_reference:
        steps.append(f"Referenced to the average of {len(kept)} channels.")
    if differentiate:
        stages.append(Difference(output_sfreq, len(kept)))
        steps.append("Differentiated.")
    delay_samples = round(delay * output_sfreq)
    if delay_samples:
        stages.append(Delay(delay_samples, len(kept)))
        steps.append(f"Delayed by {1000 * delay_samples / output_sfreq:g} ms.")
    return FrontEnd(
        stages,
        sfreq=sfreq,
        channel_names=channel_names,
        feature_channels=kept,
        causal=causal,
        detrend=detrend,
        steps=steps,
    )


def with_history(front_end: FrontEnd, seconds: float | None) -> FrontEnd:
    """Follow each feature with its moving averages over up to `seconds`; None or 0 adds nothing.

    The averages keep their feature's channel and band, so analyses by channel or band take them along.
    """
    if seconds is None:
        return front_end
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= seconds < math.inf:
        raise CortigraspError(f"features.history is {seconds!r}. Give seconds, such as 2, or null.")
    if seconds == 0:
        return front_end
    rate = front_end.output_sfreq
    if seconds * rate <= 1:
        raise CortigraspError(
            f"features.history={seconds:g} is no longer than one sample of features at {rate:g} Hz. "
            f"Give more than {1 / rate:g} seconds, or null."
        )
    spans = history_spans(seconds * rate)
    stage = MovingAverages(spans, len(front_end.feature_channels))
    extended = front_end.followed_by([stage], len(spans))
    scales = ", ".join(f"{span / rate:.2g}" for span in spans[1:])
    extended.steps.append(f"Each feature was joined by its causal moving averages over {scales} s.")
    return extended
