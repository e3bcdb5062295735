"""A steady-state Kalman filter: state_t = A state_(t-1) + noise, observed_t = H state_t + noise."""

import torch
from torch import Tensor

_DOUBLINGS = 30  # as many as a billion steps of the Riccati recursion
_FLOOR = (
    1e-10  # of unit variance: settles constant and dependent columns, such as joints with their synergies
)


def fit_kalman(states: Tensor, observed: Tensor, follows: Tensor) -> tuple[Tensor, Tensor]:
    """Return (carry, gain) of the estimate_t = carry @ estimate_(t-1) + gain @ observed_t.

    Both series are centred, (rows, columns). `follows` lists the rows that come straight after the row before.
    """
    state_scale, observed_scale = spread(states), spread(observed)
    states, observed = states / state_scale, observed / observed_scale
    a, w = _regress(states[follows - 1], states[follows])
    h, q = _regress(states, observed)
    prior = _riccati(a, h.T @ _solve(q, h), w)
    gain = _solve(h @ prior @ h.T + q, h @ prior).T
    carry = a - gain @ h @ a
    return carry * state_scale[:, None] / state_scale, gain * state_scale[:, None] / observed_scale


def spread(centred: Tensor) -> Tensor:
    """Return each column's root mean square, or 1 where that is 0."""
    size = centred.square().mean(0).sqrt()
    return torch.where(size > 0, size, 1.0)


def _regress(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares matrix of y = matrix @ x, and the covariance of what it leaves."""
    matrix = _solve(_covariance(x), x.T @ y / len(x)).T
    return matrix, _covariance(y - x @ matrix.T)


def _covariance(x: Tensor) -> Tensor:
    return x.T @ x / len(x) + _FLOOR * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)


def _riccati(a: Tensor, information: Tensor, covariance: Tensor) -> Tensor:
    """Return the predicted covariance in the steady state, by the doubling algorithm."""
    a, identity = a.T, torch.eye(len(a), dtype=a.dtype, device=a.device)
    for _ in range(_DOUBLINGS):
        both = _solve(identity + information @ covariance, torch.cat([a, information], dim=1))
        step, weighted = both.chunk(2, dim=1)
        a, information, covariance = (
            a @ step,
            information + a @ weighted @ a.T,
            covariance + a.T @ covariance @ step,
        )
    return covariance


def _solve(matrix: Tensor, side: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, side)[0]  # `solve` would wait for a GPU, to check
