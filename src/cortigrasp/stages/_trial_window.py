"""The window that a classifier looks at, and its slow part."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cortigrasp.stages._linear import last_rows
from cortigrasp.stages._stage import OutputClock, Stage, due_in_chunk


def cosine_basis(n_samples: int) -> Tensor:
    """Return the orthonormal type-II cosine transform. Row k has k half cycles in the window."""
    index = torch.arange(n_samples, dtype=torch.float64, device="cpu")
    basis = torch.cos(math.pi / n_samples * torch.outer(index, index + 0.5)) * math.sqrt(2 / n_samples)
    basis[0] /= math.sqrt(2)
    return basis


class SlidingWindow(Stage):
    """Give the last `n_samples` inputs as one row, oldest first, after every `hop` inputs.

    With a hop of 1 there is an output for every input, and the first ones take zeros for their past.
    Otherwise the first output comes when the window is full.

    Parameters
    ----------
    n_samples, hop : int
        The window's length and step, in input rows.
    columns : list of int
        The inputs to keep.
    """

    columns: Tensor

    def __init__(self, n_samples: int, hop: int, columns: Sequence[int]) -> None:
        self.first = n_samples - 1 if hop > 1 else 0
        super().__init__(
            (n_samples, len(columns)),
            n_samples - 1 - self.first,
            n_samples=n_samples,
            hop=hop,
            columns=list(columns),
        )
        self.n_samples = n_samples
        self.hop = hop
        self.register_buffer("columns", torch.tensor(list(columns), dtype=torch.long), persistent=False)

    def clock(self) -> OutputClock | None:
        return OutputClock(self.first, self.hop) if self.hop > 1 else None

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x.index_select(1, self.columns)])
        starts = due_in_chunk(x, seen, self.first, self.hop, 1) + 1
        windows = joined[starts.unsqueeze(1) + torch.arange(self.n_samples, device=x.device)]
        return windows.flatten(1), last_rows(joined, self.n_samples)


class WindowMap(Stage):
    """Take the same weighted sums over time of every channel of a window, such as its means in bins.

    Rows are (samples * channels) in and (sums * channels) out. `weights` (sums, samples) is set by whoever
    makes the stage.
    """

    weights: Tensor

    def __init__(self, n_samples: int, n_sums: int, n_channels: int) -> None:
        super().__init__(n_samples=n_samples, n_sums=n_sums, n_channels=n_channels)
        self.n_channels = n_channels
        self.keep("weights", torch.zeros(n_sums, n_samples), stored=True)

    @classmethod
    def of(cls, weights: Tensor, n_channels: int) -> "WindowMap":
        stage = cls(weights.shape[1], len(weights), n_channels)
        stage.weights = weights.contiguous()
        return stage

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows = x.unflatten(1, (self.weights.shape[1], self.n_channels))
        return torch.bmm(self.weights.expand(x.shape[0], -1, -1), windows).flatten(1), state
