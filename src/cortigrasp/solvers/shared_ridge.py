"""Ridge for all folds at once, by conjugate gradients that one factorisation preconditions.

Folds share most of their rows, so the whole data's Gram matrix is nearly each one's. Its factor, in float32,
only steers the search. What is solved is each fold's own system, in float64, to a proven tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from cortigrasp.solvers.moments import LaggedDesign
from cortigrasp.solvers.ridge import PanelFactor, is_expensive, penalty_unit
from cortigrasp.solvers.split import Split

_TOLERANCE = 1e-11  # on the fitted values' error, as a share of the targets' SD
_LEAST_STEPS = 100  # that a factorisation must be worth, for a search to be tried
_LEAST_OVERLAP = 0.7  # of the rows, in each fold's training data
_WIDEST_GROUP = 15  # the ratio of penalties that one factor serves
_LEAST_SHIFT = 1e-5  # of the diagonal; under it a float32 factor would be rounding


def worth_sharing(whole: Split, trains: Sequence[Split]) -> bool:
    return all(
        is_expensive(train)
        and train.n_rows >= max(train.width, _LEAST_OVERLAP * whole.n_rows)
        and _patience(whole, train) >= _LEAST_STEPS
        for train in trains
    )


def _patience(whole: Split, train: Split) -> int:
    """Return the steps that cost about as much as factorising each fold."""
    step = 1.5 * train.width**2 + 9 * whole.n_rows * train.n_features
    return int(train.width**3 / 3 / (step * train.n_targets))


class SharedRidge:
    """The first fold that asks for some penalties has them solved for all.

    Folds may differ in their features and scaling. The work is on the features that any of them has, scaled
    alike; a fold's own scaling goes into its penalty.
    """

    def __init__(self, whole: Split, trains: Sequence[Split]) -> None:
        self._whole, self._trains = whole, trains
        self._solved: dict[tuple[float, bool], tuple[Tensor, list[bool]]] = {}

    def path(self, train: Split, values: Sequence[float], relative: bool) -> list[Tensor]:
        """Return (width, targets) for the last of the ascending penalties: as many as were solved.

        `relative` penalties are multiples of each fold's `penalty_unit`.
        """
        index = next((i for i, member in enumerate(self._trains) if member.is_same(train)), None)
        if index is None:
            return []
        values = [value for value in values if value > 0]
        wanted = [value for value in values if (value, relative) not in self._solved]
        if wanted:
            self._solve(wanted, relative)
        places, ratios = self._places[index], self._ratios[:, index]
        found = []
        for value in reversed(values):
            solutions, converged = self._solved[value, relative]
            if not converged[index]:
                break
            found.append((solutions[:, :, index] * ratios[:, None])[:, places].flatten(0, 1))
        return found[::-1]

    @cached_property
    def _common(self) -> Split:
        columns = torch.cat([train.chosen for train in self._trains]).unique()
        common = replace(self._whole, columns=columns, centre=None, gain=None)
        variance = common.column_variance().mean(0)
        return replace(common, gain=torch.where(variance > 0, variance.rsqrt(), 1.0))

    @cached_property
    def _places(self) -> list[Tensor]:
        return [torch.searchsorted(self._common.chosen, train.chosen) for train in self._trains]

    @cached_property
    def _ratios(self) -> Tensor:
        """(features, folds): a fold's weight over the common one, and 0 where it lacks the feature."""
        assert self._common.gain is not None
        gains = self._common.gain.new_zeros(self._common.n_features, len(self._trains))
        for index, train in enumerate(self._trains):
            gains[self._places[index], index] = 1.0 if train.gain is None else train.gain
        return torch.where(gains > 0, self._common.gain[:, None] / gains, 0.0)

    def _solve(self, values: Sequence[float], relative: bool) -> None:
        """Tensors here are (lags, features, folds, penalties, targets), or broadcast to that."""
        common, trains, ratios = self._common, self._trains, self._ratios
        sides = ratios.new_zeros(common.n_lags, *ratios.shape, 1, trains[0].n_targets)
        for index, train in enumerate(trains):
            sides[:, self._places[index], index, 0] = train.cross().unflatten(0, (common.n_lags, -1))
        sides *= ratios[:, :, None, None]
        units = torch.stack([penalty_unit(train) for train in trains]) if relative else 1
        by_feature = ratios**2 * units
        typical = by_feature.sum(1) / (ratios > 0).sum(1).clamp(min=1)
        allowed = _TOLERANCE**2 * torch.stack([train.y_squares() for train in trains])[:, None]
        product = _fold_products(common, trains)
        gram = [panel.float() for panel, _ in common.gram_panels()]
        patience = min(_patience(common, train) for train in trains)
        # From the highest down: a lower penalty is harder, and is not tried after one that failed.
        hopeless = False
        for group in _groups(values):
            shift = (group[0] * group[-1]) ** 0.5 * typical
            precondition = None if hopeless else _preconditioner(gram, shift)
            solutions = sides.new_zeros(*sides.shape[:3], len(group), sides.shape[4])
            converged = torch.zeros(solutions.shape[2:], dtype=torch.bool)
            if precondition:
                penalties = (by_feature[:, :, None] * ratios.new_tensor(group))[..., None]
                converged = _descend(solutions, product, precondition, sides, penalties, allowed, patience)
            del precondition  # or two factors would be held at once
            hopeless = not converged[:, 0].any()
            for place, value in enumerate(group):
                self._solved[value, relative] = solutions[:, :, :, place], converged[:, place].all(1).tolist()


def _groups(values: Sequence[float]) -> list[list[float]]:
    groups: list[list[float]] = []
    for value in values:
        if groups and value <= _WIDEST_GROUP * groups[-1][0]:
            groups[-1].append(value)
        else:
            groups.append([value])
    return groups[::-1]


def _fold_products(common: Split, trains: Sequence[Split]) -> Callable[[Tensor], Tensor]:
    """Return what multiplies by each fold's centred Gram matrix. A held-out row is weighted by zero."""
    x, starts = common.samples()
    design = LaggedDesign(x, common.n_lags)
    is_row = x.new_zeros(len(x) - common.n_lags + 1, len(trains), 1)
    for block, rows in zip(common.blocks, starts.split([b.n_rows for b in common.blocks]), strict=True):
        is_row[rows] = x.new_tensor([[block in train.blocks] for train in trains])
    shares = is_row / is_row.sum(0)

    def product(vectors: Tensor) -> Tensor:
        fitted = design.convolve(vectors.flatten(2)).unflatten(1, (len(trains), -1))
        centred = (fitted - (fitted * shares).sum(0)).mul_(is_row)
        return design.correlate(centred.flatten(1)).view_as(vectors)

    return product


def _preconditioner(gram: list[Tensor], shift: Tensor) -> Callable[[Tensor], Tensor] | None:
    """`gram` is in panels, and `shift` is added to each lag's diagonal."""
    size = torch.cat([panel.diagonal() for panel in gram]).mean()
    panels = [panel.clone() for panel in gram]
    for panel in panels:
        panel.diagonal().add_(shift.clamp(_LEAST_SHIFT * size, 1e12 * size))
    factor = PanelFactor(panels)

    def precondition(residual: Tensor) -> Tensor:
        columns = residual.flatten(2).flatten(0, 1)
        scale = columns.abs().amax(0).clamp(min=1e-300)  # float32 has a short range
        return (factor.solve((columns / scale).float()) * scale).reshape(residual.shape)

    return None if factor.failed else precondition


def _descend(
    solutions: Tensor,
    product: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    sides: Tensor,
    penalties: Tensor,
    allowed: Tensor,
    patience: int,
) -> Tensor:
    """Fill in the solutions, and mark those that converged. A feature with no penalty is not a fold's."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((0, 1))

    inside = (penalties > 0).to(sides.dtype)
    # residual' penalty^-1 residual bounds the fitted values' squared error.
    inverse = _quotient(inside, penalties)
    residual = sides.expand_as(solutions).clone()
    direction, image = torch.zeros_like(solutions), torch.zeros_like(solutions)
    curvature = dot(direction, image)
    for _ in range(patience):
        done = dot(residual, residual * inverse) <= allowed
        if done.all():
            break
        steer = precondition(residual).mul_(inside)
        # Conjugate by construction, since rounding makes the preconditioner slightly other at each step.
        direction = steer.addcmul_(direction, _quotient(dot(steer, image), curvature), value=-1)
        image = product(direction).mul_(inside).addcmul_(direction, penalties)
        curvature = dot(direction, image)
        size = _quotient(dot(direction, residual), curvature).masked_fill_(done, 0)
        solutions.addcmul_(direction, size)
        residual.addcmul_(image, size, value=-1)
    return dot(residual, residual * inverse) <= allowed


def _quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """A target that is solved exactly leaves 0 / 0, and must stay put."""
    return torch.where(bottom > 0, top / bottom, 0.0)
