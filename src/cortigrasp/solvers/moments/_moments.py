"""Lagged moments of one block of rows, without the lagged design.

A design row is a window of `n_lags` samples, oldest first: column `j * n_features + f` of row t is feature f
at time `t - n_lags + 1 + j`. A long block is read a piece at a time, so memory does not grow with it.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._threads import once
from cortigrasp.solvers._upload import upload
from cortigrasp.solvers.moments._stretches import Stretches
from cortigrasp.solvers.moments._tiles import LaggedDesign

NARROW = 1024  # design columns; up to here a block's own Gram matrix is worth keeping
_ROW_BYTES = 8192  # allowed for a row's share of a piece, its transforms and its targets
_LEAST_PIECE = 256
_MOST_HEAD_BYTES = 2**26
_MANY_COLUMNS = 45  # of targets: then they are surrogates, and more batches will follow


def piece_rows(device: torch.device) -> int:
    return max(batch_size(_ROW_BYTES, device), _LEAST_PIECE)


class Piece:
    """A copy of the samples that some rows' windows cover, less a common offset.

    The design's Gram matrix is block Toeplitz but for the windows at each run's two ends, so its first block
    column and those windows (`edges`) hold all of it.
    """

    def __init__(self, x: Stretches, offset: Tensor, times: Indices, n_lags: int, cuts: Indices) -> None:
        self.n_lags, self.n_rows = n_lags, len(times)
        lengths = _run_lengths(times, cuts)
        # Each run keeps its own history, so that rows between runs cost nothing.
        padded = lengths + n_lags - 1
        starts = np.cumsum(padded) - padded
        first_times = times[np.cumsum(lengths) - lengths] - (n_lags - 1)
        self.x = x.take(np.repeat(first_times - starts, padded) + np.arange(padded.sum())).sub_(offset)
        windows = np.arange(len(times)) + np.repeat(np.arange(len(starts)) * (n_lags - 1), lengths)
        self.windows = upload(windows, x.device)  # where each row's window starts in self.x
        self._ends = upload(np.r_[starts + lengths, starts], x.device)

    def lag(self, position: int) -> Tensor:
        """Return (rows, features) at one position of the window."""
        return self.x.index_select(0, self.windows + position)

    def correlate(self, values: Tensor) -> Tensor:
        """Return design' @ values as (lags, features, m), for `values` of (rows, m)."""
        is_small = self.n_lags * self.x.shape[1] <= NARROW
        if is_small and values.shape[1] >= _MANY_COLUMNS:
            return self._kept_design.correlate(values)
        return LaggedDesign(self.x, self.n_lags, self.windows).correlate(values)

    @once
    def _kept_design(self) -> LaggedDesign:
        return LaggedDesign(self.x, self.n_lags, self.windows)

    @once
    def edges(self) -> Tensor:
        """What enters, and what leaves, as the runs slide by a sample: (2, runs, lags - 1, features)."""
        places = self._ends[:, None] + torch.arange(self.n_lags - 1, device=self.x.device)
        return self.x[places].unflatten(0, (2, -1))

    def slid(self, power: int) -> Tensor:
        """Sum a power of the window's first position over the rows, and of each later one by the edges."""
        first, (entering, leaving) = self.lag(0).pow_(power), self.edges.pow(power)
        return torch.cat([first.sum(0, keepdim=True), (entering - leaving).sum(0)]).cumsum(0)


class Block:
    """The rows at some times. No run of them crosses a cut. The data are only referred to."""

    def __init__(self, x: Stretches, offset: Tensor, times: Indices, n_lags: int, cuts: Indices) -> None:
        self.x, self.offset, self.times, self.n_lags, self.cuts = x, offset, times, n_lags, cuts
        self.n_rows = len(times)
        self.piece_times = np.array_split(times, -(-len(times) // piece_rows(x.device)))
        self._head: Tensor | None = None

    def pieces(self) -> Iterator[Piece]:
        return (self._kept or self._read(times) for times in self.piece_times)

    def whole(self) -> Piece:
        """Return all rows as one piece, for work that needs its runs unbroken."""
        return self._kept or self._read(self.times)

    @property
    def run_lengths(self) -> Indices:
        return _run_lengths(self.times, self.cuts)

    def correlate(self, values: Iterable[Tensor]) -> Tensor:
        """Return design' @ values as (lags, features, m), given (rows, m) for each piece."""
        pairs, n_features = zip(self.pieces(), values, strict=True), len(self.offset)
        if self._head is not None or self.n_lags * n_features > NARROW:
            return total(piece.correlate(some) for piece, some in pairs)
        # The head will be wanted, and costs half as much in the same pass.
        both = total(piece.correlate(torch.cat([piece.lag(0), some], dim=1)) for piece, some in pairs)
        self._head = both[:, :, :n_features].contiguous()
        return both[:, :, n_features:].contiguous()

    @once
    def sums(self) -> Tensor:
        """The design's column sums, (lags, features)."""
        return total(piece.slid(1) for piece in self.pieces())

    @once
    def squares(self) -> Tensor:
        """The design's columns' sums of squares, (lags, features)."""
        return total(piece.slid(2) for piece in self.pieces())

    @once
    def floor(self) -> Tensor:
        """Each feature's lowest value at the rows' own times, and how often it occurs: (2, features)."""
        lows, counts = [], []
        for piece in self.pieces():
            x = piece.lag(self.n_lags - 1)
            lows.append(x.amin(0))
            counts.append((x == lows[-1]).sum(0))
        lowest = torch.stack(lows).amin(0)
        count = (torch.stack(counts) * (torch.stack(lows) == lowest)).sum(0)
        return torch.stack([lowest, count.to(lowest.dtype)])

    @property
    def head(self) -> Tensor:
        """The Gram matrix's first block column, (lags, features, features)."""
        if self._head is not None:
            return self._head
        head = total(piece.correlate(piece.lag(0)) for piece in self.pieces())
        # The heads of thousands of features would together take more memory than a factor.
        if head.device.type != "cpu" or head.nbytes <= _MOST_HEAD_BYTES:
            self._head = head
        return head

    @once
    def gram(self) -> Tensor:
        """The uncentred design' @ design."""
        return expand_gram(self.head, (piece.edges for piece in self.pieces()))

    @once
    def _kept(self) -> Piece | None:
        return self._read(self.times) if len(self.piece_times) == 1 else None

    def _read(self, times: Indices) -> Piece:
        return Piece(self.x, self.offset, times, self.n_lags, self.cuts)


class BlockTargets:
    """A block's targets, with moments about their own mean.

    `y` is all the data's, or just the block's (rows, sets * targets); there are many sets for surrogates.
    No other block's targets enter, not even through rounding.
    """

    def __init__(self, block: Block, y: Tensor | Stretches, n_targets: int) -> None:
        self.block, self.n_targets = block, n_targets
        self._given = y

    @once
    def mean(self) -> Tensor:
        return total(some.sum(0) for some in self._pieces()) / self.block.n_rows

    @property
    def y(self) -> Tensor:
        return self._y if isinstance(self._y, Tensor) else self._y.take(self.block.times)

    @once
    def cross(self) -> Tensor:
        """design' @ (y - mean), as (lags, features, sets * targets)."""
        return self.block.correlate(some - self.mean for some in self._pieces())

    @once
    def scatter(self) -> Tensor:
        """(y - mean)' @ (y - mean) for each set, as (sets, targets, targets)."""
        sets = ((y - self.mean).unflatten(1, (-1, self.n_targets)).transpose(0, 1) for y in self._pieces())
        return total(centred.mT @ centred for centred in sets)

    @once
    def _y(self) -> Tensor | Stretches:
        if isinstance(self._given, Stretches) and len(self.block.piece_times) == 1:
            return self._given.take(self.block.times)
        return self._given

    def _pieces(self) -> Iterable[Tensor]:
        if isinstance(self._y, Tensor):
            return self._y.split([len(times) for times in self.block.piece_times])
        return map(self._y.take, self.block.piece_times)


def total(terms: Iterable[Tensor]) -> Tensor:
    """Sum terms of one shape, and change none. A single term comes back as it is.

    A CPU holds one term at a time. A GPU stacks a batch of them, which takes two launches however many.
    """
    remaining = iter(terms)
    result = next(remaining)
    for count, term in enumerate(remaining):
        at_once = 1 if term.device.type == "cpu" else batch_size(term.nbytes, term.device)
        if at_once > 2:
            result = torch.stack([result, term, *islice(remaining, at_once - 2)]).sum(0)
        else:
            result = result.add_(term) if count else result + term
    return result


def join_rows(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate matrices, and keep column-major ones so."""
    if parts[0].stride(0) == 1:
        return torch.cat([part.T for part in parts], dim=1).T
    return torch.cat(list(parts))


def expand_gram(head: Tensor, edges: Iterable[Tensor]) -> Tensor:
    """Build the uncentred Gram matrix from its first block column and the pieces' edges."""
    n_lags, width, _ = head.shape
    gram = head.new_empty(n_lags * width, n_lags * width)
    column = head.flatten(0, 1)
    gram[:, :width] = column
    gram[:width] = column.T
    for count, some in enumerate(edges):
        entering, leaving = some.flatten(2)
        signed = torch.cat([entering, -leaving])
        gram[width:, width:].addmm_(some.flatten(2).flatten(0, 1).T, signed, beta=min(count, 1))
    for j in range(1, n_lags):
        gram[j * width : (j + 1) * width, width:] += gram[(j - 1) * width : j * width, :-width]
    return gram


def _run_lengths(times: Indices, cuts: Indices) -> Indices:
    breaks = (np.diff(times) != 1) | (np.diff(np.searchsorted(cuts, times, "right")) != 0)
    return np.diff(np.r_[0, np.flatnonzero(breaks) + 1, len(times)])
