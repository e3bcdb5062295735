"""Put a signal on another clock."""

from collections.abc import Iterator

import numpy as np

from cortigrasp._typing import Array, Mask

# The anti-aliasing low-pass, as a share of the new rate. It runs forwards and backwards.
_CUTOFF, _ORDER = 0.4, 10


def runs(mask: Mask) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)


def resample_into(
    out: Array,
    new_times: Array,
    new_sfreq: float,
    values: Array,
    times: Array,
    sfreq: float,
    *,
    hold: bool,
) -> None:
    """Write one continuous stretch of one signal into `out`, wherever it has values.

    Both clocks rise. Going down the signal is low-passed first. PCHIP does not overshoot, so a force stays
    above its rest level. With `hold`, codes keep their last value instead.
    """
    slack = 0.25 / max(sfreq, new_sfreq)
    for start, stop in runs(np.isfinite(values)):
        known, at = values[start:stop], times[start:stop]
        first, last = np.searchsorted(new_times, [at[0] - slack, at[-1] + slack])
        if first == last:
            continue
        wanted = np.clip(new_times[first:last], at[0], at[-1])
        before = np.searchsorted(at, wanted + slack * 1e-3) - 1
        same_clock = len(at) - len(wanted) < 0.05 * len(at) or sfreq < 1.05 * new_sfreq
        if hold or len(at) == 1 or (same_clock and abs(at[before] - wanted).max() < slack * 1e-3):
            out[first:last] = known[before]
            continue
        if sfreq > 1.05 * new_sfreq:
            known, at = _low_pass(known, at, sfreq, new_sfreq)
        out[first:last] = _pchip(known, at, wanted)


def _pchip(values: Array, times: Array, new_times: Array) -> Array:
    from scipy.interpolate import PchipInterpolator

    with np.errstate(all="ignore"):
        return PchipInterpolator(times - times[0], values)(new_times - times[0])


def _low_pass(values: Array, times: Array, sfreq: float, new_sfreq: float) -> tuple[Array, Array]:
    from scipy.signal import butter, sosfiltfilt

    even = np.linspace(times[0], times[-1], len(times))
    if abs(even - times).max() > 1e-3 / sfreq:
        values = _pchip(values, times, even)
    sos = butter(_ORDER, _CUTOFF * new_sfreq, fs=sfreq, output="sos")
    return sosfiltfilt(sos, values, padlen=min(len(values) - 1, int(30 * sfreq / new_sfreq))), even
