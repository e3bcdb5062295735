"""The benchmark's job on a filter bank, the tangent space and LDA, beside pyRiemann with scikit-learn."""

from functools import partial

import numpy as np
import torch
from benchmark_permutations import BANDS
from measure import measure
from pyriemann.estimation import Covariances, Shrinkage
from pyriemann.tangentspace import TangentSpace
from scipy import fft
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import StratifiedKFold

from cortigrasp.decoders import ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.features.extract import Features
from cortigrasp.features.rhythms import rhythm_front_end

SFREQ, FOLDS, SHRINKAGE, LDA_SHRINKAGE = 100, 5, 0.1, 0.5


def mixed_trials(n_trials=300, n_channels=64, n_samples=400):
    """Sources of unequal power, mixed. One class weakens one source."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.arange(n_trials) % 2)
    sources = rng.standard_normal((n_trials, n_channels, n_samples))
    sources *= rng.lognormal(0, 0.2, (n_trials, n_channels, 1))
    sources[labels == 1, 0] *= 0.5
    return rng.standard_normal((n_channels, n_channels)) @ sources, labels


def with_cortigrasp(trials, labels, folds, mean):
    n_trials, n_channels, n_samples = trials.shape
    names, spans = list(map(str, range(n_channels))), [[0, n_samples / SFREQ]]
    front_end = rhythm_front_end(names, SFREQ, bands=BANDS, spans=spans, shrinkage=SHRINKAGE, mean=mean)
    pipeline = TrialPipeline(front_end, ShrinkageLDA(LDA_SHRINKAGE), n_samples)
    x = torch.from_numpy(trials).mT.flatten(0, 1)
    features = Features(x, [n_samples] * n_trials, np.arange(n_trials).repeat(n_samples), np.zeros(len(x)))
    rows = pipeline.describe(features, n_samples * np.arange(1, n_trials + 1) - 1)
    return [
        pipeline.fit(rows[train], labels[train]).probabilities(rows[test]).argmax(1) for train, test in folds
    ]


def peer_covariances(trials):
    """The same bands, once for all folds."""
    spectra = fft.dct(trials)
    frequencies = np.arange(trials.shape[2]) * SFREQ / (2 * trials.shape[2])
    filtered = (fft.idct(spectra * ((frequencies >= low) & (frequencies < high))) for low, high in BANDS)
    return [Shrinkage(SHRINKAGE).transform(Covariances("scm").transform(band)) for band in filtered]


def peer_fold(by_band, labels, train, test, mean):
    """The same scaling and penalty.

    scikit-learn's LDA would factor a matrix of 16,640 squared features. For two classes of one size its
    ridge classifier is the same discriminant, and far faster.
    """
    features = []
    for covariances in by_band:
        space = TangentSpace(metric={"mean": mean, "map": "riemann"}).fit(covariances[train])
        vectors = space.transform(covariances)
        features.append(vectors / np.sqrt(vectors[train].var(0).sum()))
    x, y = np.hstack(features), labels[train]
    within = sum((y == label).sum() * x[train][y == label].var(0).mean() for label in (0, 1))
    ridge = RidgeClassifier(LDA_SHRINKAGE / (1 - LDA_SHRINKAGE) * within)
    return ridge.fit(x[train], y).predict(x[test])


def ours_and_peers(mean, **sizes):
    """Return the cost of our cross-validation, and that of the peer's, from its first fold."""
    trials, labels = mixed_trials(**sizes)
    folds = list(StratifiedKFold(FOLDS).split(trials, labels))
    ours = measure(partial(with_cortigrasp, trials, labels, folds, mean))
    shared = measure(partial(peer_covariances, trials))
    fold = measure(partial(peer_fold, shared.result, labels, *folds[0], mean))
    np.testing.assert_array_equal(ours.result[0], fold.result)
    seconds, megabytes = shared.seconds + FOLDS * fold.seconds, max(shared.megabytes, fold.megabytes)
    return ours, fold._replace(seconds=seconds, megabytes=megabytes)
