"""Slow, obvious counterparts of what the tests check."""

import numpy as np
from scipy import signal


def design(x, n_lags):
    """The explicit lagged design, lag 0 first, for the samples that have their history."""
    return np.hstack([x[n_lags - 1 - lag : len(x) - lag] for lag in range(n_lags)])


def stacked(xs, ys, n_lags):
    pairs = [(design(x, n_lags), y[n_lags - 1 :]) for x, y in zip(xs, ys, strict=True) if len(x) >= n_lags]
    return np.vstack([x for x, _ in pairs]), np.vstack([y for _, y in pairs])


def trials(lengths, n_features=4, n_targets=2, seed=0, offset=0.0, noise=1.0):
    """Features, and targets that follow them at lags 0 and 1."""
    rng = np.random.default_rng(seed)
    now, before = rng.standard_normal((2, n_features, n_targets))
    xs = [rng.standard_normal((length, n_features)) for length in lengths]
    ys = [x @ now + np.roll(x, 1, 0) @ before + noise * rng.standard_normal((len(x), n_targets)) for x in xs]
    return [x + offset for x in xs], [y - offset for y in ys]


def slow_noise(rng, n_samples, n_columns, band=(0.3, 1.0), sfreq=100):
    sections = signal.butter(4, band, "bandpass", fs=sfreq, output="sos")
    return signal.sosfilt(sections, rng.standard_normal((n_samples + 2000, n_columns)), axis=0)[2000:]


def correlations(a, b):
    return np.array([np.corrcoef(u, v)[0, 1] for u, v in zip(a.T, b.T, strict=True)])
