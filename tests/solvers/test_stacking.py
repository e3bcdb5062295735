import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from cortigrasp.solvers.small_fits import minimise_on_simplex, stacking_weights


@pytest.mark.parametrize("seed", range(4))
def test_the_minimum_on_the_simplex_is_scipys(seed):
    rng = np.random.default_rng(seed)
    root, linear = rng.standard_normal((8, 5)), 3 * rng.standard_normal(5)
    quadratic = root.T @ root
    expected = minimize(
        lambda w: w @ quadratic @ w - 2 * linear @ w,
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    ).x
    found = minimise_on_simplex(torch.from_numpy(quadratic)[None], torch.from_numpy(linear)[None])
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


def test_much_evidence_gives_the_inverse_variances_and_little_stays_near_the_mean():
    rng = np.random.default_rng(0)
    prior = torch.full((2,), 0.5, dtype=torch.float64)
    errors = torch.from_numpy(rng.standard_normal((20000, 2, 1)) * np.array([1, 2])[:, None])
    np.testing.assert_allclose(stacking_weights(errors, prior)[:, 0], [0.8, 0.2], atol=0.02)

    # An error that all share says nothing of which is better, and hides what would.
    noisy = errors[:48] + 30 * torch.from_numpy(rng.standard_normal((48, 1, 1)))
    np.testing.assert_allclose(stacking_weights(noisy, prior)[:, 0], 0.5, atol=0.1)


def test_predictors_that_agree_share_the_weight():
    prior = torch.tensor([0.25, 0.75], dtype=torch.float64)
    np.testing.assert_allclose(stacking_weights(torch.zeros(30, 2, 1).double(), prior)[:, 0], prior)


def test_a_far_worse_predictor_gets_next_to_nothing_however_uneven_its_errors():
    rng = np.random.default_rng(0)
    slow = np.repeat(rng.standard_normal(12), 50)
    errors = torch.from_numpy(np.c_[0.05 * rng.standard_normal(600), slow][:, :, None])
    assert stacking_weights(errors, torch.full((2,), 0.5).double())[1, 0] < 0.01
