import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Reference

import cortigrasp as cg


def system(n=1500, seed=0, noise=3.0):
    """A rotating state, seen through correlated white noise."""
    rng = np.random.default_rng(seed)
    y = np.zeros((n, 2))
    for t in range(1, n):
        y[t] = [[0.95, 0.2], [-0.2, 0.9]] @ y[t - 1] + rng.standard_normal(2) * [1, 0.3]
    x = y @ rng.standard_normal((2, 6)) + noise * rng.standard_normal((n, 6)) @ rng.standard_normal((6, 6))
    return x + 10, y * [1, 50] + [3, -7]


def least_squares(x, y):
    matrix = np.linalg.lstsq(x, y)[0].T
    residual = y - x @ matrix.T
    return matrix, residual.T @ residual / len(x)


@pytest.mark.parametrize("n_trials", [1, 10])
def test_the_textbook_filter_of_statsmodels(n_trials):
    x, y = system()
    states = np.stack(np.split(y - y.mean(0), n_trials))
    a, w = least_squares(states[:, :-1].reshape(-1, 2), states[:, 1:].reshape(-1, 2))
    h, q = least_squares(y - y.mean(0), x - x.mean(0))
    reference = Reference(
        6, 2, design=h, obs_cov=q, transition=a, selection=np.eye(2), state_cov=w, tolerance=0
    )
    reference.initialize_stationary()
    reference.bind(x - x.mean(0))
    expected = reference.filter().filtered_state.T + y.mean(0)

    decoder = cg.KalmanFilter(n_lags=1, alpha=0, inertia=1).fit(np.split(x, n_trials), np.split(y, n_trials))
    np.testing.assert_allclose(decoder.predict(x)[100:], expected[100:], atol=1e-5)


def test_no_inertia_is_the_wiener_filter():
    x, y = system()
    np.testing.assert_allclose(
        cg.KalmanFilter(4, 1e5, inertia=0).fit(x, y).predict(x),
        cg.WienerFilter(4, 1e5).fit(x, y).predict(x),
        atol=1e-6,
    )


def test_inertia_is_chosen_where_it_helps_and_not_where_it_lags():
    x, y = system(noise=8.0)
    white = cg.KalmanFilter(n_lags=1).fit(x, y)
    assert white.inertia_ >= 0.9
    assert white.score(x, y) > cg.WienerFilter(n_lags=1).fit(x, y).score(x, y) + 0.05
    assert cg.KalmanFilter(n_lags=15).fit(x, y).inertia_ <= 0.4


def test_mistakes():
    x, y = system(40)
    with pytest.raises(cg.CortigraspError, match="inertia must be"):
        cg.KalmanFilter(inertia=1.5).fit(x, y)
    with pytest.raises(cg.CortigraspError, match="no two usable samples are consecutive"):
        cg.KalmanFilter(n_lags=2).fit(np.split(x, 20), np.split(y, 20))
