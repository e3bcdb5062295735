import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import design, slow_noise, stacked, trials
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cortigrasp as cg


@given(
    lengths=st.lists(st.integers(1, 60), min_size=1, max_size=5),
    n_features=st.integers(1, 30),
    n_lags=st.integers(1, 7),
    alpha=st.sampled_from([0.1, 10.0, 1e4]),
    offset=st.sampled_from([0.0, 1e5]),
)
def test_equals_ridge_on_the_explicit_design(lengths, n_features, n_lags, alpha, offset):
    xs, ys = trials([*lengths, 12], n_features, offset=offset)
    decoder = cg.WienerFilter(n_lags, alpha).fit(xs, ys)
    ridge = Ridge(alpha).fit(*stacked(xs, ys, n_lags))
    new = trials([40], n_features, seed=1, offset=offset)[0][0]
    expected = ridge.predict(design(new, n_lags))
    np.testing.assert_allclose(decoder.predict(new)[n_lags - 1 :], expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(decoder.coef_.reshape(2, -1), ridge.coef_, atol=1e-9)
    np.testing.assert_allclose(decoder.intercept_, ridge.intercept_, rtol=1e-8, atol=1e-8)


def test_columns_of_very_different_size_equal_ridge():
    (x,), (y,) = trials([500], 6)
    x = x * np.logspace(-6, 6, 6)
    expected = Ridge(1.0, solver="svd").fit(design(x, 3), y[2:]).predict(design(x, 3))
    np.testing.assert_allclose(cg.WienerFilter(3, 1.0).fit(x, y).predict(x)[2:], expected, atol=1e-8)


@pytest.mark.parametrize("n_samples", [400, 25], ids=["primal", "dual"])
def test_no_penalty_gives_least_squares_on_dependent_columns(n_samples):
    (x,), (y,) = trials([n_samples], 4)
    x = np.c_[x - x.mean(axis=1, keepdims=True), x[:, :2] - x[:, 2:], np.full((n_samples, 3), 7.0)]
    lagged = np.c_[design(x, 5), np.ones(n_samples - 4)]
    expected = lagged @ np.linalg.lstsq(lagged, y[4:], rcond=1e-10)[0]
    np.testing.assert_allclose(cg.WienerFilter(5, 0).fit(x, y).predict(x)[4:], expected, atol=1e-8)


def test_no_penalty_on_band_limited_input_lies_within_the_rank_tolerance():
    rng = np.random.default_rng(0)
    x, y = slow_noise(rng, 6000, 8), slow_noise(rng, 6000, 1)
    lagged, centred = design(x, 11) - design(x, 11).mean(axis=0), y[10:] - y[10:].mean()

    def error(tolerance):
        return np.mean((lagged @ np.linalg.lstsq(lagged, centred, rcond=tolerance)[0] - centred) ** 2)

    ours = np.mean((cg.WienerFilter(11, 0).fit(x, y).predict(x) - y)[10:] ** 2)
    assert error(1e-8) <= ours <= error(1e-5)


def test_cascade_is_the_filter_then_numpys_polynomial_and_is_bounded():
    (x,), (y,) = trials([600], noise=0.2)
    y = np.tanh(y / 2)
    linear = cg.WienerFilter(3, 1.0).fit(x, y).predict(x)[2:]
    cascade = cg.WienerCascade(3, 1.0, degree=3).fit(x, y)
    expected = [
        np.polynomial.Polynomial.fit(z, target, 3)(z) for z, target in zip(linear.T, y[2:].T, strict=True)
    ]
    np.testing.assert_allclose(cascade.predict(x)[2:], np.transpose(expected), atol=1e-8)
    assert np.abs(cascade.predict(1e6 * x)).max() <= np.abs(expected).max() + 0.01


@pytest.mark.parametrize("kind", [cg.WienerFilter, cg.WienerCascade])
def test_can_be_trained_further_in_float32(kind):
    x, y = (torch.tensor(values[0], dtype=torch.float32) for values in trials([300]))
    decoder = kind(3, 1e4).fit(x, y.flip(0))
    optimiser, losses = torch.optim.Adam(decoder.parameters(), 0.01), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.mse_loss(decoder(x), y))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.95 * losses[0]
    assert all(parameter.grad.abs().sum() > 0 for parameter in decoder.parameters())
    assert decoder.predict(x).dtype == torch.float32


def test_works_in_scikit_learn():
    (x,), (y,) = trials([400])
    pipeline = make_pipeline(StandardScaler(), cg.WienerFilter(alpha=1.0))
    search = GridSearchCV(pipeline, {"wienerfilter__n_lags": [1, 2]}, cv=3).fit(x, y[:, 0])
    assert search.best_params_ == {"wienerfilter__n_lags": 2}
    assert search.predict(x).shape == (400,)
    assert search.score(x, y[:, 0]) == pytest.approx(r2_score(y[1:, 0], search.predict(x)[1:]))
    with pytest.raises(NotFittedError):
        clone(search.best_estimator_[-1]).predict(x)


def test_each_target_gets_its_own_penalty_and_an_edge_is_told():
    (x,), (y,) = trials([300], 20, noise=0.01)
    y[:, 1] = np.random.default_rng(1).standard_normal(300)
    with pytest.warns(cg.CortigraspWarning, match="edge of its grid"):
        decoder = cg.WienerFilter(2, [1, 10, 100]).fit(x, y)
    assert decoder.alpha_.tolist() == [1, 100]
    for target, alpha in enumerate(decoder.alpha_):
        expected = Ridge(alpha).fit(design(x, 2), y[1:, target]).predict(design(x, 2))
        np.testing.assert_allclose(decoder.predict(x)[1:, target], expected, atol=1e-8)


def test_the_automatic_grid_follows_the_scale_and_widens(monkeypatch):
    (x,), (y,) = trials([300], 20, noise=0.01)
    whole_grid = cg.WienerFilter(2).fit(x, y)
    np.testing.assert_allclose(
        cg.WienerFilter(2).fit(x * 1e-6, y).predict(x * 1e-6), whole_grid.predict(x), atol=1e-8
    )
    monkeypatch.setattr("cortigrasp.solvers.ridge._EXPENSIVE_ABOVE", 0)
    assert (whole_grid.alpha_ < 1).all()
    np.testing.assert_allclose(cg.WienerFilter(2).fit(x, y).alpha_, whole_grid.alpha_)


def test_samples_that_touch_nan_are_left_out_and_counted():
    (x,), (y,) = trials([200])
    x[50, 1], y[120, 0] = np.nan, np.inf
    with pytest.warns(cg.CortigraspWarning, match="4 of 200 samples"):
        decoder = cg.WienerFilter(3, 1.0).fit(x, y)
    known = np.isfinite(np.c_[design(x, 3), y[2:]]).all(axis=1)
    np.testing.assert_allclose(
        decoder.coef_.reshape(2, -1), Ridge(1.0).fit(design(x, 3)[known], y[2:][known]).coef_
    )
    assert np.flatnonzero(np.isnan(decoder.predict(x)[:, 0])).tolist() == [50, 51, 52]


@pytest.mark.parametrize(
    ("decoder", "shapes", "message"),
    [
        (cg.WienerFilter(0), [(50, 2), (50, 1)], "n_lags"),
        (cg.WienerFilter(alpha=-1), [(50, 2), (50, 1)], "alpha"),
        (cg.WienerFilter(alpha="big"), [(50, 2), (50, 1)], "alpha"),
        (cg.WienerCascade(degree=0), [(50, 2), (50, 1)], "degree"),
        (cg.WienerFilter(), [(2, 50), (50, 1)], "first axis"),
        (cg.WienerFilter(), [(12, 2), (12, 1)], "Only 2 samples"),
        (cg.WienerFilter(device="cuda:99"), [(50, 2), (50, 1)], "device=cpu"),
    ],
)
def test_mistakes_are_named(decoder, shapes, message):
    with pytest.raises(cg.CortigraspError, match=message):
        decoder.fit(*map(np.ones, shapes))


def test_robust_filter_ignores_outliers_that_pull_least_squares():
    (x,), (y,) = trials([1000], noise=0.1, offset=50.0)
    spoiled = y + 100 * (np.arange(1000) % 10 == 0)[:, None]
    errors = [
        np.abs(kind(2, 0.0).fit(x, spoiled).predict(x) - y)[1:].mean()
        for kind in (cg.RobustFilter, cg.WienerFilter)
    ]
    assert errors[0] < 0.1 < 5 < errors[1]


def test_a_data_frames_columns_must_keep_their_order(tmp_path):
    (x,), (y,) = trials([100])
    table = pd.DataFrame(x, columns=list("abcd"))
    cg.WienerFilter(2, 1.0).fit(table, y).save(tmp_path / "decoder")
    decoder = cg.load(tmp_path / "decoder")
    np.testing.assert_array_equal(decoder.predict(table), decoder.predict(x))
    for call in (decoder.predict, lambda columns: decoder.score(columns, y)):
        with pytest.raises(cg.CortigraspError, match="same order"):
            call(table[list("dcba")])


def test_the_automatic_penalty_neither_silences_nor_shrinks_a_clear_signal():
    (x,), (y,) = trials([2000], 10)
    assert cg.WienerFilter(2).fit(x, y).score(x, y) == pytest.approx(
        cg.WienerFilter(2, 0).fit(x, y).score(x, y), abs=0.005
    )


@pytest.mark.parametrize("side", [0, 1])
def test_a_column_of_nothing_but_nan_is_named(side):
    data = trials([50, 60], 3, 2)
    for trial in data[side]:
        trial[:, 1] = np.nan
    for call in (cg.WienerFilter(3).fit, lambda X, y: cg.cross_validate(cg.WienerFilter(3), X, y, 2)):
        with pytest.raises(cg.CortigraspError, match=f"Column 1 of {'Xy'[side]}"):
            call(*data)
