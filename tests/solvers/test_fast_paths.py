import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import slow_noise, stacked, trials
from sklearn.linear_model import Ridge

from cortigrasp.decoders._arrays import Series
from cortigrasp.solvers import _ridge
from cortigrasp.solvers._krylov import gram_product, shifted_solves
from cortigrasp.solvers._split import Split
from cortigrasp.solvers._tiles import correlate

ALPHAS = torch.tensor([0.01, 1.0, 30.0, 1e5], dtype=torch.float64)


def split_of(xs, ys, n_lags):
    series = Series.of(xs, ys, None)
    return Split.of(series.x, series.y, np.array_split(np.flatnonzero(series.usable(n_lags)), 3), n_lags)


def assert_equals_ridge(weights, xs, ys, n_lags):
    """`weights` is (width, alphas, targets), oldest lag first."""
    design, y = stacked(xs, ys, n_lags)
    for alpha, ours in zip(
        ALPHAS.tolist(), weights.unflatten(0, (n_lags, -1)).flip(0).flatten(0, 1).unbind(1), strict=True
    ):
        difference = ours.numpy() - Ridge(alpha, solver="svd").fit(design, y).coef_.T
        assert np.abs((design - design.mean(axis=0)) @ difference).max() < 1e-8


@given(n_lags=st.integers(5, 24), extra=st.integers(0, 9000), transposed=st.booleans())
def test_tiled_correlation_equals_the_plain_sums(n_lags, extra, transposed):
    rng, n = np.random.default_rng(0), 110 * n_lags + extra
    x, values = rng.standard_normal((n + n_lags - 1, 13)), rng.standard_normal((n, 12))
    given_values = torch.tensor(values.T.copy()).T if transposed else torch.tensor(values)
    expected = [x[j : j + n].T @ values for j in range(n_lags)]
    np.testing.assert_allclose(correlate(torch.tensor(x), given_values, n_lags), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("slow", [False, True])
def test_long_trials_equal_ridge(slow):
    xs, ys = trials([2500, 1300, 900], 14, 12, offset=1e4)
    if slow:
        xs = [slow_noise(np.random.default_rng(len(x)), len(x), 14) + 1e4 for x in xs]
    assert_equals_ridge(_ridge.RidgeSystem(split_of(xs, ys, 11)).path(ALPHAS), xs, ys, 11)


@pytest.mark.parametrize("n_features", [12, 90], ids=["tall", "wide"])
def test_conjugate_gradients_equal_ridge_for_every_penalty(n_features):
    xs, ys = trials([70, 120, 45], n_features, 3, offset=1e3)
    ys = [y * [1, 1, 0] for y in ys]
    train = split_of(xs, ys, 5)
    solved, left = shifted_solves(
        gram_product(train), train.cross().T.contiguous(), ALPHAS, train.y_squares(), 500
    )
    assert left == 0
    assert_equals_ridge(solved.permute(2, 0, 1), xs, ys, 5)


def test_penalties_that_converge_too_slowly_are_factorised(monkeypatch):
    unsolved = []

    def impatient(*arguments):
        solved, left = shifted_solves(*arguments[:-1], 8)
        unsolved.append(left)
        return solved, left

    for name, value in {"_DEAR_ABOVE": 0, "_LEAST_STEPS": 0, "shifted_solves": impatient}.items():
        monkeypatch.setattr(_ridge, name, value)
    xs, ys = trials([300], 40)
    xs = [xs[0] * np.logspace(-2, 1, 40)]
    assert_equals_ridge(_ridge.RidgeSystem(split_of(xs, ys, 5)).path(ALPHAS), xs, ys, 5)
    assert 0 < unsolved[0] < len(ALPHAS)
