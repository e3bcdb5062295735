"""Long history in few numbers: moving averages over several time scales."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cortigrasp.stages._stage import Stage, exporting

_BLOCK = 32  # samples that one matrix product averages
_MOST_SPANS = 7
_FORGOTTEN = 40  # spans, after which a sample's weight is below rounding


def history_spans(longest: float) -> list[float]:
    """Return spans from 1 sample to `longest`, each about twice the last, or more where seven are too few."""
    if longest <= 1:
        return [1.0]
    count = min(max(round(math.log2(longest)), 1) + 1, _MOST_SPANS)
    return np.geomspace(1, longest, count).round(3).tolist()


class MovingAverages(Stage):
    """Give each input's exponential moving average for each span, ordered by span, then input.

    A sample that lies k steps back has the weight (1 - 1 / span)^k, and the weights of the samples so far
    sum to one. So a span of 1 is the input itself, and an offset causes no transient at the start.

    Parameters
    ----------
    spans : list of float
        In samples, each at least 1.
    n_channels : int
        The number of inputs.

    Examples
    --------
    >>> from cortigrasp.stages._stage import run_stages
    >>> run_stages([MovingAverages([1, 2], 1)], [torch.tensor([[3.0], [0.0]]).double()]).tolist()
    [[3.0, 3.0], [0.0, 1.0]]
    """

    impulse: Tensor
    fading: Tensor
    leaps: Tensor

    def __init__(self, spans: Sequence[float], n_channels: int) -> None:
        # The state holds the weighted sums. Its last column sums the weights themselves.
        super().__init__((len(spans), 1, n_channels + 1), spans=list(spans), n_channels=n_channels)
        self.block = _BLOCK
        decay = 1 - 1 / np.array(spans, dtype=float)[:, None, None]
        steps = np.arange(_BLOCK)
        delay = np.subtract.outer(steps, steps)
        doublings = np.arange(math.ceil(math.log2(_FORGOTTEN * max(spans))))
        leaps = decay ** (2.0 ** doublings[:, None, None, None])
        self.keep("impulse", np.tril(decay ** delay.clip(0)))
        self.keep("fading", decay ** (steps[:, None] + 1))
        self.keep("leaps", np.where(leaps < 1e-100, 0, leaps))  # subnormals are slow

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        counted = torch.cat([x, x.new_ones(x.shape[0], 1)], dim=1)
        if exporting() or x.shape[0] == 0:
            sums, state = self._by_doubling(counted, state)
        elif x.shape[0] == 1:  # the live step
            state = torch.addcmul(counted, self.fading[:, :1], state)
            sums = state
        else:
            sums, state = self._by_blocks(counted, state)
        averages = sums[:, :, :-1] / sums[:, :, -1:]
        return averages.transpose(0, 1).flatten(1), state

    def _by_blocks(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = []
        for block in x.split(self.block):
            n = block.shape[0]
            sums = torch.addcmul(self.impulse[:, :n, :n] @ block, self.fading[:, :n], state)
            state = sums[:, n - 1 :]
            parts.append(sums)
        return torch.cat(parts, dim=1), state.clone()

    def _by_doubling(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """An exported graph has no loop over time. The rows are zero, the state, and then the inputs."""
        n = x.shape[0]
        sums = torch.cat([torch.zeros_like(state), state, x.expand(state.shape[0], -1, -1)], dim=1)
        rows = torch.arange(n + 2, device=x.device)
        for k in range(self.leaps.shape[0]):
            earlier = sums.index_select(1, (rows - (1 << k)).clamp(min=0))
            sums = torch.addcmul(sums, self.leaps[k], earlier)
        return sums.narrow(1, 2, n), sums.index_select(1, rows.narrow(0, n + 1, 1))
