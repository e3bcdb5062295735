"""The first and the last step of a fitted blend."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cortigrasp.stages import Stage


class Clip(Stage):
    """Limit standardised features, so that neither an artefact nor a rare unit's spike can dominate."""

    def __init__(self, limit: float) -> None:
        super().__init__(limit=limit)
        self.limit = float(limit)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x.clamp(-self.limit, self.limit), state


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
