import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import correlations, slow_noise, stacked, trials
from sklearn.linear_model import Ridge
from torch.utils._python_dispatch import TorchDispatchMode

import cortigrasp as cg
from cortigrasp.decoders.inputs import Series
from cortigrasp.solvers import ridge as _ridge
from cortigrasp.solvers.moments import LaggedDesign, Stretches, Tiled
from cortigrasp.solvers.split import Split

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


@given(n_lags=st.integers(5, 24), extra=st.integers(0, 9000), transposed=st.booleans(), gaps=st.booleans())
def test_tiled_correlation_equals_the_plain_sums(n_lags, extra, transposed, gaps):
    rng, n = np.random.default_rng(0), 110 * n_lags + extra
    starts = np.flatnonzero(rng.random(n) < 0.8) if gaps else np.arange(n)
    x, values = rng.standard_normal((n + n_lags - 1, 13)), rng.standard_normal((len(starts), 14))
    given_values = torch.tensor(values.T.copy()).T if transposed else torch.tensor(values)
    expected = [x[starts + j].T @ values for j in range(n_lags)]
    design = LaggedDesign(torch.tensor(x), n_lags, torch.tensor(starts))
    np.testing.assert_allclose(design.correlate(given_values), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("n_lags", [1, 2, 11])
@pytest.mark.parametrize(("n_features", "m"), [(1, 1), (1, 40), (5, 5), (5, 3), (30, 1), (30, 11), (12, 12)])
def test_thin_correlation_equals_the_plain_sums(n_features, m, n_lags, transposed):
    rng = np.random.default_rng(0)
    starts = np.flatnonzero(rng.random(90) < 0.8)
    x, values = rng.standard_normal((89 + n_lags, n_features)), rng.standard_normal((len(starts), m))
    given_values = torch.tensor(values.T.copy()).T if transposed else torch.tensor(values)
    expected = [x[starts + j].T @ values for j in range(n_lags)]
    design = LaggedDesign(torch.tensor(x), n_lags, torch.tensor(starts))
    np.testing.assert_allclose(design.correlate(given_values), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("slow", [False, True])
def test_long_trials_equal_ridge(slow):
    xs, ys = trials([2500, 1300, 900], 14, 12, offset=1e4)
    if slow:
        xs = [slow_noise(np.random.default_rng(len(x)), len(x), 14) + 1e4 for x in xs]
    assert_equals_ridge(_ridge.RidgeSystem(split_of(xs, ys, 11)).path(ALPHAS), xs, ys, 11)


@given(
    n_lags=st.integers(1, 14),
    n_windows=st.integers(1, 700),
    n_features=st.sampled_from([1, 5, 13]),
    m=st.sampled_from([1, 7, 12, 101]),
)
def test_every_way_to_convolve_equals_the_plain_sums(n_lags, n_windows, n_features, m):
    rng = np.random.default_rng(0)
    x, taps = (
        rng.standard_normal((n_windows + n_lags - 1, n_features)),
        rng.standard_normal((n_lags, n_features, m)),
    )
    expected = sum(x[j : j + n_windows] @ taps[j] for j in range(n_lags))
    x, taps = torch.tensor(x), torch.tensor(taps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CORTIGRASP_BATCH_MB", "0.001")
        for found in (LaggedDesign(x, n_lags).convolve(taps), Tiled(x, n_lags).convolve(taps).T[:n_windows]):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
        some = LaggedDesign(x, n_lags, torch.arange(0, n_windows, 3)).convolve(taps)
        np.testing.assert_allclose(some, expected[::3], rtol=0, atol=1e-11)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6).filter(sum), st.randoms(use_true_random=False))
def test_rows_of_trials_are_those_of_their_concatenation(lengths, random):
    joined = torch.arange(2.0 * sum(lengths)).view(-1, 2)
    times = np.array([random.randrange(len(joined)) for _ in range(4)] + list(range(len(joined))))
    assert torch.equal(Stretches(joined.split(lengths)).take(times), joined[times])


@pytest.mark.parametrize("n_features", [14, 110], ids=["narrow", "wide"])
def test_blocks_that_are_read_in_pieces_equal_ridge(monkeypatch, n_features):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "1")
    xs, ys = trials([1100, 30, 700], n_features, 2, offset=1e4)
    split = split_of(xs, ys, 10)
    assert all(len(block.piece_times) > 2 for block in split.blocks)
    weights = _ridge.RidgeSystem(split).path(ALPHAS)
    assert_equals_ridge(weights, xs, ys, 10)
    design, y = stacked(xs, ys, 10)
    expected = Ridge(1.0, solver="svd").fit(design, y).predict(design) - y.mean(axis=0)
    np.testing.assert_allclose(split.convolve(weights[:, 1], split.x_mean), expected, atol=1e-8)
    np.testing.assert_allclose(split.y_squares(), y.var(axis=0) * len(y))
    np.testing.assert_allclose(split.x_variance(), design[:, :n_features].var(axis=0))


class LargestTensor(TorchDispatchMode):
    """Notes the most numbers that one operation has made room for."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("as_trials", [False, True])
def test_a_fit_makes_no_larger_tensor_for_longer_data(monkeypatch, as_trials):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "4")

    def largest(n_samples):
        xs, ys = trials([n_samples // 4] * 4 if as_trials else [n_samples], 20, 3)
        with LargestTensor() as seen:
            cg.WienerFilter(11, 1.0).fit(xs, ys)
        return seen.size

    assert largest(20_000) <= 1.1 * largest(2000) < 20_000 * 20 / 5


def test_the_validation_loss_from_moments_is_that_of_the_predictions():
    xs, ys = trials([900], 6, 3, offset=1e3, noise=5.0)
    whole = split_of(xs, ys, 4)
    train, validation = whole.take([0, 1]), whole.take([2])
    weights = _ridge.RidgeSystem(train).path(ALPHAS)
    lagged, y = stacked(xs, ys, 4)
    seen, unseen = slice(train.n_rows), slice(train.n_rows, None)
    found = cg.WienerFilter(4)._path_loss(train, validation, weights)
    for alpha, loss in zip(ALPHAS.tolist(), found, strict=True):
        predicted = Ridge(alpha).fit(lagged[seen], y[seen]).predict(lagged[unseen])
        error = np.square(predicted - y[unseen]).mean(axis=0) / y[unseen].var(axis=0)
        np.testing.assert_allclose(loss, error - correlations(predicted, y[unseen]), atol=1e-10)
