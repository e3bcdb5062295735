"""Kernel ridge regression on class indicators, with kernel weights from alignment: no iteration."""

import torch
from torch import Tensor

from cortigrasp.solvers.kernel._kernels import mix
from cortigrasp.solvers.kernel._pairwise import Machines, pair_signs
from cortigrasp.solvers.ridge._ridge import solve_factored


def weights_from_alignment(scores: Tensor) -> Tensor:
    """Weights on the simplex that follow the square of each positive alignment; equal where there is none."""
    evidence = scores.clamp(min=0).square() + torch.finfo(scores.dtype).eps
    return evidence / evidence.sum(-1, keepdim=True)


def fit_kernel_ridge(
    kernels: Tensor, weights: Tensor, labels: Tensor, costs: Tensor, n_classes: int
) -> Machines:
    """Minimise (|f|^2 + sum_i cost_i (t_i - f(x_i) - b)^2) / 2 for each class, t being 1 in it and else 0.

    A pair's margin is the difference of its classes' outputs, so the vote goes to the largest output.

    kernels: (batch, kernels, trials, trials). weights: (batch, variants, kernels).
    labels: (batch, variants or 1, trials), where -1 leaves a trial out. costs: (batch, variants, trials).
    The gap is zero, or infinite where the system could not be factored.
    """
    used = (labels >= 0).expand_as(costs)
    system = mix(kernels, weights)
    # A huge ridge takes a trial out of the fit.
    system.diagonal(dim1=-2, dim2=-1).add_(torch.where(used, 1 / costs, torch.finfo(costs.dtype).eps ** -2))
    # Column-major, so that LAPACK works in place.
    factor, failed = system.mT, system.new_empty(system.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    targets = (labels.unsqueeze(-1) == torch.arange(n_classes, device=labels.device)).to(kernels.dtype)
    sides = torch.cat([targets.expand(*costs.shape, -1), torch.ones_like(costs).unsqueeze(-1)], -1)
    solved = solve_factored(factor, sides) * used.unsqueeze(-1)
    sums = solved.sum(-2, keepdim=True)
    intercepts = sums[..., :-1] / sums[..., -1:]
    coefficients = solved[..., :-1] - solved[..., -1:] * intercepts
    objective = (coefficients * targets).sum((-1, -2)) / 2
    gap = torch.zeros_like(objective).masked_fill(failed > 0, torch.inf)
    to_pairs = pair_signs(n_classes, kernels).T
    return Machines(coefficients @ to_pairs, intercepts.squeeze(-2) @ to_pairs, weights, objective, gap)
