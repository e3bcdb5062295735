"""Ridge for all penalties below one that is factorised, by a power series in their difference.

With A = gram + alpha, the solution for alpha - d is the sum of d^k A^-(k+1) side. That converges quickly
where alpha is small beside the Gram matrix's eigenvalues, as the automatic grid's lower half often is.
"""

from collections.abc import Callable

from torch import Tensor

from cortigrasp.solvers.ridge._krylov import TOLERANCE

_MOST_TERMS = 20  # which cost about as much as one factorisation
_HOPELESS = 0.25  # the ratio of one term to the one before


def solves_below(solve: Callable[[Tensor], Tensor], side: Tensor, alphas: Tensor, squares: Tensor) -> Tensor:
    """Return (width, alphas, m), or (width, 1, m) for the last of the ascending `alphas` if the series fails.

    `solve` applies the inverse for that last one. `squares` holds each target's sum of squares.
    """
    highest = alphas[-1]
    ratios = (1 - alphas / highest)[:, None]
    term = solve(side)
    own, solutions = term[:, None], term[:, None].repeat(1, len(alphas), 1)
    for power in range(1, _MOST_TERMS + 1):
        last, term = term, solve(term) * highest
        if not term.norm() < _HOPELESS * last.norm():
            break
        solutions.addcmul_(term[:, None], ratios**power)
        # residual' (gram + alpha)^-1 residual bounds the fitted values' squared error.
        if ((highest * term).square().sum(0) <= TOLERANCE**2 * alphas[0] * squares).all():
            return solutions
    return own
