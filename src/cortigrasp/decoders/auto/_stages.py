"""The steps of a fitted blend that have no memory: its limiter, its trees and its weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cortigrasp.stages import Sequential, Stage, Standardise

_LIMIT = 4.0  # standard deviations
_ROUNDS = 3


class Clip(Stage):
    """Limit standardised features, so that neither an artefact nor a rare unit's spike can dominate."""

    def __init__(self, limit: float) -> None:
        super().__init__(limit=limit)
        self.limit = float(limit)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x.clamp(-self.limit, self.limit), state


def fit_limiter(x: Tensor) -> Sequential:
    """Return a stage that clips standardised features, after undoing what outliers did to their scale.

    One large artefact inflates a standard deviation, and leaves all other samples too small to learn from.
    """
    spread = x.std(0, correction=0)
    centre, gain = torch.zeros_like(spread), torch.ones_like(spread)
    for _ in range(_ROUNDS):
        clipped = ((x - centre) * gain).clamp_(-_LIMIT, _LIMIT)
        centre = centre + clipped.mean(0) / gain
        gain = gain * torch.where(spread > 0, spread / clipped.std(0, correction=0), 1.0)
    columns = torch.arange(len(gain), device=x.device)
    return Sequential([Standardise.of(columns, centre, gain), Clip(_LIMIT).to(x.device)])


class TreeSums(Stage):
    """Give each target the sum of `n_trees` full binary trees.

    A tree's cuts are listed level by level. Cut k leads on to 2k + 2 where the input in its column is above
    its threshold, and else to 2k + 1. The count runs on from the last cut into the leaves.
    """

    columns: Tensor
    thresholds: Tensor
    leaves: Tensor
    tree_numbers: Tensor

    def __init__(self, n_targets: int, n_trees: int, depth: int) -> None:
        super().__init__(n_targets=n_targets, n_trees=n_trees, depth=depth)
        self.depth = depth
        self.n_cuts = 2**depth - 1
        self.register_buffer("columns", torch.zeros(n_targets, n_trees, self.n_cuts, dtype=torch.int64))
        self.keep("thresholds", torch.zeros(n_targets, n_trees, self.n_cuts), stored=True)
        self.keep("leaves", torch.zeros(n_targets, n_trees, self.n_cuts + 1), stored=True)
        self.register_buffer("tree_numbers", torch.arange(n_targets * n_trees), persistent=False)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        columns, thresholds = self.columns.flatten(), self.thresholds.flatten()
        roots = self.tree_numbers * self.n_cuts
        nodes = roots.new_zeros(x.shape[0], roots.shape[0])
        for _ in range(self.depth):
            cuts = roots + nodes
            above = x.gather(1, columns[cuts]) > thresholds[cuts]
            nodes = 2 * nodes + 1 + above.long()
        values = self.leaves.flatten()[nodes + (roots + self.tree_numbers - self.n_cuts)]
        return values.unflatten(1, self.leaves.shape[:2]).sum(2), state


class Blend(Stage):
    """Average the members' standardised outputs with each target's `weights`, and undo the standardising.

    The input is ordered by member, then target. `inner_fvaf` keeps each member's score on the held-out
    training rows.
    """

    weights: Tensor
    inner_fvaf: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(self, members: Sequence[str], n_targets: int) -> None:
        super().__init__(members=list(members), n_targets=n_targets)
        self.members = list(members)
        self.keep("weights", torch.zeros(len(members), n_targets), stored=True)
        self.keep("inner_fvaf", torch.zeros(len(members), n_targets), stored=True)
        self.keep("mean", torch.zeros(n_targets), stored=True)
        self.keep("scale", torch.ones(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        blended = (x.unflatten(1, self.weights.shape) * self.weights).sum(1)
        return torch.addcmul(self.mean, blended, self.scale), state
