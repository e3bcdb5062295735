"""One-against-one support vector machines that share their kernel weights.

The optimum of SimpleMKL (Rakotomamonjy et al. 2008), by a batched primal-dual interior-point method.

Two-class machines p share kernel weights d on the simplex. With signed dual coefficients c, the problem is

    min over d, max over c of  sum_p (y_p . c_p - c_p' K_p(d) c_p / 2),    K_p(d) = sum_k d_k K_pk,
    where  0 <= y c <= bound  and  sum(c_p) = 0.

SimpleMKL solves every machine anew for each trial value of d. Here one Newton step moves c and d together,
for one Cholesky factor a machine, and about ten steps reach the optimum.

Inside this file, tensors are (problems, machines, penalties, ...), with 1 for what the machines share.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers.kernels import Machines, class_pairs, mix

_TO_BOUNDARY = 0.99
# Shares and sizes that took fewest steps over penalties from 0.01 to 10,000. They do not move the optimum.
_KERNEL_BARRIER = 0.1
_LARGEST_FIRST_DUAL = 5.0
_COLD_SHARE = 0.1


class MklSolution(NamedTuple):
    coefficients: Tensor  # (problems, machines, penalties, trials)
    intercepts: Tensor  # (problems, machines, penalties)
    weights: Tensor  # (problems, penalties, kernels)
    objective: Tensor  # (problems, penalties): the primal value, an upper bound on the optimum
    gap: Tensor  # (problems, penalties): (primal - dual) / primal
    steps: Tensor  # (problems, penalties)


class _Point(NamedTuple):
    """Positive variables in complementary pairs, or a change in them."""

    room: Tensor  # (2, ..., trials): from y c down to 0, and up to its bound
    force: Tensor  # the multipliers of those two limits
    weights: Tensor  # (..., kernels)
    slack: Tensor  # how far each kernel's c' K c / 2 lies below the largest

    def moved(self, change: "_Point", length: Tensor) -> "_Point":
        return _Point(*(torch.addcmul(old, length, new) for old, new in zip(self, change, strict=True)))


def solve_mkl(
    kernels: Tensor,
    signs: Tensor,
    bounds: Tensor,
    *,
    tol: float,
    max_iter: int,
    start: tuple[Tensor, Tensor] | None = None,
) -> MklSolution:
    """Solve each problem at each penalty until its relative duality gap is at most `tol`.

    kernels: (problems, machines, kernels, trials, trials).
    signs: (problems, machines, trials), +1 or -1, or 0 for padding. Every machine needs both signs.
    bounds: (problems, machines, penalties, trials), each trial's positive C.
    start: coefficients and weights of a like problem, shaped as in the solution.

    A problem that is done stands still, so its answer does not depend on the rest of the batch.
    """
    signs = signs.unsqueeze(2)
    real = signs.abs()
    bounds = torch.where(real > 0, bounds, 1)
    point = _first_point(signs, bounds, kernels.shape[2], start)
    steps = torch.zeros_like(point.weights[..., :1], dtype=torch.long)
    stuck = torch.zeros_like(steps, dtype=torch.bool)
    for iteration in range(max_iter + 1):
        coefficients = signs * point.room[0]
        outputs = (coefficients @ kernels.flatten(2, 3).mT).unflatten(-1, kernels.shape[2:4])
        energies = (outputs * coefficients.unsqueeze(-2)).sum(-1).sum(1, keepdim=True) / 2
        errors = signs - (outputs * point.weights.unsqueeze(-1)).sum(-2)
        intercepts = _best_intercepts(errors, signs, bounds)
        errors = errors - intercepts
        primal = _total(point.weights * energies) + _total(bounds * (signs * errors).clamp(min=0))
        dual = _total(real * point.room[0]) - energies.amax(-1, keepdim=True)
        gap = (primal - dual) / primal
        active = (gap > tol) & ~stuck
        if iteration == max_iter or not active.any():
            break
        if iteration == 0:
            point = _with_multipliers(point, real, primal - dual)
        change, length = _newton_step(point, kernels, signs, outputs, errors, energies)
        stuck |= ~(length > 0) | (_complementarity(point) < torch.finfo(primal.dtype).eps * primal)
        active &= ~stuck
        point = point.moved(_Point(*(torch.where(active, part, 0) for part in change)), length.nan_to_num())
        steps += active
    summary = (value[:, 0, :, 0] for value in (primal, gap.clamp(min=0), steps))
    return MklSolution(coefficients, intercepts[..., 0], point.weights[:, 0], *summary)


def _total(values: Tensor) -> Tensor:
    """Sum over machines and the last axis, and over both limits where there are two."""
    return (values.sum(0) if values.ndim == 5 else values).sum((1, 3), keepdim=True)


def _best_intercepts(errors: Tensor, signs: Tensor, bounds: Tensor) -> Tensor:
    """The intercept of least hinge loss: a weighted median. Of a range, the middle, as in libsvm."""
    corners, order = errors.sort(-1)
    costs = bounds * signs.abs()
    slopes = costs.gather(-1, order).cumsum(-1) - (costs * (signs > 0)).sum(-1, keepdim=True)
    flat = 16 * torch.finfo(costs.dtype).eps * costs.sum(-1, keepdim=True)
    ends = torch.stack([slopes < -flat, slopes <= flat], -1).sum(-2).clamp(max=errors.shape[-1] - 1)
    return corners.gather(-1, ends).mean(-1, keepdim=True)


def _first_point(
    signs: Tensor, bounds: Tensor, n_kernels: int, start: tuple[Tensor, Tensor] | None
) -> _Point:
    """A feasible point well inside the limits."""
    duals = _equal_sides((bounds / 2).clamp(max=_LARGEST_FIRST_DUAL), signs)
    weights = torch.ones_like(bounds[:, :1, :, :1]).expand(-1, -1, -1, n_kernels) / n_kernels
    if start is not None:
        warm = (signs * start[0]).clamp(min=0).minimum(bounds)
        duals = _equal_sides(torch.lerp(warm, duals, _COLD_SHARE), signs)
        weights = torch.lerp(start[1].unsqueeze(1), weights, _COLD_SHARE)
        weights = weights / _total(weights)
    room = torch.stack([duals, bounds - duals])
    return _Point(room, torch.zeros_like(room), weights, torch.zeros_like(weights))


def _equal_sides(duals: Tensor, signs: Tensor) -> Tensor:
    """Shrink the heavier class, so that the signed coefficients sum to zero."""
    positive, negative = ((duals * (signs == sign)).sum(-1, keepdim=True) for sign in (1, -1))
    return duals * torch.minimum(positive, negative) / torch.where(signs > 0, positive, negative)


def _shares(real: Tensor, n_kernels: int) -> tuple[Tensor, Tensor]:
    """The barrier's weight on each kernel, and the sum of its weights, with 1 on each limit of a trial."""
    limits = 2 * _total(real)
    return _KERNEL_BARRIER * limits / n_kernels, (1 + _KERNEL_BARRIER) * limits


def _with_multipliers(point: _Point, real: Tensor, gap: Tensor) -> _Point:
    """Spread the duality gap evenly over the complementary pairs."""
    share, count = _shares(real, point.weights.shape[-1])
    barrier = gap / count
    return point._replace(force=real * barrier / point.room, slack=share * barrier / point.weights)


def _newton_step(
    point: _Point, kernels: Tensor, signs: Tensor, outputs: Tensor, errors: Tensor, energies: Tensor
) -> tuple[_Point, Tensor]:
    """Mehrotra's predictor and corrector. The length is NaN where rounding has broken the step."""
    real = signs.abs()
    system = _NewtonSystem(point, kernels, signs, outputs, errors, energies)
    share, count = _shares(real, point.weights.shape[-1])
    affine = system.solve(torch.zeros_like(point.room), torch.zeros_like(point.weights))
    now = _complementarity(point)
    reachable = _complementarity(point.moved(affine, _longest_step(point, affine).clamp(max=1)))
    barrier = (reachable / now) ** 2 * now / count
    change = system.solve(
        real * barrier - affine.room * affine.force, share * barrier - affine.weights * affine.slack
    )
    length = (_TO_BOUNDARY * _longest_step(point, change)).clamp(max=1)
    return change, torch.where(system.failed, torch.nan, length)


def _complementarity(point: _Point) -> Tensor:
    return _total(point.room * point.force) + _total(point.weights * point.slack)


def _longest_step(point: _Point, change: _Point) -> Tensor:
    """The multiple of the change at which the first variable reaches zero."""
    tiny = torch.finfo(point.room.dtype).tiny
    rates = [-new / old.clamp(min=tiny) for old, new in zip(point, change, strict=True)]
    trials = torch.maximum(rates[0], rates[1]).amax(0).amax((1, 3), keepdim=True)
    return 1 / torch.maximum(trials, torch.maximum(rates[2], rates[3]).amax(-1, keepdim=True)).clamp(min=tiny)


class _NewtonSystem:
    """The linearised optimality conditions, factored machine by machine and then over the kernels."""

    def __init__(
        self, point: _Point, kernels: Tensor, signs: Tensor, outputs: Tensor, errors: Tensor, energies: Tensor
    ) -> None:
        self.point, self.signs, self.errors = point, signs, errors
        self.excess = energies - energies.amax(-1, keepdim=True)
        eps = torch.finfo(kernels.dtype).eps
        hessian = mix(kernels, point.weights)
        # Padding is held still by a huge stiffness; the floor lets duplicate trials be factored.
        stiffness = torch.where(signs != 0, (point.force / point.room).sum(0), eps**-2)
        hessian.diagonal(dim1=-2, dim2=-1).add_(stiffness + eps * kernels.shape[-1])
        self.factor, failed = hessian.mT, hessian.new_empty(hessian.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(self.factor, out=(self.factor, failed))
        sides = torch.cat([outputs, torch.ones_like(errors).unsqueeze(-2)], -2)
        whitened = torch.linalg.solve_triangular(self.factor, sides.mT, upper=False).mT
        self.normal = torch.nn.functional.normalize(whitened[..., -1:, :], dim=-1, eps=0)
        self.coupling = self._balanced(whitened[..., :-1, :])
        schur = (self.coupling @ self.coupling.mT).sum(1, keepdim=True)
        diagonal = schur.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + eps * kernels.shape[-1]).add_(point.slack / point.weights)
        self.schur_factor, schur_failed = torch.linalg.cholesky_ex(schur)
        self.failed = _total((failed + schur_failed).unsqueeze(-1)) > 0

    def _balanced(self, whitened: Tensor) -> Tensor:
        """Remove the part that would change the sum of a machine's coefficients."""
        return torch.addcmul(whitened, (whitened * self.normal).sum(-1, keepdim=True), self.normal, value=-1)

    def solve(self, trial_targets: Tensor, kernel_targets: Tensor) -> _Point:
        """The change that brings room * force and weights * slack to these targets."""
        point = self.point
        pushes = trial_targets / point.room
        side = (self.errors + self.signs * (pushes[0] - pushes[1])).unsqueeze(-1)
        whitened = self._balanced(torch.linalg.solve_triangular(self.factor, side, upper=False).mT)
        pull = (self.coupling * whitened).sum(-1).sum(1, keepdim=True)
        pull = pull + self.excess + kernel_targets / point.weights
        both = torch.stack([pull, torch.ones_like(pull)], -1)
        free, uniform = torch.cholesky_solve(both, self.schur_factor).unbind(-1)
        weights = free - uniform * _total(free) / _total(uniform)
        rest = whitened - (weights.unsqueeze(-1) * self.coupling).sum(-2, keepdim=True)
        duals = self.signs * torch.linalg.solve_triangular(self.factor.mT, rest.mT, upper=True).squeeze(-1)
        room = torch.stack([duals, -duals])
        force = pushes - point.force * (1 + room / point.room)
        slack = kernel_targets / point.weights - point.slack * (1 + weights / point.weights)
        return _Point(room, force, weights, slack)


def fit_svms(
    kernels: Tensor,
    labels: Tensor,
    costs: Tensor,
    n_classes: int,
    *,
    tol: float,
    max_iter: int,
    start: tuple[Tensor, Tensor] | None = None,
) -> Machines:
    """Fit all pairs of classes, for every problem of the batch at every penalty.

    kernels: (batch, kernels, trials, trials). labels: (batch, trials), where -1 leaves a trial out; every
    class must be there. costs: (batch, penalties, trials), each trial's C.
    start: coefficients and weights to warm-start from, shaped as in `Machines`.
    """
    n_batch, n_kernels, n_trials, _ = kernels.shape
    first, second = class_pairs(n_classes, labels.device).unsqueeze(-1)
    signs = (labels.unsqueeze(1) == first).to(kernels.dtype) - (labels.unsqueeze(1) == second).to(
        kernels.dtype
    )
    # Each pair's own trials come first. Trials of other classes pad it to the size of the largest pair.
    size = int((signs != 0).sum(-1).max())
    members = (signs == 0).argsort(dim=-1, stable=True)[..., :size]
    cells = (members.unsqueeze(-1) * n_trials + members.unsqueeze(-2)).flatten(-2).unsqueeze(2)
    every_pair = kernels.flatten(-2).unsqueeze(1).expand(-1, len(first), -1, -1)
    pair_kernels = every_pair.gather(-1, cells.expand(-1, -1, n_kernels, -1)).unflatten(-1, (size, size))
    places = members.unsqueeze(2).expand(-1, -1, costs.shape[1], -1)
    bounds = costs.unsqueeze(1).expand(-1, len(first), -1, -1).gather(-1, places)
    if start is not None:
        start = start[0].permute(0, 3, 1, 2).gather(-1, places), start[1]

    solution = solve_mkl(
        pair_kernels, signs.gather(-1, members), bounds, tol=tol, max_iter=max_iter, start=start
    )

    coefficients = kernels.new_zeros(n_batch, len(first), costs.shape[1], n_trials)
    coefficients = coefficients.scatter_(-1, places, solution.coefficients).permute(0, 2, 3, 1)
    return Machines(coefficients, solution.intercepts.mT, solution.weights, solution.objective, solution.gap)
