"""Short pieces of unbroken runs, as batches for gradient descent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._upload import upload

_TILE = 256


class Batch(NamedTuple):
    inputs: Tensor  # (crops, time, inputs)
    targets: Tensor  # (crops, time, targets)
    scored: Tensor  # (crops, time): false in a crop's warm-up, and past its run's end


class Crops:
    """Runs end to end, in float32. Each has `warm_up` inputs before its first target, as has each crop."""

    def __init__(self, inputs: Tensor, targets: Tensor, run_lengths: NDArray[np.int64], warm_up: int) -> None:
        self.inputs, self.targets, self.warm_up = inputs.float(), targets.float(), warm_up
        self.longest = int(run_lengths.max())
        ends = np.cumsum(run_lengths)
        run = np.repeat(np.arange(len(ends)), run_lengths)
        first = (ends - run_lengths)[run]
        tiles = np.flatnonzero((np.arange(len(run)) - first) % _TILE == 0)
        # For each target row: its run's first row and end, and how far on in `inputs` its warm-up starts.
        self._first, self._end, self._shift, self._tiles = (
            upload(values, inputs.device) for values in (first, ends[run], run * warm_up, tiles)
        )

    def __len__(self) -> int:
        return len(self.targets)

    def draw(self, count: int, length: int) -> Batch:
        """Return crops around random rows."""
        length = min(length, self.longest)
        middle = torch.randint(len(self), (count,), device=self.inputs.device)
        return self._cut(self._starts(middle, length), length)

    def rows_around(self, middle: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Return the rows of crops, (crops, time), and which lie in the run; past it, its last repeats."""
        length = min(length, self.longest)
        rows = self._starts(middle, length)[:, None] + torch.arange(length, device=middle.device)
        last = self._end[middle, None] - 1
        return torch.minimum(rows, last), rows <= last

    def tiles(self) -> Iterator[Batch]:
        """Yield crops that score every row once."""
        length = min(_TILE, self.longest)
        # A network's activations are taken to be a thousand numbers a sample.
        tile_bytes = 4 * (length + self.warm_up) * (self.inputs.shape[1] + 1000)
        for starts in self._tiles.split(batch_size(tile_bytes, self.inputs.device)):
            yield self._cut(starts, length)

    def _starts(self, middle: Tensor, length: int) -> Tensor:
        start = torch.minimum(middle - length // 2, self._end[middle] - length)
        return torch.maximum(start, self._first[middle])

    def _cut(self, start: Tensor, length: int) -> Batch:
        steps = torch.arange(-self.warm_up, length, device=start.device)
        rows, last = start[:, None] + steps, self._end[start, None] - 1
        inside = torch.minimum(rows, last)
        inputs = self.inputs[inside + self._shift[start, None] + self.warm_up]
        return Batch(inputs, self.targets[inside.clamp(min=0)], (steps >= 0) & (rows <= last))
