"""Closed-form ridge regression: minimise |y - intercept - design @ w|^2 + alpha |w|^2."""

from collections.abc import Callable, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._threads import once, side_by_side
from cortigrasp.solvers._upload import upload
from cortigrasp.solvers.moments._panels import GramPanels
from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.ridge._panel_factor import PanelFactor

# Directions whose singular value is under 1e-6 of the columns' own size are rounding noise in the moments.
RANK_TOLERANCE = 1e-12
_DECADES = range(-8, 4)  # the automatic grid
_EXPENSIVE_ABOVE = 1200  # unknowns; past this a factorisation is worth avoiding
_ALONE_ABOVE = 2500  # unknowns; see RidgeSystem.stands_alone
_ONE_BY_ONE_ABOVE = 500  # unknowns; one such factor stays in the cache, and keeps one thread busy

Penalty = float | Sequence[float] | str


def regularised_cholesky(gram: Tensor, magnitude: Tensor, alphas: Tensor) -> Tensor:
    """Return (alphas, n, n) lower factors of gram + alpha; NaN for one that fails.

    An alpha is one number, or one a column. For a stack of matrices it is one a matrix, and the factors are
    (alphas, matrices, n, n).

    No penalty falls below the rounding of its column, so `alpha=0` works on dependent columns.
    """
    floor = _penalty_floor(magnitude, gram.shape[-1])
    # Column-major, so that LAPACK works in place.
    factors = gram.repeat(len(alphas), *[1] * gram.ndim).mT
    penalties = alphas.reshape(*factors.shape[:-2], -1)
    factors.diagonal(dim1=-2, dim2=-1).add_(torch.maximum(penalties, floor))
    failed = torch.empty(factors.shape[:-2], dtype=torch.int32, device=gram.device)
    torch.linalg.cholesky_ex(factors, out=(factors, failed))
    factors[..., 0, 0] = factors[..., 0, 0].masked_fill(failed != 0, torch.nan)
    return factors


def regularised_panels(gram: GramPanels, alpha: Tensor, size: int) -> PanelFactor:
    """As `regularised_cholesky`, for one penalty and a matrix of `size` columns that comes in panels."""

    def with_penalty(panel: Tensor, magnitude: Tensor) -> Tensor:
        panel = panel.clone()
        panel.diagonal().add_(torch.maximum(alpha, _penalty_floor(magnitude, size)))
        return panel

    return PanelFactor(starmap(with_penalty, gram))


def _penalty_floor(magnitude: Tensor, size: int) -> Tensor:
    return torch.where(magnitude > 0, magnitude * max(RANK_TOLERANCE, 1e-15 * size), 1.0)


def solve_factored(factors: Tensor, side: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which would copy the factors, and wait for a GPU to check them."""
    half = torch.linalg.solve_triangular(factors, side, upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)


def is_expensive(train: Split) -> bool:
    """On a GPU every check of a search's progress would stall the queue, and factorising is cheap."""
    return min(train.n_rows, train.width) > _EXPENSIVE_ABOVE and train.offset.device.type == "cpu"


def penalty_unit(train: Split) -> Tensor:
    """Return a design column's mean sum of squares, which the automatic grid is relative to."""
    return (train.column_variance().mean() * train.n_rows).clamp(min=1e-290)


class RidgeSystem:
    """A split's normal equations, in the primal or the dual form, whichever is smaller."""

    def __init__(self, train: Split) -> None:
        self.dual = train.n_rows < train.width
        self.train = train
        self.size = min(train.n_rows, train.width)
        self.in_panels = not self.dual and is_expensive(train)

    @property
    def factor_bytes(self) -> int:
        """The memory that the factor for one penalty takes."""
        n_lags = self.train.n_lags
        share = (n_lags + 1) / (2 * n_lags) if self.in_panels else 1
        return round(8 * self.size**2 * share)

    @property
    def stands_alone(self) -> bool:
        """Whether a fold is so wide that sharing the moments of other targets is not worth their memory."""
        train = self.train
        is_wide = self.in_panels and self.size > _ALONE_ABOVE
        return is_wide and 3 * train.n_rows * train.n_features < self.size**2

    @once
    def panels(self) -> GramPanels:
        return self.train.gram_panels()

    @once
    def equations(self) -> tuple[Tensor, Tensor]:
        """The Gram matrix, and the size of the numbers that made each of its diagonal entries."""
        if not self.dual:
            return self.train.gram()
        gram = self.train.row_gram()
        return gram, gram.diagonal().mean().expand(len(gram))

    def forget_equations(self) -> None:
        """Free the Gram matrix, once only its factors are needed."""
        vars(self).pop("panels" if self.in_panels else "equations", None)

    def right_side(self, train: Split) -> Tensor:
        """Return what is solved for, given the same rows with any targets."""
        if self.dual:
            return train.targets() - train.y_mean
        if self.stands_alone and train is not self.train:
            return train.correlate(train.targets())
        return train.cross()

    def solver(self, alphas: Tensor, unpenalised: bool = False) -> Callable[[Tensor], Tensor]:
        """Factorise; the result takes a right side of m columns to weights of (width, alphas, m)."""
        train, dual = self.train, self.dual
        if dual and unpenalised:
            # A floor on alpha would blow up whatever part of y the rows cannot reach.
            values, vectors = torch.linalg.eigh(self.equations[0])
            inverse = torch.where(values > RANK_TOLERANCE * values[-1], 1 / (values + alphas[:, None]), 0.0)

            def solve(side: Tensor) -> Tensor:
                return vectors @ (inverse[:, :, None] * (vectors.T @ side))
        elif self.in_panels:
            by_alpha = [regularised_panels(self.panels, alpha, self.size) for alpha in alphas]

            def solve(side: Tensor) -> Tensor:
                return torch.stack([factor.solve(side) for factor in by_alpha])
        else:
            factors = regularised_cholesky(*self.equations, alphas)

            def solve(side: Tensor) -> Tensor:
                return solve_factored(factors, side)

        def weights(side: Tensor) -> Tensor:
            solved = solve(side).transpose(0, 1)
            return train.correlate(solved.flatten(1)).unflatten(1, solved.shape[1:]) if dual else solved

        return weights

    def path(self, alphas: Tensor, unpenalised: bool = False) -> Tensor:
        """Return the weights for every penalty, in ascending order, (width, alphas, targets)."""
        side = self.right_side(self.train)

        def solve(some: Tensor) -> Tensor:
            return self.solver(some, unpenalised)(side)

        if side.is_cpu and self.size > _ONE_BY_ONE_ABOVE and not (self.dual or self.in_panels):
            _ = self.equations  # once, and not on each thread
            return torch.cat(list(side_by_side(solve, alphas.split(1), side.device)), dim=1)
        batch = 1 if self.in_panels else batch_size(self.factor_bytes, side.device)
        return torch.cat([solve(some) for some in alphas.split(batch)], dim=1)


class RidgeFit(NamedTuple):
    weights: Tensor  # (width, targets)
    alpha: Tensor  # (targets,)
    edge: Tensor  # (targets,): -1 or 1 where the lowest or highest of the grid was chosen, else 0


def fit_ridge(
    train: Split, alpha: Penalty, loss: Callable[[Tensor], Tensor], slack: Tensor | None = None
) -> RidgeFit:
    """Fit with one penalty, or choose each target's from a list or the automatic grid (`"auto"`).

    `loss` takes weights of (width, alphas, targets) to validation losses of (alphas, targets). With `slack`,
    (targets,), the strongest penalty is chosen whose loss is within that much of the least.
    """
    system = RidgeSystem(train)
    values = penalty_values(alpha)
    grid = upload(values, train.offset.device, train.offset.dtype)
    automatic = isinstance(alpha, str)
    if automatic:
        grid = grid * penalty_unit(train)

    def path(low: int, high: int) -> Tensor:
        solved = train.shared.path(train, values[low:high], automatic) if train.shared else []
        left = grid[low : high - len(solved)]
        parts = [system.path(left, unpenalised=values[0] == 0)] if len(left) else []
        return torch.cat([*parts, *(weights[:, None] for weights in solved)], dim=1)

    if automatic and is_expensive(train):
        first, weights, losses = _walk(path, loss)
    else:
        first, weights = 0, path(0, len(grid))
        losses = loss(weights) if len(grid) > 1 else torch.zeros_like(weights[0])
    best = best_penalties(losses, slack)
    chosen = first + best
    edge = (chosen == len(grid) - 1).long() - (chosen == 0).long()
    if values[0] == 0:
        edge = edge.clamp(min=0)
    return RidgeFit(weights.gather(1, best.expand(len(weights), 1, -1))[:, 0], grid[chosen], edge)


def penalty_values(alpha: Penalty) -> list[float]:
    """Return the penalties to try, ascending. Those of "auto" are multiples of `penalty_unit`."""
    return [10.0**decade for decade in _DECADES] if isinstance(alpha, str) else np.unique(alpha).tolist()


def best_penalties(losses: Tensor, slack: Tensor | None) -> Tensor:
    """Take losses of (alphas, targets) to the place of each target's penalty, as `fit_ridge` chooses it."""
    losses = losses.nan_to_num(torch.inf)
    if slack is None:
        return losses.argmin(0)
    places = torch.arange(len(losses), device=losses.device).unsqueeze(1)
    return (places * (losses <= losses.amin(0) + slack)).amax(0)


def refit_ridge(train: Split, alpha: Tensor) -> Tensor:
    """Return (width, targets) with each target's own penalty."""
    alphas, which = distinct(alpha)
    weights = RidgeSystem(train).path(
        alphas, unpenalised=train.n_rows < train.width and bool(alphas.min() == 0)
    )
    return weights.gather(1, which.expand(len(weights), 1, -1))[:, 0]


def distinct(alpha: Tensor) -> tuple[Tensor, Tensor]:
    """Return the penalties to factorise and each target's index in them. Finding twins would stall a GPU."""
    if alpha.device.type == "cpu":
        return alpha.unique(return_inverse=True)
    return alpha, torch.arange(len(alpha), device=alpha.device)


def penalty_groups(alpha: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return each penalty to factorise, as a tensor of one, with the indices of the targets that have it."""
    alphas, which = distinct(alpha)
    if alpha.device.type != "cpu":
        return list(zip(alphas.split(1), which.split(1), strict=True))
    return [(one, (which == index).nonzero()[:, 0]) for index, one in enumerate(alphas.split(1))]


def _walk(path: Callable[[int, int], Tensor], loss: Callable[[Tensor], Tensor]) -> tuple[int, Tensor, Tensor]:
    """Start with three penalties, and widen towards any target whose best lies at an end."""
    low, high = _DECADES.index(-1), _DECADES.index(1) + 1
    weights = path(low, high)
    losses = loss(weights)
    while True:
        best = losses.argmin(0)
        if low > 0 and (best == 0).any():
            low -= 1
            more = path(low, low + 1)
            weights, losses = torch.cat([more, weights], dim=1), torch.cat([loss(more), losses])
        elif high < len(_DECADES) and (best == len(losses) - 1).any():
            high += 1
            more = path(high - 1, high)
            weights, losses = torch.cat([weights, more], dim=1), torch.cat([losses, loss(more)])
        else:
            return low, weights, losses
