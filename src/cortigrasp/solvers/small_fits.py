"""The small fits behind a linear filter: bounded polynomials, a Kalman gain, and the weights of a blend.

The steady-state Kalman filter has state_t = A state_(t-1) + noise, and estimate_t = H state_t + noise.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers.devices import cached_batch_size, upload

_DOUBLINGS = 30  # as many as a billion steps of the Riccati recursion
_FLOOR = (
    1e-10  # of unit variance: settles constant and dependent columns, such as joints with their synergies
)
_N_SEGMENTS = 24
_TINY = 1e-9  # a penalty that only settles ties
_SPREAD = 0.15  # how far a weight is expected to lie from the one that it is shrunk toward


class Polynomials(NamedTuple):
    coefficients: Tensor  # (degree + 1, m), constant first, of an input scaled to [-1, 1]
    middle: Tensor  # (m,)
    reach: Tensor  # (m,): half the fitted range


def fit_polynomials(z: Tensor, y: Tensor, degree: int) -> Polynomials:
    """Fit the columns of y on those of z, which cycle over them: z is (rows, m), and y (rows, m / k)."""
    y = y.T.contiguous()
    mean = y.mean(1)
    y = y - mean[:, None]
    z = z.T.unflatten(0, (-1, len(y)))
    size = cached_batch_size(2 * y.shape[1] * y.element_size(), y.device)
    if size >= len(y):
        parts = [_sums(some, y, degree) for some in z.split(size // len(y))]
    else:
        pairs = (pair for cycle in z for pair in zip(cycle.split(size), y.split(size), strict=True))
        parts = [_sums(some[None], targets, degree) for some, targets in pairs]
    middle, reach, powers, sides = (torch.cat(values) for values in zip(*parts, strict=True))
    order = torch.arange(degree + 1, device=z.device)
    hankel = powers[:, order[:, None] + order]
    # The small ridge settles an input with fewer distinct values than coefficients.
    hankel.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-300)
    coefficients = torch.linalg.solve_ex(hankel, sides.unsqueeze(2))[0][:, :, 0].T.contiguous()
    coefficients[0] += mean.repeat(len(z))
    return Polynomials(coefficients, middle, reach)


def _sums(z: Tensor, y: Tensor, degree: int) -> tuple[Tensor, ...]:
    """Take z of (k, targets, rows) and a centred y of (targets, rows) to what each polynomial needs.

    That is the middle and the reach of its range, then the sums of the scaled z's powers, alone and times y.
    """
    z = z.contiguous()
    low, high = z.amin(2, keepdim=True), z.amax(2, keepdim=True)
    middle, reach = (high + low) / 2, torch.where(high > low, (high - low) / 2, 1.0)
    scaled = (z - middle).div_(reach)
    count = z.new_full(z.shape[:2], z.shape[2])
    terms = scaled * y
    sides = [y.sum(1).expand_as(count), terms.sum(2), *(terms.mul_(scaled).sum(2) for _ in range(degree - 1))]
    torch.mul(scaled, scaled, out=terms)
    powers = [count, scaled.sum(2), terms.sum(2), *(terms.mul_(scaled).sum(2) for _ in range(2 * degree - 2))]
    sums = (torch.stack(each, dim=2).flatten(0, 1) for each in (powers, sides))
    return middle.flatten(), reach.flatten(), *sums


def apply_polynomials(z: Tensor, coefficients: Tensor, middle: Tensor, reach: Tensor) -> Tensor:
    """Evaluate by Horner's rule, holding the end values outside the fitted range."""
    scaled = ((z - middle) / reach).clamp(-1.0, 1.0)
    terms = coefficients.unbind(0)
    y = terms[-1]
    for k in range(2, len(terms) + 1):
        y = torch.addcmul(terms[-k], y, scaled)
    return y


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


def stacking_weights(errors: Tensor, prior: Tensor) -> Tensor:
    """Minimise |errors @ w|^2 / rows + penalty |w - prior|^2 over weights that are positive and sum to one.

    `errors` is (rows, predictors, targets), in the order of time and in units of each target's spread.
    `prior` is (predictors,), and the result (predictors, targets). The penalty grows with the disagreement
    between stretches of the data, so a short or uneven recording stays near the prior.
    """
    segments = errors.permute(2, 0, 1).tensor_split(min(_N_SEGMENTS, len(errors)), dim=1)
    moments = torch.stack([segment.mT @ segment / segment.shape[1] for segment in segments])
    pooled = _shrunk(moments.mean(1, keepdim=True), prior)[0]
    return _shrunk(moments, (pooled + prior) / 2).T


def _shrunk(moments: Tensor, prior: Tensor) -> Tensor:
    """Take the errors' products of (segments, targets, predictors, predictors) to (targets, predictors)."""
    n_segments, _, n_predictors, _ = moments.shape
    mean = moments.mean(0)
    identity = torch.eye(n_predictors, dtype=mean.dtype, device=mean.device)
    unshrunk = minimise_on_simplex(mean + _TINY * identity, _TINY * prior.expand(len(mean), -1))
    gradients = (moments @ unshrunk[:, :, None])[..., 0]
    gradients = gradients - gradients.mean(2, keepdim=True)  # the weights' sum is fixed
    noise = gradients.var(0, correction=0).mean(1) / n_segments
    curvature = mean.diagonal(dim1=1, dim2=2).mean(1) - mean.mean((1, 2))
    penalty = noise / (_SPREAD**2 * curvature.clamp(min=1e-12)) + _TINY
    return minimise_on_simplex(mean + penalty[:, None, None] * identity, penalty[:, None] * prior)


def minimise_on_simplex(quadratic: Tensor, linear: Tensor) -> Tensor:
    """Minimise w' quadratic w - 2 linear' w for each of a batch, by trying every set of nonzero weights."""
    size = linear.shape[1]
    sets = upload(list(itertools.product([0.0, 1.0], repeat=size))[1:], linear.device)
    systems = quadratic[:, None] * sets[:, :, None] * sets[:, None] + torch.diag_embed(1 - sets)
    sides = torch.stack([linear[:, None] * sets, sets.expand(len(linear), -1, -1)], dim=3)
    free, shift = torch.linalg.solve_ex(systems, sides)[0].unbind(3)
    weights = free + shift * (1 - free.sum(2, keepdim=True)) / shift.sum(2, keepdim=True)
    values = ((weights @ quadratic - 2 * linear[:, None]) * weights).sum(2)
    best = torch.where((weights >= 0).all(2), values, torch.inf).argmin(1)
    return weights.gather(1, best[:, None, None].expand(-1, 1, size))[:, 0]
