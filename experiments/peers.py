"""The peers' lagged ridge fits. Each takes lists of trials, and predicts the samples with a history."""

import numpy as np
from himalaya.ridge import Ridge as HimalayaRidge
from mne.decoding import ReceptiveField, TimeDelayingRidge
from mtrf.model import TRF
from sklearn.linear_model import Ridge

LAGS = 11


def design(trials):
    windows = [np.lib.stride_tricks.sliding_window_view(x, LAGS, axis=0) for x in trials]
    return np.concatenate(windows).reshape(-1, LAGS * trials[0].shape[1])


def scored(trials):
    return np.concatenate([y[LAGS - 1 :] for y in trials])


def correlations(a, b):
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))


def with_scikit_learn(xs, ys, tests, alpha):
    return Ridge(alpha, solver="cholesky", copy_X=False).fit(design(xs), scored(ys)).predict(design(tests))


def with_himalaya(xs, ys, tests, alpha):
    return HimalayaRidge(alpha, fit_intercept=True).fit(design(xs), scored(ys)).predict(design(tests))


def with_mtrfpy(xs, ys, tests, alpha):
    """It averages its moments over trials, and pads their starts with zeros."""
    model = TRF(direction=1)
    model.train(xs, ys, 1, 0, LAGS - 1, alpha / len(xs), verbose=False)
    return scored(model.predict(tests))


def with_mne(xs, ys, tests, alpha):
    """It needs trials of one length, and pads their starts with zeros."""
    ridge = TimeDelayingRidge(0, LAGS - 1, 1, alpha, edge_correction=False)
    model = ReceptiveField(0, LAGS - 1, 1, estimator=ridge).fit(np.stack(xs, axis=1), np.stack(ys, axis=1))
    return scored(model.predict(np.stack(tests, axis=1)).swapaxes(0, 1))


# With how closely each must give our r: two of them fit slightly other samples.
PEERS = {
    "scikit-learn": (with_scikit_learn, 1e-8),
    "mTRFpy": (with_mtrfpy, 0.01),
    "MNE": (with_mne, 0.01),
    "himalaya": (with_himalaya, 1e-8),
}
