"""The first and the last step of a fitted blend."""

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
