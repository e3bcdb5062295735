import numpy as np
import pytest
import torch
from scipy.linalg import solve_triangular

from cortigrasp.solvers.ridge import factor_derivative, lower_product


@pytest.mark.parametrize("size", [1, 96, 97, 250])
def test_the_factors_derivative_is_half_the_whitened_matrix(size):
    rng = np.random.default_rng(0)
    train, test = rng.standard_normal((2, 300, size)).cumsum(axis=2)
    factor, gram = np.linalg.cholesky(train.T @ train), test.T @ test
    derivative = factor_derivative(torch.tensor(factor), torch.tensor(gram))
    half = solve_triangular(factor, derivative.numpy(), lower=True)
    whitened = solve_triangular(factor, test.T, lower=True)
    np.testing.assert_allclose(half + half.T, whitened @ whitened.T, atol=1e-9)
    assert not derivative.triu(1).any()
    values = torch.from_numpy(rng.standard_normal((size, 3)))
    torch.testing.assert_close(lower_product(derivative, values), derivative @ values)
