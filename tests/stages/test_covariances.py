import numpy as np
import pytest
import torch
from mne.decoding import CSP
from scipy.fft import dct, idct
from sklearn.covariance import shrunk_covariance

from cortigrasp.stages import (
    BandCovariances,
    CommonSpatialPatterns,
    Recentre,
    RunningCovariance,
    TangentSpace,
)
from cortigrasp.stages.base import run_stages


def epochs(n_trials=40, n_channels=5, seed=0):
    """(trials, channels, samples) in volts. The second class has more of the first source."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n_trials) % 2
    sources = rng.standard_normal((n_trials, n_channels, 200)) * rng.uniform(
        0.6, 1.5, (n_trials, n_channels, 1)
    )
    sources[:, 0] *= 1 + labels[:, None]
    return 1e-5 * rng.standard_normal((n_channels, n_channels)) @ sources, labels


def covariances(x):
    return x @ x.transpose(0, 2, 1) / x.shape[2]


def fit_transform(stage, matrices, labels):
    rows = torch.tensor(matrices).flatten(1)
    return stage.fit(rows, torch.tensor(labels)).transform(rows).numpy()


def test_band_covariances_are_those_of_the_filtered_span():
    x, _ = epochs()
    tiles = [(8, 13, 0, 200), (13, 30, 50, 150)]
    stage = BandCovariances(200, 5, 100, tiles, 0.1)
    ours = run_stages([stage], [torch.tensor(x + 0.02).mT.flatten(1)]).view(40, 2, 5, 5)
    for index, (low, high, start, stop) in enumerate(tiles):
        frequencies = np.arange(stop - start) * 50 / (stop - start)
        filtered = idct(dct(x[..., start:stop]) * ((frequencies >= low) & (frequencies < high)))
        np.testing.assert_allclose(ours[:, index], shrunk_covariance(covariances(filtered), 0.1), atol=1e-18)


@pytest.mark.parametrize("mean", ["euclid", "logeuclid", "riemann"])
def test_the_tangent_space_is_pyriemanns(mean):
    peer = pytest.importorskip("pyriemann.tangentspace")
    x, labels = epochs()
    theirs = peer.TangentSpace(metric={"mean": mean, "map": "riemann"}).fit_transform(covariances(x))
    ours = fit_transform(TangentSpace(1, 5, mean), covariances(x), labels)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_csp_is_mnes():
    x, labels = epochs()
    x -= x.mean(2, keepdims=True)
    theirs = CSP(4, log=True, cov_est="epoch").fit_transform(x, labels)
    ours = fit_transform(CommonSpatialPatterns(1, 5, 4), covariances(x), labels)
    # A filter's scale is arbitrary, and is an offset after the logarithm.
    np.testing.assert_allclose(ours - ours.mean(0), theirs - theirs.mean(0), atol=1e-6)


def test_csp_gives_each_of_three_classes_its_filter():
    labels = np.arange(30) % 3
    matrices = np.eye(4) + 3 * np.eye(4)[labels, None] * np.eye(4)
    stage = CommonSpatialPatterns(1, 4, 3)
    fit_transform(stage, matrices, labels)
    assert stage.filters[0].abs().argmax(0).tolist() == [0, 1, 2]


@pytest.mark.parametrize("loss", ["average reference", "ica", "flat"])
def test_lost_rank_changes_no_distance_and_no_filter(loss):
    x, labels = epochs(n_channels=4)
    mixing = np.random.default_rng(1).standard_normal((5, 4))
    if loss == "average reference":
        mixing -= mixing.mean(0)
    if loss == "flat":
        mixing[2] = 0
    full, deficient = covariances(x), covariances(mixing @ x)
    expected = fit_transform(TangentSpace(1, 4, "riemann"), full, labels)
    found = fit_transform(TangentSpace(1, 5, "riemann"), deficient, labels)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-5)
    expected = fit_transform(CommonSpatialPatterns(1, 4, 4), full, labels)
    found = fit_transform(CommonSpatialPatterns(1, 5, 5), deficient, labels)
    np.testing.assert_allclose(found, np.c_[expected, np.zeros(40)], atol=1e-6)


@pytest.mark.parametrize(
    "stage", [TangentSpace(1, 5), TangentSpace(1, 5, "riemann"), CommonSpatialPatterns(1, 5, 2)]
)
def test_a_flat_trial_gives_finite_features(stage):
    x, labels = epochs()
    x[3] = 0
    assert np.isfinite(fit_transform(stage, covariances(x), labels)).all()


def recentred(training, later, chunks=()):
    running, recentre = RunningCovariance(1, 5, 1, 0.98), Recentre(1, 5, 5.0)
    recentre.fit(torch.tensor(training).flatten(1), None)
    rows = torch.tensor(later).flatten(1).tensor_split(list(chunks))
    return run_stages([running, recentre], rows).view(-1, 5, 5).numpy()


def test_recentring_follows_a_new_day_causally_and_in_any_chunks():
    training = covariances(epochs(seed=0)[0])
    later = 1e3 * covariances(epochs(200, seed=1)[0])
    whole = recentred(training, later)
    np.testing.assert_allclose(whole[100:].mean(0), np.eye(5), atol=0.25)
    np.testing.assert_allclose(recentred(training, later[:50], [0, 1, 1, 9]), whole[:50], rtol=1e-7)


@pytest.mark.parametrize("place", [0, 30])
@pytest.mark.parametrize("gain", [0.0, 1e-6, 1e6])
def test_an_artefact_or_a_dropout_does_not_move_the_running_mean(place, gain):
    clean = covariances(epochs(60)[0])
    spoiled = clean.copy()
    spoiled[place] *= gain
    before, after = recentred(clean, clean)[place + 1 :], recentred(clean, spoiled)[place + 1 :]
    assert np.isfinite(after).all()
    assert np.abs(after - before).max() < 0.5
