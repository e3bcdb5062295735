"""A split's rows inside the unbroken runs of features that lead up to them."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.solvers._upload import upload
from cortigrasp.solvers.moments._split import Split
from cortigrasp.stages import Stage
from cortigrasp.stages._iir import CHUNK
from cortigrasp.stages._stage import run_stages


@dataclass(frozen=True)
class FeatureRuns:
    """Unbroken runs of features, end to end in `x`. `rows` says where the split's own rows lie in it.

    A run begins some samples before its first row, where the recording has them. A stage with a long memory
    is then as warm at that row as it would be live. Those samples' targets are never read.
    """

    x: Tensor
    lengths: Indices
    rows: Indices

    @classmethod
    def of(cls, split: Split, lead_in: int) -> "FeatureRuns":
        block, times = split.blocks[0], split.times
        first = np.maximum(times - max(lead_in, split.n_lags - 1), _recording_starts(split))
        edges = np.zeros(len(block.x) + 1, int)
        np.add.at(edges, first, 1)
        np.add.at(edges, times + 1, -1)
        samples = np.flatnonzero(edges.cumsum() > 0)

        stretch = np.searchsorted(block.cuts, samples, "right")
        breaks = np.flatnonzero((np.diff(samples) > 1) | (np.diff(stretch) > 0)) + 1
        x = block.x.take(samples)
        if split.columns is not None:
            x = x.index_select(1, split.columns)
        if split.centre is not None:
            x = x - split.centre
        if split.gain is not None:
            x = x * split.gain
        return cls(x, np.diff(np.r_[0, breaks, len(samples)]), np.searchsorted(samples, times))

    def at_rows(self, values: Tensor) -> Tensor:
        """Take values of (samples, columns) to (rows, columns)."""
        return values.index_select(0, upload(self.rows, values.device))

    def spread(self, values: Tensor) -> Tensor:
        """Take values of (rows, columns) to (samples, columns), with zeros between the rows."""
        rows = upload(self.rows, values.device)
        return values.new_zeros(len(self.x), values.shape[1]).index_copy_(0, rows, values)

    @torch.no_grad()
    def through(self, stage: Stage) -> "FeatureRuns":
        """Return the stage's outputs in place of the features; each run starts from its initial state."""
        outputs = [run_stages([stage], run.split(CHUNK)) for run in self.x.split(self.lengths.tolist())]
        return replace(self, x=outputs[0] if len(outputs) == 1 else torch.cat(outputs))

    def outputs(self, stage: Stage) -> Tensor:
        """Return the stage's outputs at the rows."""
        return self.at_rows(self.through(stage).x)


def _recording_starts(split: Split) -> Indices:
    """Return, for each row, the first sample after the last cut or NaN before it."""
    block = split.blocks[0]
    after_gaps = np.flatnonzero(~block.x.finite().cpu().numpy()) + 1
    starts = np.union1d(np.r_[0, block.cuts], after_gaps).astype(np.int64)
    return starts[np.searchsorted(starts, split.times, "right") - 1]


def samples_before(split: Split) -> Indices:
    """Return how many unbroken samples the recording has before each row."""
    return split.times - _recording_starts(split)
