"""Closed-form ridge regression: minimise |y - intercept - design @ w|^2 + alpha |w|^2.

Banded ridge has one alpha for each group of columns. Nested fits use the first columns alone.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.solvers.devices import batch_size, once, side_by_side, upload
from cortigrasp.solvers.split import GramPanels, Split

# Directions whose singular value is under 1e-6 of the columns' own size are rounding noise in the moments.
RANK_TOLERANCE = 1e-12
_DECADES = range(-8, 4)  # the automatic grid
_EXPENSIVE_ABOVE = 1200  # unknowns; past this a factorisation is worth avoiding
_ALONE_ABOVE = 2500  # unknowns; see RidgeSystem.stands_alone
_ONE_BY_ONE_ABOVE = 500  # unknowns; one such factor stays in the cache, and keeps one thread busy
Penalty = float | Sequence[float] | str
_CPU_PANEL = 96  # columns; narrow panels waste least arithmetic
_GPU_PANEL = 1024  # and wide ones fewest launches
_MOST_RATIO = 1e6


class PanelFactor:
    """Factorises a symmetric matrix, whose lower block triangle is given as panels that it may overwrite.

    If the matrix is not positive definite, `failed` is true and every solution is NaN.
    """

    def __init__(self, panels: Iterable[Tensor]) -> None:
        self._panels: list[Tensor] = []
        self.failed = False
        for panel in panels:
            n_rows, width = panel.shape
            for earlier in self._panels:
                rows = earlier[-n_rows:]
                panel.addmm_(rows, rows[:width].T, alpha=-1)
            corner, failed = torch.linalg.cholesky_ex(panel[:width])
            if failed:
                self.failed = True
                return
            panel[:width] = corner
            below = panel[width:]
            torch.linalg.solve_triangular(corner.T, below, upper=True, left=False, out=below)
            self._panels.append(panel)

    def solve(self, side: Tensor) -> Tensor:
        """Return the matrix's inverse times `side`, (unknowns, m)."""
        if self.failed:
            return torch.full_like(side, torch.nan)
        solved = side.T.clone(memory_format=torch.contiguous_format).T
        steps = []
        for panel in self._panels:
            n_rows, width = panel.shape
            rows = solved[-n_rows:]
            steps.append((panel[:width], panel[width:], rows[:width], rows[width:]))
        for corner, below, own, later in steps:
            torch.linalg.solve_triangular(corner, own, upper=False, out=own)
            later.addmm_(below, own, alpha=-1)
        for corner, below, own, later in reversed(steps):
            own.addmm_(below.T, later, alpha=-1)
            torch.linalg.solve_triangular(corner.T, own, upper=True, out=own)
        return solved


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


def factor_derivative(factor: Tensor, gram: Tensor) -> Tensor:
    """Return the lower triangular M with gram = M factor' + factor M', in the place of the symmetric `gram`.

    factor^-1 M is then the lower triangle of factor^-1 gram factor^-T, with half its diagonal, for a third
    of the arithmetic that whitening the matrix from both sides would take.
    """
    size = len(gram)
    width = _panel_width(gram)
    result = gram
    for start in range(0, size, width):
        stop = min(start + width, size)
        panel = result[start:, start:stop]
        if start:
            panel.addmm_(result[start:, :start], factor[start:stop, :start].mT, alpha=-1)
            panel.addmm_(factor[start:, :start], result[start:stop, :start].mT, alpha=-1)
            result[:start, start:stop] = 0
        corner = factor[start:stop, start:stop]
        top, below = panel[: stop - start], panel[stop - start :]
        half = _divide(_divide(top, corner).mT, corner).tril_()
        half.diagonal().mul_(0.5)
        top.copy_(corner @ half)
        if stop < size:
            below.addmm_(factor[stop:, start:stop], top.mT, alpha=-1)
            below.copy_(_divide(below, corner))
    return result


def lower_product(lower: Tensor, values: Tensor) -> Tensor:
    """Return lower @ values for a lower triangular matrix, without most of the products with its zeros."""
    width = _panel_width(lower)
    stops = range(width, len(lower) + width, width)
    return torch.cat([values[:stop].mT @ lower[stop - width : stop, :stop].mT for stop in stops], dim=1).mT


def _panel_width(matrix: Tensor) -> int:
    return _CPU_PANEL if matrix.device.type == "cpu" else _GPU_PANEL


def _divide(values: Tensor, factor: Tensor) -> Tensor:
    """Return values @ factor^-T."""
    return torch.linalg.solve_triangular(factor.mT, values, upper=True, left=False)


def banded_path(train: Split, group_of: Tensor, penalties: Tensor) -> Tensor:
    """Return weights of (width, candidates, targets) for `penalties` of (candidates, groups).

    `group_of` gives the group of each of the split's features.
    """
    (gram, magnitude), side = train.gram(), train.cross()
    weights = []
    for some in penalties.split(batch_size(gram.nbytes, gram.device)):
        factors = regularised_cholesky(gram, magnitude, some[:, group_of.repeat(train.n_lags)])
        weights.append(solve_factored(factors, side))
    return torch.cat(weights).transpose(0, 1)


def random_ratios(n_candidates: int, n_groups: int, seed: int) -> Array:
    """Return (candidates, groups) of penalties, relative to plain ridge's.

    Groups draw their shares of the prior variance from the simplex, in turn nearly evenly and with a few
    taking all. The total is within a decade of plain ridge's.
    """
    rng = np.random.default_rng(seed)
    concentrations = np.resize([1.0, 0.2], n_candidates)
    shares = np.array([rng.dirichlet(np.full(n_groups, each)) for each in concentrations])
    level = 10 ** rng.uniform(-1, 1, (n_candidates, 1))
    return level / np.maximum(shares * n_groups, 1 / _MOST_RATIO)
