"""A table of band-power features with the force that drives some of them."""

import numpy as np

from cortigrasp.simulation._ecog import squeezes
from cortigrasp.simulation._noise import coloured_noise
from cortigrasp.simulation._simulation import Simulation, ahead, as_recording

_RATE = 10.0
_BANDS = {"theta": 0.0, "beta": -0.6, "gamma": 1.0}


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
