"""Robust linear regression by iteratively reweighted least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.devices import cached_batch_size

_TUNING = 4.685  # 95% efficiency under Gaussian noise
_NORMAL_MAD = 0.6744897501960817


class RobustFit(NamedTuple):
    """The prediction is `X @ coef + intercept`."""

    coef: Tensor  # (features, targets)
    intercept: Tensor  # (targets,)
    sample_weights: Tensor  # (samples, targets), 0 for an outlier
    scale: Tensor  # (targets,), the residuals' robust standard deviation
    converged: Tensor  # (targets,), bool
    n_iterations: int
    rank: int


def bisquare_irls(
    X: Tensor,
    Y: Tensor,
    *,
    alpha: float = 0.0,
    leverage: bool = True,
    max_iterations: int = 100,
    tolerance: float = 1e-7,
    rank_tolerance: float = 1e-6,
) -> RobustFit:
    """Minimise sum_i w_i (y_i - x_i b - c)^2 + alpha |b|^2 for each target, reweighting until it stays put.

    w is the bisquare of residual / (4.685 s sqrt(1 - h)), with s the median absolute residual / 0.6745
    and h the leverage (0 if `leverage` is false). X is (samples, features) and Y (samples, targets). The
    work is in float64 on X's device. Directions of X whose singular value is below `rank_tolerance`
    times the largest are left out, which gives the solution of least norm. A target has converged
    when its fitted values move by less than `tolerance` times s, in root mean square.
    """
    _check(X, Y, alpha, max_iterations)
    X, Y = X.double(), Y.to(X.device, torch.float64)
    n_samples = len(X)
    x_mean, y_mean = X.mean(dim=0), Y.mean(dim=0)
    Y = Y - y_mean

    # In an orthonormal basis each weighted system is near the identity, however ill-conditioned X is.
    left, singular, right = torch.linalg.svd(X - x_mean, full_matrices=False)
    rounding = 8 * torch.finfo(X.dtype).eps * torch.linalg.matrix_norm(X)
    rank = int((singular > torch.maximum(rank_tolerance * singular[0], rounding)).sum())
    singular, right = singular[:rank], right[:rank]
    basis = torch.cat([left[:, :rank], X.new_full((n_samples, 1), n_samples**-0.5)], dim=1)
    penalty = torch.cat([alpha / singular**2, X.new_zeros(1)])

    spread = X.new_ones(n_samples, 1)
    if leverage:
        spread = (1 - basis.square() @ (1 / (1 + penalty))).clamp(min=1e-4).sqrt()[:, None]
    # An exact fit has no residual to take a scale from.
    least_scale = (1e-6 * _median(Y.abs())).clamp(min=1e-150)

    solution = basis.T @ Y / (1 + penalty[:, None])
    converged = torch.zeros(Y.shape[1], dtype=torch.bool, device=X.device)
    n_iterations = 0
    while n_iterations < max_iterations and not converged.all():
        residual = Y - basis @ solution
        scale = torch.maximum(_median(residual.abs()) / _NORMAL_MAD, least_scale)
        weights = (1 - (residual / (_TUNING * scale * spread)).square()).clamp(min=0).square()
        gram = _weighted_grams(basis, weights) + torch.diag(penalty)
        gradient = basis.T @ (weights * residual) - penalty[:, None] * solution
        # Outliers may take away a direction's only samples: damping keeps it put, and moves no fixed point.
        gram.diagonal(dim1=1, dim2=2).add_(1e-9)
        step = torch.linalg.solve(gram, gradient.T[..., None])[..., 0].T
        solution = solution + step
        converged = step.norm(dim=0) <= tolerance * scale * n_samples**0.5
        n_iterations += 1

    coef = right.T @ (solution[:rank] / singular[:, None])
    intercept = y_mean + solution[rank] * n_samples**-0.5 - x_mean @ coef
    return RobustFit(coef, intercept, weights, scale, converged, n_iterations, rank)


def _median(values: Tensor) -> Tensor:
    # torch's median is the lower of the middle two.
    return (values.median(dim=0).values - (-values).median(dim=0).values) / 2


def _weighted_grams(basis: Tensor, weights: Tensor) -> Tensor:
    """Return (targets, columns, columns), in blocks of rows so that memory does not grow with targets."""
    n_targets, n_columns = weights.shape[1], basis.shape[1]
    n_rows = cached_batch_size(2 * n_targets * n_columns * basis.element_size(), basis.device)
    grams = basis.new_zeros(n_targets, n_columns, n_columns)
    for rows, row_weights in zip(basis.split(n_rows), weights.split(n_rows), strict=True):
        grams += (row_weights.T[:, None, :] * rows.T) @ rows
    return grams


def _check(X: Tensor, Y: Tensor, alpha: float, max_iterations: int) -> None:
    if X.ndim != 2 or Y.ndim != 2 or len(X) != len(Y) or len(X) < 2 or 0 in (X.shape[1], Y.shape[1]):
        raise CortigraspError(
            "Robust regression needs X as (samples, features) and Y as (samples, targets), with the same "
            f"two or more samples; got {tuple(X.shape)} and {tuple(Y.shape)}."
        )
    if not (X.isfinite().all() and Y.isfinite().all()):
        raise CortigraspError("Robust regression was given NaN or infinity. Leave those samples out.")
    if not 0 <= alpha < float("inf") or max_iterations < 1:
        raise CortigraspError(
            f"alpha must be 0 or more and max_iterations 1 or more; got {alpha} and {max_iterations}."
        )
