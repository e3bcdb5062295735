"""A steady-state Kalman filter: state_t = A state_(t-1) + noise, estimate_t = H state_t + noise."""

import torch
from torch import Tensor

_DOUBLINGS = 30  # as many as a billion steps of the Riccati recursion
_FLOOR = (
    1e-10  # of unit variance: settles constant and dependent columns, such as joints with their synergies
)


def fit_kalman(states: Tensor, estimates: Tensor, follows: Tensor, inertia: Tensor) -> tuple[Tensor, Tensor]:
    """Return (carry, gain) of filtered_t = carry @ filtered_(t-1) + gain @ estimate_t, one for each inertia.

    `estimates` are a regression's, of `states`; both are centred, (rows, columns). `follows` lists the rows
    that come straight after the row before. A is the least-squares transition times the inertia.
    """
    size = states.square().mean(0).sqrt()
    scale = torch.where(size > 0, size, 1.0)
    states, estimates = states / scale, estimates / scale
    before, after = states[follows - 1], states[follows]
    a = _solve(_covariance(before), before.T @ after / len(before)).T
    # For least squares, H and its noise are those of regressing the estimates on the states. Doing that
    # regression itself would undo a penalty's shrinkage.
    explained, left = _covariance(estimates), _covariance(states - estimates)
    h = _solve(explained + left, explained).T
    q = h @ left
    inertia = inertia[:, None, None]
    w = torch.lerp(explained + left, _covariance(after - before @ a.T), inertia**2)
    a = a * inertia
    prior = _riccati(a, (h.T @ _solve(q, h)).expand_as(a), w)
    gain = _solve(h @ prior @ h.T + q, h @ prior).mT
    units = scale[:, None] / scale
    return (a - gain @ h @ a) * units, gain * units


def _covariance(x: Tensor) -> Tensor:
    return x.T @ x / len(x) + _FLOOR * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)


def _riccati(a: Tensor, information: Tensor, covariance: Tensor) -> Tensor:
    """Return the predicted covariance in the steady state, by the doubling algorithm."""
    a, identity = a.mT, torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    for _ in range(_DOUBLINGS):
        both = _solve(identity + information @ covariance, torch.cat([a, information], dim=2))
        step, weighted = both.chunk(2, dim=2)
        a, information, covariance = (
            a @ step,
            information + a @ weighted @ a.mT,
            covariance + a.mT @ covariance @ step,
        )
    return covariance


def _solve(matrix: Tensor, side: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, side)[0]  # `solve` would wait for a GPU, to check
