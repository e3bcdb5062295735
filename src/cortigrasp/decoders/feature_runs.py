"""A split's features as unbroken runs, for stages whose memory is longer than the split's lags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Stage
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.filters import CHUNK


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
        samples, lengths = _covered(
            first, times, np.searchsorted(block.cuts, np.arange(len(block.x)), "right")
        )
        x = block.x.take(samples)
        if split.columns is not None:
            x = x.index_select(1, split.columns)
        if split.centre is not None:
            x = x - split.centre
        if split.gain is not None:
            x = x * split.gain
        return cls(x, lengths, np.searchsorted(samples, times))

    def around(self, chosen: Indices, lead_in: int) -> "FeatureRuns":
        """Return some of the rows, by their place in `rows`, with no more samples than lead up to them."""
        rows, run = self.rows[chosen], np.repeat(np.arange(len(self.lengths)), self.lengths)
        first = np.maximum(rows - lead_in, (np.cumsum(self.lengths) - self.lengths)[run[rows]])
        samples, lengths = _covered(first, rows, run)
        return FeatureRuns(
            self.x.index_select(0, upload(samples, self.x.device)), lengths, samples.searchsorted(rows)
        )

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

    def pieces(self, stage: Stage, sizes: Sequence[int]) -> Iterator[Tensor]:
        """Yield the stage's outputs at rising rows, so many at a time. They are never held whole."""
        waiting, left = None, list(reversed(sizes))
        for outputs in self._by_chunk(stage):
            waiting = outputs if waiting is None else torch.cat([waiting, outputs])
            while left and len(waiting) >= left[-1]:
                piece, waiting = waiting.tensor_split([left.pop()])
                yield piece

    @torch.no_grad()
    def _by_chunk(self, stage: Stage) -> Iterator[Tensor]:
        for start, length in zip(np.cumsum(self.lengths) - self.lengths, self.lengths, strict=True):
            rows, state = (
                self.rows[(start <= self.rows) & (self.rows < start + length)] - start,
                stage.initial_state,
            )
            for seen in range(0, rows.max(initial=-1) + 1, CHUNK):
                outputs, state = stage(self.x[start + seen : start + min(seen + CHUNK, length)], state, seen)
                yield outputs.index_select(
                    0, upload(rows[rows // CHUNK == seen // CHUNK] - seen, outputs.device)
                )


def _covered(first: Indices, last: Indices, stretch: Indices) -> tuple[Indices, Indices]:
    """Return the samples that lie in any of these spans, and the lengths of their unbroken runs."""
    edges = np.zeros(len(stretch) + 1, int)
    np.add.at(edges, first, 1)
    np.add.at(edges, last + 1, -1)
    samples = np.flatnonzero(edges.cumsum() > 0)
    breaks = np.flatnonzero((np.diff(samples) > 1) | (np.diff(stretch[samples]) > 0)) + 1
    return samples, np.diff(np.r_[0, breaks, len(samples)])


def _recording_starts(split: Split) -> Indices:
    """Return, for each row, the first sample after the last cut or NaN before it."""
    block = split.blocks[0]
    after_gaps = np.flatnonzero(~block.x.finite().cpu().numpy()) + 1
    starts = np.union1d(np.r_[0, block.cuts], after_gaps).astype(np.int64)
    return starts[np.searchsorted(starts, split.times, "right") - 1]


def samples_before(split: Split) -> Indices:
    """Return how many unbroken samples the recording has before each row."""
    return split.times - _recording_starts(split)
