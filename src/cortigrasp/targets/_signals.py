"""From recorded behaviour to what is decoded: EMG envelopes, smoothed positions and velocities."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.features._extract import Features
from cortigrasp.io.alignment._resample import runs
from cortigrasp.stages._iir import butterworth

_EMG_HIGHPASS, _EMG_LOWPASS = 50.0, 5.0
_SHORTEST = 4


def emg_envelope(emg: Array, sfreq: float) -> Array:
    """High-pass at 50 Hz, rectify and low-pass at 5 Hz, with second-order zero-phase filters."""
    if sfreq < 2.5 * _EMG_HIGHPASS:
        raise CortigraspError(
            f"An EMG envelope needs a rate of at least {2.5 * _EMG_HIGHPASS:g} Hz, not {sfreq:g}. If the "
            "target is an envelope already, set targets.envelope=false."
        )
    high = signal.butter(2, _EMG_HIGHPASS, "highpass", fs=sfreq, output="sos")
    low = signal.butter(2, _EMG_LOWPASS, fs=sfreq, output="sos")
    pad = min(round(sfreq / _EMG_LOWPASS), len(emg) - 1)
    rectified = np.abs(signal.sosfiltfilt(high, emg - emg[0], axis=0, padlen=pad))
    return signal.sosfiltfilt(low, rectified, axis=0, padtype="even", padlen=pad)


def smooth(values: Array, sfreq: float, lowpass: float) -> Array:
    """Fourth-order zero-phase low-pass. Point reflection at the ends keeps the velocity there."""
    sections = butterworth("lowpass", lowpass, 4, sfreq, "targets.lowpass")
    # Without its first value a constant stays exactly constant.
    pad = min(round(3 * sfreq / lowpass), len(values) - 1)
    return values[0] + signal.sosfiltfilt(sections, values - values[0], axis=0, padlen=pad)


def velocity(values: Array, sfreq: float) -> Array:
    return np.gradient(values, 1 / sfreq, axis=0)


def over_known(values: Array, operation: Callable[[Array], Array]) -> Array:
    """Apply an operation to each run of a vector's finite values; the rest, and very short runs, are NaN."""
    result = np.full_like(values, np.nan)
    for start, stop in runs(np.isfinite(values)):
        if stop - start >= _SHORTEST:
            result[start:stop] = operation(values[start:stop])
    return result


def signal_to_error(raw: Array, filtered: Array) -> float:
    """Return 10 log10(variance / mean squared change), in dB."""
    known = np.isfinite(filtered)
    with np.errstate(all="ignore"):
        return (
            float(10 * np.log10(raw[known].var() / np.mean((raw - filtered)[known] ** 2)))
            if known.any()
            else np.nan
        )


def at_features(targets: list[Array], features: Features) -> Array:
    """Read each segment's targets at its features' times, interpolating between samples."""
    parts = []
    for index, values in enumerate(targets):
        position = features.position[features.rows(index, -np.inf, np.inf)]
        before, after = values[np.floor(position).astype(int)], values[np.ceil(position).astype(int)]
        parts.append(before + (position % 1)[:, None] * (after - before))
    return np.concatenate(parts)
