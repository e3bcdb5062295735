"""What a recording holds besides the signal: 1/f background, rhythms, mains, drift and blinks."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cortigrasp._typing import Array
from cortigrasp.simulation._head import EEG_64, blink_pattern, lead_field

MAINS = 60.0
_CHANNELS_AT_ONCE = 16


def coloured_noise(
    n_samples: int,
    n_channels: int,
    sfreq: float,
    rng: np.random.Generator,
    *,
    exponent: float = 0.0,
    band: tuple[float, float] = (0.0, np.inf),
) -> NDArray[np.float32]:
    """Return (time, channels) of unit expected variance, with power 1/f**exponent inside `band`."""
    n_fft = fft.next_fast_len(n_samples, real=True)
    amplitude = _amplitudes(n_fft, sfreq, exponent, band)
    parts = rng.standard_normal((n_channels, len(amplitude), 2), dtype=np.float32)
    spectrum = parts.view(np.complex64)[..., 0]
    spectrum *= amplitude
    return fft.irfft(spectrum, n_fft, workers=-1)[:, :n_samples].T


@lru_cache(maxsize=3)  # a grid's channels are made one by one, each from three kinds of noise
def _amplitudes(n_fft: int, sfreq: float, exponent: float, band: tuple[float, float]) -> NDArray[np.float32]:
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    # The knee keeps the slowest bins from holding all the variance.
    amplitude = (freqs + 0.5) ** (-exponent / 2) * (freqs > band[0]) * (freqs <= band[1])
    amplitude *= n_fft / (2 * np.linalg.norm(amplitude) + 1e-300)
    return amplitude.astype(np.float32)


def mains_and_drift(
    n_samples: int, n_channels: int, sfreq: float, rng: np.random.Generator, *, mains: float, drift: float
) -> NDArray[np.float32]:
    """Return (time, channels): hum, and an offset that wanders over minutes, each of the given size."""
    time = np.arange(n_samples) / sfreq
    hum = 2 * np.pi * MAINS * time
    wander = [np.sin(2 * np.pi * time / period + rng.uniform(0, 7)) for period in (170.0, 410.0)]
    shapes = np.stack([np.sin(hum), np.cos(hum), np.ones(n_samples), *wander]).astype(np.float32)
    audible = mains * (sfreq > 2 * MAINS)
    sizes = rng.standard_normal((n_channels, 5)) * [audible, audible, drift, drift, drift]
    return (sizes.astype(np.float32) @ shapes).T


def blinks(n_samples: int, sfreq: float, rng: np.random.Generator) -> NDArray[np.float32]:
    """Return a train of blinks in volts, one every five seconds or so."""
    train = np.zeros(n_samples, dtype=np.float32)
    shape = np.hanning(round(0.35 * sfreq))
    for start in rng.integers(0, n_samples, round(n_samples / sfreq / 5)):
        place = train[start : start + len(shape)]
        place += 150e-6 * rng.uniform(0.7, 1.3) * shape[: len(place)]
    return train


def eeg_background(
    channel_names: Sequence[str],
    n_samples: int,
    sfreq: float,
    rng: np.random.Generator,
    blink_train: NDArray[np.float32] | None = None,
) -> Array:
    """Return (time, channels) in volts: the EEG of someone at rest, with the given blinks or its own."""
    n_channels = len(channel_names)
    field = 6e-6 * lead_field(channel_names, EEG_64[::3]).astype(np.float32)
    eeg = field @ coloured_noise(n_samples, field.shape[1], sfreq, rng, exponent=1.2).T
    for first in range(0, n_channels, _CHANNELS_AT_ONCE):
        some = eeg[first : first + _CHANNELS_AT_ONCE]
        some += 4e-6 * coloured_noise(n_samples, len(some), sfreq, rng, exponent=1.0).T
    eeg += mains_and_drift(n_samples, n_channels, sfreq, rng, mains=3e-6, drift=40e-6).T
    train = blinks(n_samples, sfreq, rng) if blink_train is None else blink_train
    for channel, share in zip(eeg, blink_pattern(channel_names).astype(np.float32), strict=True):
        channel += share * train
    return eeg.astype(np.float64).T
