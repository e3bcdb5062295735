"""The time-domain front end: a frequency band of the signal itself."""

from collections.abc import Sequence

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import Delay, Difference, IIRFilter, Resample, SpatialFilter, Stage
from cortigrasp.stages._iir import butterworth, notches
from cortigrasp.stages._stage import OutputClock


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
