"""Ridge for many penalties at once by conjugate gradients, with no Gram matrix.

Adding a penalty leaves the Krylov space as it is, so one product with the design and one with its transpose
serve every penalty in each step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cortigrasp.solvers.moments._split import Split

TOLERANCE = 1e-11  # on the fitted values' error, as a share of the targets' SD
LEAST_STEPS = 100  # that a factorisation must be worth, for a search to be tried
_CHECK_EVERY = 8


def gram_product(train: Split) -> Callable[[Tensor], Tensor]:
    """Return what multiplies (m, width) by the centred Gram matrix, reading the features twice."""
    x, starts = train.samples()
    n_lags = train.n_lags
    is_row = x.new_zeros(len(x) - n_lags + 1).index_fill_(0, starts, 1.0)
    by_feature = x.T.contiguous()

    def product(vectors: Tensor) -> Tensor:
        taps = vectors.reshape(-1, x.shape[1])
        # Thin matrix products run twice as fast with rows in fours, and with the long side contiguous.
        by_lag = torch.cat([taps, taps.new_zeros(-len(taps) % 4, x.shape[1])]) @ x.T
        shifted = by_lag.as_strided((len(vectors), n_lags, len(is_row)), (n_lags * len(x), len(x) + 1, 1))
        fitted = shifted.sum(1) * is_row
        centred = fitted - fitted.sum(1, keepdim=True) / train.n_rows * is_row
        by_lag.zero_()
        shifted.copy_(centred[:, None])
        return (by_lag @ by_feature.T)[: len(taps)].view_as(vectors)

    return product


def shifted_solves(
    product: Callable[[Tensor], Tensor], side: Tensor, alphas: Tensor, squares: Tensor, patience: int
) -> tuple[Tensor, int]:
    """Solve (gram + alpha) w = side for ascending positive alphas; `side` is (m, width).

    Returns (alphas, m, width), and how many of the first alphas are unsolved. `squares` holds each
    target's sum of squares. The search ends when no further alpha is solved in `patience` steps for each
    one left, up to 3.
    """
    # The recurrences run on the lowest penalty; each other's residual is `zeta` times that one's.
    shifts = (alphas - alphas[0])[:, None]
    solutions = side.new_zeros(len(alphas), *side.shape)
    residual, directions = side.clone(), side.repeat(len(alphas), 1, 1)
    norm = residual.square().sum(1)
    zeta, ratio = side.new_ones(2, len(alphas), len(side))
    memory = torch.zeros_like(norm)
    # residual' (gram + alpha)^-1 residual bounds the fitted values' squared error.
    allowed = TOLERANCE**2 * alphas[:, None] * squares
    unsolved, waited, last_size = len(alphas), 0, torch.ones_like(norm)
    while unsolved and waited < patience * min(unsolved, 3):
        for _ in range(_CHECK_EVERY):
            image = product(directions[0]).add_(directions[0], alpha=float(alphas[0]))
            size = quotient(norm, torch.linalg.vecdot(directions[0], image))
            ratio = 1 / (1 + size * shifts + quotient(size * memory, last_size) * (1 - ratio))
            solutions[:unsolved].addcmul_(directions[:unsolved], (size * ratio)[:unsolved, :, None])
            residual.addcmul_(image, size[:, None], value=-1)
            new_norm = torch.linalg.vecdot(residual, residual)
            memory, norm, last_size, zeta = quotient(new_norm, norm), new_norm, size, zeta * ratio
            directions[:unsolved].mul_((memory * ratio**2)[:unsolved, :, None]).addcmul_(
                zeta[:unsolved, :, None], residual
            )
        left = int((~(zeta**2 * norm <= allowed).all(1)).flip(0).cummax(0).values.sum())
        waited = 0 if left < unsolved else waited + _CHECK_EVERY
        unsolved = min(left, unsolved)
    return solutions, unsolved


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """A target that is solved exactly leaves 0 / 0, and must stay put."""
    return torch.where(bottom > 0, top / bottom, 0.0)
