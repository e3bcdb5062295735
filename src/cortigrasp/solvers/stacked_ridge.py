"""Many narrow ridge problems on the same rows and targets, solved in one batch.

Each has its own features, such as one electrode's. Alone, each would spend its time in calling operations.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers.devices import once
from cortigrasp.solvers.moments import BlockTargets, total
from cortigrasp.solvers.ridge import regularised_cholesky, solve_factored
from cortigrasp.solvers.split import Split


class _Block(NamedTuple):
    design: Tensor  # (problems, width, rows), of the features as the block stores them
    gram: Tensor  # (problems, width, width), uncentred


@dataclass(frozen=True)
class Stacked:
    """A split whose features are those of `count` problems, one after another, with as many in each.

    To a decoder it looks like one problem's split with the targets of all: weights are (width, m), and their
    columns cycle over the problems and, within each, over the targets.
    """

    split: Split
    count: int
    blocks: dict[BlockTargets, _Block] = field(default_factory=dict)  # shared by the views of the same data

    def of(self, split: Split) -> Stacked:
        """Return other rows, or another scaling, of the same data."""
        return replace(self, split=split)

    def sampled(self) -> Stacked:
        return self.of(self.split.sampled())

    @property
    def n_rows(self) -> int:
        return self.split.n_rows

    @property
    def drift_allowance(self) -> float:
        return self.split.drift_allowance

    @property
    def x_mean(self) -> Tensor:
        return self.split.x_mean

    @property
    def y_mean(self) -> Tensor:
        return self.split.y_mean.repeat(self.count)

    def y_squares(self) -> Tensor:
        return self.split.y_squares().repeat(self.count)

    def targets(self) -> Tensor:
        return self.split.targets().T.repeat(self.count, 1).T

    def penalty_units(self) -> Tensor:
        """Return each problem's `penalty_unit`."""
        return (self._by_problem(self.split.column_variance()).mean(1) * self.n_rows).clamp(min=1e-290)

    def path(self, alphas: Tensor) -> Tensor:
        """Take (penalties, problems) to weights of (width, penalties, problems * targets)."""
        gain, mean = self._gain, self._by_problem(self.split.stored_mean)
        gram = total(self._block(part).gram for part in self.split.parts)
        gram = gram * gain[:, None] * gain[:, :, None]
        magnitude = gram.diagonal(dim1=1, dim2=2).clone()
        gram.baddbmm_(mean[:, :, None], mean[:, None], alpha=-self.n_rows)
        cross = self._by_problem(self.split.cross().unflatten(0, (self.split.n_lags, -1)))
        weights = solve_factored(regularised_cholesky(gram, magnitude, alphas), cross)
        return weights.permute(2, 0, 1, 3).flatten(2)

    def convolve(self, weights: Tensor, about: Tensor) -> Tensor:
        """As `Split.convolve`."""
        by_column = weights.unflatten(1, (-1, self.count, self.split.n_targets))
        taps = by_column.permute(2, 1, 3, 0).flatten(1, 2)
        shift = taps @ self._by_problem(self.split.origin - about).unsqueeze(2)
        taps = taps * self._gain[:, None]
        outputs = weights.new_empty(*by_column.shape[1:], self.n_rows)
        places = outputs.transpose(0, 1).split([block.n_rows for block in self.split.blocks], dim=3)
        for part, place in zip(self.split.parts, places, strict=True):
            products = taps.bmm(self._block(part).design).add_(shift)
            place.copy_(products.view(place.shape))
        return outputs.flatten(0, 2).T

    @once
    def _gain(self) -> Tensor:
        split = self.split
        gain = torch.ones_like(split.offset) if split.gain is None else split.gain
        return self._by_problem(gain.expand(split.n_lags, -1))

    def _by_problem(self, values: Tensor) -> Tensor:
        """Take (lags, all features, ...) to (problems, width, ...)."""
        return values.unflatten(1, (self.count, -1)).transpose(0, 1).flatten(1, 2)

    def _block(self, part: BlockTargets) -> _Block:
        if part not in self.blocks:
            piece = part.block.whole()
            design = self._by_problem(torch.stack([piece.lag(lag).T for lag in range(piece.n_lags)]))
            self.blocks[part] = _Block(design, design @ design.mT)
        return self.blocks[part]
