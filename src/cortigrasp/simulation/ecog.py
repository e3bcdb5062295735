"""A subdural grid over motor cortex during self-paced squeezes, raw or as a table of features."""

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.simulation.signals import (
    SignalGroup,
    Simulation,
    ahead,
    as_recording,
    coloured_noise,
    mains_and_drift,
    smooth_step,
)

_PITCH = 0.01
_LEAD = 0.1
_RATE = 10.0
_BANDS = {"theta": 0.0, "beta": -0.6, "gamma": 1.0}


def ecog_force(
    seed: int = 0,
    coupling: float = 1.0,
    n_channels: int = 16,
    duration: float = 300.0,
    sfreq: float = 1000.0,
) -> Simulation:
    """Near one electrode, force lowers the slow potential and beta power and raises gamma power."""
    rng = np.random.default_rng(seed)
    n_samples = round(duration * sfreq)
    force = squeezes(n_samples, sfreq, rng)
    drive = ahead(force, round(_LEAD * sfreq)) / 30

    side = int(np.ceil(np.sqrt(n_channels)))
    grid = _PITCH * np.array([(i % side, i // side, 0) for i in range(n_channels)], dtype=float)
    focus = min(side + 1, n_channels - 1)
    gain = coupling * np.exp(-((grid - grid[focus]) ** 2).sum(axis=1) / (2 * (0.7 * _PITCH) ** 2))

    ecog = mains_and_drift(n_samples, n_channels, sfreq, rng, mains=10e-6, drift=100e-6)
    ecog += 30e-6 * coloured_noise(n_samples, 1, sfreq, rng, exponent=2.0)
    for channel in range(n_channels):
        activity = gain[channel] * drive
        background = coloured_noise(n_samples, 1, sfreq, rng, exponent=2.0)[:, 0]
        beta = coloured_noise(n_samples, 1, sfreq, rng, band=(12.0, 28.0))[:, 0]
        gamma = coloured_noise(n_samples, 1, sfreq, rng, exponent=2.0, band=(65.0, 320.0))[:, 0]
        ecog[:, channel] += 1e-6 * (
            60 * background
            - 40 * activity
            + 15 * beta * np.exp(-0.5 * activity)
            + 4 * gamma * (1 + 0.6 * activity)
        )

    muscle = 0.03 + ahead(force, round(0.05 * sfreq))[:, None] / 30
    emg = 200e-6 * muscle * coloured_noise(n_samples, 1, sfreq, rng, band=(20.0, 450.0))
    measured = force[:, None] + 0.1 * rng.standard_normal((n_samples, 1))
    names = [f"ECOG{i + 1:02d}" for i in range(n_channels)]
    blocks: list[SignalGroup] = [
        (names, "ecog", "V", ecog),
        (["Force"], "misc", "N", measured),
        (["EMG"], "emg", "V", emg),
    ]
    recording = as_recording(blocks, sfreq)
    montage = mne.channels.make_dig_montage(dict(zip(names, grid + 0.02, strict=True)), coord_frame="head")
    recording.raw.set_montage(montage, verbose="error")
    truth = {"focus": names[focus], "lead_seconds": _LEAD, "gain": dict(zip(names, gain, strict=True))}
    return Simulation(recording, ["Force", "EMG"], truth)


def squeezes(n_samples: int, sfreq: float, rng: np.random.Generator) -> Array:
    force = np.zeros(n_samples)
    start = round(rng.uniform(1, 3) * sfreq)
    while start < n_samples:
        rise, hold, fall = rng.uniform([0.3, 0.2, 0.3], [0.7, 1.2, 0.6])
        place = force[start : start + round((rise + hold + fall) * sfreq)]
        time = np.arange(len(place)) / sfreq
        place += rng.uniform(10, 45) * (smooth_step(time / rise) - smooth_step((time - rise - hold) / fall))
        start += len(place) + round(rng.uniform(1, 4.5) * sfreq)
    return force


def feature_table(
    seed: int = 0, coupling: float = 1.0, n_channels: int = 8, duration: float = 300.0
) -> Simulation:
    """Force raises gamma and lowers beta, by half as much on each further electrode."""
    rng = np.random.default_rng(seed)
    n_samples = round(duration * _RATE)
    force = squeezes(n_samples, _RATE, rng)[:, None]
    gains = {
        f"ECOG{i + 1:02d}_{band}": coupling * size / 2**i
        for i in range(n_channels)
        for band, size in _BANDS.items()
    }
    features = coloured_noise(n_samples, len(gains), _RATE, rng, exponent=1.0) + ahead(force, 1) / 15 * list(
        gains.values()
    )
    blocks = [(list(gains), "ecog", "", features), (["Force"], "misc", "N", force)]
    return Simulation(as_recording(blocks, _RATE), ["Force"], {"gain": gains, "lead_seconds": 1 / _RATE})
