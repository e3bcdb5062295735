"""Weights for averaging several predictors, from their held-out errors."""

import itertools

import torch
from torch import Tensor

from cortigrasp.solvers._upload import upload

_N_SEGMENTS = 24
_TINY = 1e-9  # a penalty that only settles ties
_SPREAD = 0.15  # how far a weight is expected to lie from the one that it is shrunk toward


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
