"""Ridge for the next few penalties above one that is factorised, by a power series in their difference.

With A = gram + alpha, the solution for alpha + d is the sum of (-d)^k A^-(k+1) side. That converges quickly
where d is small beside A's least eigenvalue, as the lower half of the automatic grid is for most features.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cortigrasp.solvers.ridge._krylov import TOLERANCE

_MOST_TERMS = 12
_HOPELESS = 0.25  # the ratio of one term to the one before


def nearby_solves(solve: Callable[[Tensor], Tensor], side: Tensor, alphas: Tensor, squares: Tensor) -> Tensor:
    """Return (width, solved, m) for as many of the first ascending `alphas` as reach the tolerance.

    `solve` applies the inverse for the first one. `squares` holds each target's sum of squares.
    """
    steps = alphas[0] - alphas[1:]
    power = solve(side)
    first, solutions = power[:, None], power[:, None].repeat(1, len(steps), 1)
    factors = torch.ones_like(steps)
    for _ in range(_MOST_TERMS):
        following = solve(power)
        growth = following.norm() / power.norm()
        if not -steps[0] * growth < _HOPELESS:
            return first
        # The growth moves into the factors, which keeps both within the range of the numbers.
        power, factors = following / growth, factors * steps * growth
        solutions.addcmul_(power[:, None], factors[:, None])
    # residual' (gram + alpha)^-1 residual bounds the fitted values' squared error.
    residuals = (factors * steps)[:, None].square() * power.square().sum(0)
    is_solved = (residuals <= TOLERANCE**2 * alphas[1:, None] * squares).all(1)
    return torch.cat([first, solutions[:, : int(is_solved.cumprod(0).sum())]], dim=1)
