import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st

from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.robust import bisquare_irls


def planted(seed, n=400, outliers=0.1):
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, 6)) + 2, rng.standard_normal((6, 3))
    Y = X @ coef + 5 + 0.3 * rng.standard_normal((n, 3))
    Y += (rng.random(Y.shape) < outliers) * rng.uniform(10, 50, Y.shape)
    return torch.tensor(X), torch.tensor(Y), coef


@given(st.integers(0, 1000))
def test_agrees_with_statsmodels(seed):
    X, Y, _ = planted(seed)
    fit = bisquare_irls(X, Y, leverage=False, tolerance=1e-10)
    assert fit.converged.all()
    for k in range(3):
        model = sm.RLM(Y[:, k].numpy(), sm.add_constant(X.numpy()), sm.robust.norms.TukeyBiweight())
        peer = model.fit(conv="coefs", tol=1e-12, maxiter=200)
        np.testing.assert_allclose(np.r_[fit.intercept[k], fit.coef[:, k]], peer.params, atol=1e-8)
        np.testing.assert_allclose(fit.scale[k], peer.scale, rtol=1e-7)


def test_beats_least_squares_with_gross_outliers():
    X, Y, coef = planted(0)
    plain = np.linalg.lstsq(sm.add_constant(X.numpy()), Y.numpy())[0][1:]
    assert np.linalg.norm(bisquare_irls(X, Y).coef.numpy() - coef) < 0.1 * np.linalg.norm(plain - coef)


def test_leverage_enters_the_weights():
    X, Y, _ = planted(1, n=40)
    fit = bisquare_irls(X, Y, tolerance=1e-11, max_iterations=500)
    hat = sm.OLS(Y[:, 0].numpy(), sm.add_constant(X.numpy())).fit().get_influence().hat_matrix_diag
    residual = (Y - X @ fit.coef - fit.intercept).numpy()
    scaled = residual / sm.robust.mad(residual, center=0) / np.sqrt(1 - hat)[:, None]
    np.testing.assert_allclose(fit.sample_weights, sm.robust.norms.TukeyBiweight().weights(scaled), atol=1e-7)


def test_the_penalty_is_scikit_learns():
    from sklearn.linear_model import Ridge

    X, Y, _ = planted(2)
    fit = bisquare_irls(X, Y, alpha=30.0)
    peer = Ridge(30.0).fit(X.numpy(), Y[:, 1].numpy(), sample_weight=fit.sample_weights[:, 1].numpy())
    np.testing.assert_allclose(fit.coef[:, 1], peer.coef_, atol=1e-8)
    np.testing.assert_allclose(fit.intercept[1], peer.intercept_, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_average_reference_gives_the_solution_of_least_norm(dtype):
    X, Y, _ = planted(3)
    X = (X - X.mean(dim=1, keepdim=True)).to(dtype)
    fit, reduced = bisquare_irls(X, Y), bisquare_irls(X[:, :5], Y)
    assert fit.rank == 5
    np.testing.assert_allclose(fit.coef.sum(dim=0), 0, atol=1e-5)
    np.testing.assert_allclose(fit.coef[:5] - fit.coef[5], reduced.coef, atol=1e-4)


def test_exact_and_constant_targets_and_constant_inputs():
    X, Y, coef = planted(4)
    fit = bisquare_irls(X, torch.column_stack([X @ torch.tensor(coef[:, 0]), torch.full((400,), 7.0)]))
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coef, np.c_[coef[:, 0], np.zeros(6)], atol=1e-9)
    np.testing.assert_allclose(fit.intercept, [0, 7], atol=1e-9)
    flat = bisquare_irls(torch.full_like(X, 0.1), Y)
    assert flat.rank == 0 and not flat.coef.any()


def test_says_when_it_has_not_converged():
    fit = bisquare_irls(*planted(5)[:2], max_iterations=1)
    assert fit.n_iterations == 1 and not fit.converged.any()


def test_makes_no_tensor_on_the_default_device():
    X, Y, _ = planted(6)
    with torch.device("meta"):
        fit = bisquare_irls(X, Y, alpha=1.0)
    assert torch.equal(fit.coef, bisquare_irls(X, Y, alpha=1.0).coef)


def test_bad_input_is_refused():
    X, Y, _ = planted(7)
    with pytest.raises(CortigraspError, match="samples, targets"):
        bisquare_irls(X, Y[:, 0])
    with pytest.raises(CortigraspError, match="NaN"):
        bisquare_irls(X * torch.nan, Y)
    with pytest.raises(CortigraspError, match="alpha"):
        bisquare_irls(X, Y, alpha=-1.0)
