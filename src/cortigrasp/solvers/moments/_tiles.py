"""Products with a lagged design, which is never built: design' @ values and design @ weights.

Wide ones take a fifth of the multiplications, by short Fourier transforms. Time is cut into tiles. In the
frequency domain a tile needs three real products a bin (Gauss's trick) for all lags together, and the sum
over tiles, or over features, is a matrix product.
"""

import math
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.solvers._budget import cached_batch_size
from cortigrasp.solvers._threads import once
from cortigrasp.solvers._upload import upload

_LEAST_LAGS, _LEAST_COLUMNS, _LEAST_TILES = 5, 12, 12
_LEAST_AT_ONCE = 96  # columns; a thinner matrix product is slow
_PANEL = 12  # MKL's products can take twice as long where the columns are no multiple of this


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
