"""Lagged moments of one block of rows, without the lagged design.

A design row is a window of `n_lags` samples, oldest first: column `j * n_features + f` of row t is feature f
at time `t - n_lags + 1 + j`. A long block is read a piece at a time, so memory does not grow with it.

Wide ones take a fifth of the multiplications, by short Fourier transforms. Time is cut into tiles. In the
frequency domain a tile needs three real products a bin (Gauss's trick) for all lags together, and the sum
over tiles, or over features, is a matrix product.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from itertools import islice

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.solvers.devices import batch_size, cached_batch_size, once, upload

_LEAST_LAGS, _LEAST_COLUMNS, _LEAST_TILES = 5, 12, 12
_LEAST_AT_ONCE = 96  # columns; a thinner matrix product is slow
_PANEL = 12  # MKL's products can take twice as long where the columns are no multiple of this
NARROW = 1024  # design columns; up to here a block's own Gram matrix is worth keeping
_ROW_BYTES = 8192  # allowed for a row's share of a piece, its transforms and its targets
_LEAST_PIECE = 256
_MOST_HEAD_BYTES = 2**26
_MANY_COLUMNS = 45  # of targets: then they are surrogates, and more batches will follow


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


class LaggedDesign:
    """The windows of `n_lags` samples of x that begin at the ascending `starts`; by default, all of them.

    The features' transform is kept, so that later products with the same design cost less.
    """

    def __init__(self, x: Tensor, n_lags: int, starts: Tensor | None = None) -> None:
        self.x, self.n_lags = x, n_lags
        self._n_windows = len(x) - n_lags + 1
        self._starts = None if starts is None or len(starts) == self._n_windows else starts
        self.n_rows = self._n_windows if starts is None else len(starts)

    def correlate(self, values: Tensor) -> Tensor:
        """Return sum_t x[starts[t] + j]' values[t] as (lags, features, m), for `values` of (rows, m)."""
        x, n_lags, m = self.x, self.n_lags, values.shape[1]
        if self._is_worth_tiling(m):
            return self._tiled.correlate(values, self._starts)
        if self._starts is not None:
            values = values.new_zeros(self._n_windows, m).index_put_((self._starts,), values)
        if n_lags == 1 or min(x.shape[1], m) >= _LEAST_COLUMNS:
            return torch.stack([x[j : j + len(values)].T @ values for j in range(n_lags)])
        # A thin product is slow, so the narrower side is copied for each lag and the other is read once.
        if x.shape[1] <= m:
            return (self._windows().T @ values).unflatten(0, (n_lags, -1))
        earliest_first = F.pad(values.T, (n_lags - 1, n_lags - 1)).contiguous().unfold(1, len(x), 1)
        products = earliest_first.flatten(0, 1) @ x
        return products.unflatten(0, (m, n_lags)).flip(1).permute(1, 2, 0).contiguous()

    def convolve(self, taps: Tensor) -> Tensor:
        """Return sum_j x[starts[t] + j] taps[j] as (rows, m), for `taps` of (lags, features, m).

        The result is column-major, as the polynomials and the scores want it.
        """
        x, (n_lags, n_features, m) = self.x, taps.shape
        if self._is_worth_tiling(m):
            outputs = self._tiled.convolve(taps)
        elif n_features <= m:  # the windows then take less room than the lags' products
            outputs = taps.flatten(0, 1).T @ self._windows().T
        else:
            by_lag = taps.permute(2, 0, 1).flatten(0, 1) @ x.T
            outputs = by_lag.as_strided((m, n_lags, self._n_windows), (n_lags * len(x), len(x) + 1, 1)).sum(1)
        if self._starts is None:
            return outputs[:, : self._n_windows].T
        return outputs.gather(1, self._starts.expand(m, -1)).T

    @once
    def _tiled(self) -> "Tiled":
        return Tiled(self.x, self.n_lags)

    def _windows(self) -> Tensor:
        n_features = self.x.shape[1]
        return self.x.flatten().unfold(0, self.n_lags * n_features, n_features)

    def _is_worth_tiling(self, n_columns: int) -> bool:
        is_wide = self.n_lags >= _LEAST_LAGS and min(self.x.shape[1], n_columns) >= _LEAST_COLUMNS
        return is_wide and len(self.x) >= _LEAST_TILES * 2 * self.n_lags


class Tiled:
    """Features in the frequency domain, (products, tiles, features). Zeros fill up the last tile."""

    def __init__(self, x: Tensor, n_lags: int) -> None:
        forward, self._backward, self._recombine = (upload(m, x.device, x.dtype) for m in _transforms(n_lags))
        size, self._step = forward.shape[1], self._backward.shape[1]
        n_whole = (len(x) - n_lags + 1) // self._step
        self._n_tiles = n_whole + 1
        tiles, rest = x.new_empty(size, self._n_tiles, x.shape[1]), x[n_whole * self._step :]
        if n_whole:
            tiles[:, :n_whole] = x.unfold(0, size, self._step).permute(2, 0, 1)
        tiles[:, n_whole] = F.pad(rest, (0, 0, 0, size - len(rest)))
        self._spectra = _combined(forward, tiles)
        fitting = cached_batch_size(len(forward) * x.shape[1] * x.element_size(), x.device)
        self._at_once = max(fitting // _PANEL * _PANEL, _LEAST_AT_ONCE)

    def correlate(self, values: Tensor, starts: Tensor | None) -> Tensor:
        """Return (lags, features, m). `starts` gives each row's window, unless the rows are all of them."""
        if starts is None:
            starts = torch.arange(len(values), device=values.device)
        transform = self._columns_spectra if values.stride(0) == 1 else self._rows_spectra
        parts = []
        for some in self._in_batches(values):
            products = self._spectra.mT.bmm(transform(some, starts))
            parts.append(_combined(self._recombine, products)[:, :, : some.shape[1]])
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)

    def convolve(self, taps: Tensor) -> Tensor:
        """Return (m, windows), with some more windows than there are."""
        outputs = taps.new_empty(taps.shape[2], self._n_tiles, self._step)
        batches = self._in_batches(taps)
        for some, out in zip(batches, outputs.split([some.shape[2] for some in batches]), strict=True):
            products = _combined(self._recombine.T, some).mT.bmm(self._spectra.mT)
            torch.mm(products.flatten(1).T, self._backward, out=out.flatten(0, 1))
        return outputs.flatten(1)

    def _in_batches(self, values: Tensor) -> tuple[Tensor, ...]:
        """Cut the last axis evenly, so that no thin batch is left over."""
        m = values.shape[-1]
        size = math.ceil(m / max(m // self._at_once, 1))
        return values.split(size + -size % _PANEL, dim=-1)

    def _rows_spectra(self, values: Tensor, starts: Tensor) -> Tensor:
        """Take row-major values to (products, tiles, columns), with zeros between and after the rows."""
        m = values.shape[1]
        tiles = values.new_zeros(self._step, self._n_tiles, m + -m % _PANEL)
        places = starts % self._step * self._n_tiles + starts // self._step
        tiles.flatten(0, 1)[:, :m].index_copy_(0, places, values)
        return _combined(self._backward, tiles)

    def _columns_spectra(self, values: Tensor, starts: Tensor) -> Tensor:
        """The same for column-major values, which would be slow to transpose."""
        m = values.shape[1]
        tiles = values.new_zeros(m + -m % _PANEL, self._n_tiles, self._step)
        tiles.flatten(1)[:m].scatter_(1, starts.expand(m, -1), values.T)
        return self._backward.mm(tiles.flatten(0, 1).T).unflatten(1, tiles.shape[:2]).mT


def _combined(matrix: Tensor, layers: Tensor) -> Tensor:
    return matrix.mm(layers.flatten(1)).unflatten(1, layers.shape[1:])


@cache
def _transforms(n_lags: int) -> tuple[Array, Array, Array]:
    """These rest on (a + ib)(c - id) = ac + bd + i((a + b)(c - d) - ac + bd)."""
    size = 3 * n_lags + 1 - (3 * n_lags + 1) % 2
    angles = 2 * np.pi * np.outer(np.arange(size // 2 + 1), np.arange(size)) / size
    real, imaginary = np.cos(angles), -np.sin(angles)
    inner = slice(1, -1)  # the first and the last bin are real
    forward = np.concatenate([real, imaginary[inner], (real + imaginary)[inner]])
    backward = np.concatenate([real, imaginary[inner], (real - imaginary)[inner]])[:, : size - n_lags + 1]
    twice = np.r_[1, np.full(size // 2 - 1, 2), 1][:, None] / size
    recombine = np.concatenate(
        [twice * (real - imaginary), (twice * (real + imaginary))[inner], (twice * imaginary)[inner]]
    )
    return forward, np.ascontiguousarray(backward), np.ascontiguousarray(recombine[:, :n_lags].T)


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
