"""Recordings with a planted class, as the classifiers' pipeline takes them."""

from typing import NamedTuple

import numpy as np
import pytest

from cortigrasp.features.extract import Features

SFREQ = 100
TRIAL = 150  # samples


class Planted(NamedTuple):
    raw: np.ndarray  # (samples, channels)
    labels: np.ndarray

    def through(self, front_end):
        """Return the features, and each trial's last row."""
        x = front_end.transform(lambda start, stop: self.raw[start:stop], len(self.raw))
        features = Features(x, [len(x)], np.zeros(len(x), int), np.arange(len(x), dtype=float))
        return features, np.arange(1, len(self.labels) + 1) * TRIAL - 1


@pytest.fixture(scope="session")
def plant():
    """Class k scales the noise of channel k by `power`, and adds a ramp up to `ramp` to it."""

    def make(n_trials=60, n_classes=3, power=0.4, ramp=0.0, seed=0):
        rng = np.random.default_rng(seed)
        labels = rng.permutation(np.arange(n_trials) % n_classes)
        trials = rng.standard_normal((n_trials, TRIAL, 4))
        trials[np.arange(n_trials), :, labels] *= power
        trials[np.arange(n_trials), :, labels] += np.linspace(0, ramp, TRIAL)
        return Planted(1e-5 * trials.reshape(-1, 4), labels)

    return make
