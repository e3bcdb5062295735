"""A fit whose output is constant says so."""

import numpy as np
import pytest

import cortigrasp as cg


def grips(rest_noise=0.0):
    rng = np.random.default_rng(0)
    force = np.tile(np.r_[np.zeros(75), 10 * np.hanning(25)], 12)
    features = rng.standard_normal((len(force), 4))
    features[:, 0] += force / 4
    return features, force + rest_noise * rng.standard_normal(len(force))


@pytest.mark.parametrize("rest_noise", [0.0, 0.01, 0.2])
def test_a_robust_fit_that_takes_every_grip_for_an_outlier_warns(rest_noise):
    with pytest.warns(cg.CortigraspWarning, match="every movement for an outlier"):
        decoder = cg.RobustFilter(n_lags=3).fit(*grips(rest_noise))
    assert decoder.score(*grips(rest_noise)) < 0


@pytest.mark.parametrize(
    "decoder",
    [
        cg.WienerFilter(2),
        cg.WienerCascade(2),
        cg.KalmanFilter(2),
        cg.BandedRidge(n_lags=2, n_candidates=2),
        cg.RobustFilter(2),
        cg.AutoDecoder(2, effort=0),
    ],
    ids=lambda decoder: type(decoder).__name__,
)
def test_flat_features_are_told(decoder):
    features, force = grips()
    with pytest.warns(cg.CortigraspWarning, match="collapsed to a constant"):
        cg.cross_validate(decoder, np.full_like(features, 3.0), force, n_folds=3)


@pytest.mark.parametrize(
    "decoder", [cg.WienerFilter(2, alpha=1e20), cg.GRUDecoder(2, max_epochs=0)], ids=["silenced", "untrained"]
)
def test_a_decoder_that_has_learnt_nothing_is_told(decoder):
    with pytest.warns(cg.CortigraspWarning, match="collapsed to a constant output for target 0"):
        decoder.fit(*grips())
