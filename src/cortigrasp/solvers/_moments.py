"""Lagged moments of one block of rows, without the lagged design.

A design row is a window of `n_lags` samples, oldest first: column `j * n_features + f` of row t is feature f
at time `t - n_lags + 1 + j`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.solvers._tiles import correlate


class Block:
    """The samples that some rows' windows cover, less a common offset, and their moments.

    The design's Gram matrix is block Toeplitz but for the windows at each run's two ends, so its first block
    row (`head`) and those windows (`edges`) hold all of it.
    """

    def __init__(
        self, x: Tensor, offset: Tensor, times: NDArray[np.int64], n_lags: int, cuts: Sequence[int] = ()
    ) -> None:
        self.n_lags = n_lags
        self.times = times
        self.n_rows = len(times)
        breaks = np.flatnonzero((np.diff(times) > 1) | np.isin(times[1:], cuts)) + 1
        self.run_lengths = np.diff(np.r_[0, breaks, len(times)])
        # Each run keeps its own history, so that rows between runs cost nothing.
        padded = self.run_lengths + n_lags - 1
        starts = np.cumsum(padded) - padded
        source = np.repeat(times[np.r_[0, breaks]] - (n_lags - 1) - starts, padded) + np.arange(padded.sum())
        windows = np.arange(len(times)) + np.repeat(np.arange(len(starts)) * (n_lags - 1), self.run_lengths)
        self.x = x.index_select(0, torch.as_tensor(source, device=x.device)).sub_(offset)
        self.windows = torch.as_tensor(windows, device=x.device)  # where each row's window starts in self.x
        self._ends = torch.as_tensor(np.r_[starts + self.run_lengths, starts], device=x.device)
        self.signs = torch.as_tensor(np.repeat([1.0, -1.0], len(starts))).to(x)  # of the edges
        self._span = len(self.x) - n_lags + 1

    def lag(self, position: int) -> Tensor:
        """Return (rows, features) at one position of the window."""
        return self.x.index_select(0, self.windows + position)

    def correlate(self, values: Tensor) -> Tensor:
        """Return design' @ values as (lags, features, m), for `values` of (rows, m)."""
        if self._span != self.n_rows:
            values = values.new_zeros(self._span, values.shape[1]).index_copy_(0, self.windows, values)
        return correlate(self.x, values, self.n_lags)

    def convolve(self, weights: Tensor, columns: Tensor | None) -> Tensor:
        """Return design @ weights as (rows, m), for `weights` of (lags, chosen features, m)."""
        x = self.x if columns is None else self.x.index_select(1, columns)
        total = x[: self._span] @ weights[0]
        for j in range(1, self.n_lags):
            total.addmm_(x[j : j + self._span], weights[j])
        return total if self._span == self.n_rows else total.index_select(0, self.windows)

    @cached_property
    def sums(self) -> Tensor:
        """The design's column sums, (lags, features)."""
        return _slid(self.lag(0), self.edges)

    @cached_property
    def squares(self) -> Tensor:
        """The design's columns' sums of squares, (lags, features)."""
        return _slid(self.lag(0).square(), self.edges.square())

    @cached_property
    def head(self) -> Tensor:
        """The Gram matrix's first block column, (lags, features, features)."""
        return self.correlate(self.lag(0))

    @cached_property
    def edges(self) -> Tensor:
        """What enters, then what leaves, as the runs slide by a sample: (2 * runs, lags - 1, features)."""
        return self.x[self._ends[:, None] + torch.arange(self.n_lags - 1, device=self.x.device)]

    @cached_property
    def gram(self) -> Tensor:
        """The uncentred design' @ design."""
        return expand_gram(self.head, self.edges, self.signs)


class BlockTargets:
    """A block's targets, (rows, sets * targets), with moments about their own mean.

    No other block's targets enter, not even through rounding. There are many sets for surrogates.
    """

    def __init__(self, block: Block, y: Tensor, n_targets: int) -> None:
        self.block = block
        self.y = y
        self.n_targets = n_targets
        self.mean = y.mean(0)

    @cached_property
    def cross(self) -> Tensor:
        """design' @ (y - mean), as (lags, features, sets * targets)."""
        return self.block.correlate(self.y - self.mean)

    @cached_property
    def scatter(self) -> Tensor:
        """(y - mean)' @ (y - mean) for each set, as (sets, targets, targets)."""
        centred = (self.y - self.mean).unflatten(1, (-1, self.n_targets)).transpose(0, 1)
        return centred.mT @ centred


def _slid(first: Tensor, edges: Tensor) -> Tensor:
    """Sum the window's first position over the rows, and each later one by what enters and leaves."""
    entering, leaving = edges.chunk(2)
    return torch.cat([first.sum(0, keepdim=True), (entering - leaving).sum(0)]).cumsum(0)


def expand_gram(head: Tensor, edges: Tensor, signs: Tensor) -> Tensor:
    """Build the uncentred Gram matrix from its first block column and the signed edge windows."""
    n_lags, width, _ = head.shape
    gram = head.new_empty(n_lags * width, n_lags * width)
    column = head.flatten(0, 1)
    gram[:, :width] = column
    gram[:width] = column.T
    flat = edges.flatten(1)
    gram[width:, width:].addmm_(flat.T, flat * signs[:, None], beta=0)
    for j in range(1, n_lags):
        gram[j * width : (j + 1) * width, width:] += gram[(j - 1) * width : j * width, :-width]
    return gram
