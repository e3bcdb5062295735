"""Trials laid end to end in name only, so that the data are never copied whole."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.solvers._upload import upload


class Stretches:
    """Tensors of (time, columns). A time is a row's place among all of theirs."""

    def __init__(self, parts: Tensor | Sequence[Tensor]) -> None:
        self.parts = [parts] if isinstance(parts, Tensor) else list(parts)
        lengths = np.array([part.shape[0] for part in self.parts])
        self.ends = np.cumsum(lengths)
        self._starts = self.ends - lengths
        self.n_columns, self.device = self.parts[0].shape[1], self.parts[0].device

    def __len__(self) -> int:
        return int(self.ends[-1])

    @cached_property
    def joined(self) -> Tensor:
        """All rows, for work that cannot do without that copy."""
        return self.parts[0] if len(self.parts) == 1 else torch.cat(self.parts)

    def take(self, times: Indices) -> Tensor:
        """Return a copy of these rows."""
        if len(self.parts) == 1:
            return self.parts[0].index_select(0, upload(times, self.device))
        owners = np.searchsorted(self.ends, times, "right")
        firsts = np.r_[0, np.flatnonzero((np.diff(times) != 1) | (np.diff(owners) != 0)) + 1]
        owners, lengths = owners[firsts], np.diff(np.r_[firsts, len(times)])
        runs = np.c_[owners, times[firsts] - self._starts[owners], lengths].tolist()
        return torch.cat([self.parts[owner][start : start + length] for owner, start, length in runs])

    def select(self, columns: Tensor) -> "Stretches":
        return Stretches([part.index_select(1, columns) for part in self.parts])

    def finite(self) -> Tensor:
        """Mark the rows with no NaN or infinity."""
        return torch.cat([part.sum(1) for part in self.parts]).isfinite()
