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
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.solvers._budget import cached_batch_size
from cortigrasp.solvers._upload import upload

_LEAST_LAGS, _LEAST_COLUMNS, _LEAST_TILES = 5, 12, 12
_LEAST_AT_ONCE = 96  # columns; a thinner matrix product is slow
_PANEL = 12  # MKL's products can take twice as long where the columns are no multiple of this


def correlate(x: Tensor, values: Tensor, n_lags: int) -> Tensor:
    """Return sum_t x[t + j]' values[t] as (lags, features, m); x has `n_lags - 1` rows more than values."""
    if worth_tiling(x, values.shape[1], n_lags):
        return Tiled(x, n_lags).correlate(values)
    if x.shape[1] < _LEAST_COLUMNS <= values.shape[1]:  # then the values are read once, not for each lag
        return (_windows(x, n_lags).T @ values).unflatten(0, (n_lags, -1))
    return torch.stack([x[j : j + len(values)].T @ values for j in range(n_lags)])


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Return sum_j x[t + j] taps[j] as (windows, m), for `taps` of (lags, features, m)."""
    n_lags, n_features, m = taps.shape
    if worth_tiling(x, m, n_lags):
        return Tiled(x, n_lags).convolve(taps)
    if n_features <= m:  # the windows then take less room than the lags' products
        return _windows(x, n_lags) @ taps.flatten(0, 1)
    by_lag = taps.permute(2, 0, 1).flatten(0, 1) @ x.T
    return by_lag.as_strided((m, n_lags, len(x) - n_lags + 1), (n_lags * len(x), len(x) + 1, 1)).sum(1).T


class Tiled:
    """Features in the frequency domain, for as many products as are wanted."""

    def __init__(self, x: Tensor, n_lags: int) -> None:
        forward, self._backward, self._recombine = (upload(m, x.device, x.dtype) for m in _transforms(n_lags))
        self._n_windows = len(x) - n_lags + 1
        self._spectra = self._transformed(forward, x, x.shape[1])
        fitting = cached_batch_size(len(forward) * x.shape[1] * x.element_size(), x.device)
        self._at_once = max(fitting // _PANEL * _PANEL, _LEAST_AT_ONCE)

    def correlate(self, values: Tensor) -> Tensor:
        parts = []
        for some in self._in_batches(values):
            m = some.shape[1]
            products = self._spectra.mT.bmm(self._transformed(self._backward, some, m + -m % _PANEL))
            parts.append(_combined(self._recombine, products)[:, :, :m])
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)

    def convolve(self, taps: Tensor) -> Tensor:
        parts = []
        for some in self._in_batches(taps):
            m = some.shape[2]
            products = self._spectra.bmm(_combined(self._recombine.T, F.pad(some, (0, -m % _PANEL))))
            parts.append(_combined(self._backward.T, products)[:, :, :m].transpose(0, 1))
        return torch.cat(parts, dim=2).flatten(0, 1)[: self._n_windows]

    def _in_batches(self, values: Tensor) -> tuple[Tensor, ...]:
        """Cut the last axis evenly, so that no thin batch is left over."""
        m = values.shape[-1]
        size = math.ceil(m / max(m // self._at_once, 1))
        return values.split(size + -size % _PANEL, dim=-1)

    def _transformed(self, matrix: Tensor, values: Tensor, width: int) -> Tensor:
        """Return (products, tiles, width), filled up with zeros. The last tile is what the others leave."""
        size, step = matrix.shape[1], self._backward.shape[1]
        count = self._n_windows // step
        tiles, rest, m = values.new_empty(size, count + 1, width), values[count * step :], values.shape[1]
        tiles[:, :, m:] = tiles[:, count] = 0
        if count:
            tiles[:, :count, :m] = values.unfold(0, size, step).permute(2, 0, 1)
        tiles[: len(rest), count, :m] = rest
        return _combined(matrix, tiles)


def _combined(matrix: Tensor, layers: Tensor) -> Tensor:
    return matrix.mm(layers.flatten(1)).unflatten(1, layers.shape[1:])


def _windows(x: Tensor, n_lags: int) -> Tensor:
    return x.flatten().unfold(0, n_lags * x.shape[1], x.shape[1])


def worth_tiling(x: Tensor, n_columns: int, n_lags: int) -> bool:
    wide = n_lags >= _LEAST_LAGS and min(x.shape[1], n_columns) >= _LEAST_COLUMNS
    return wide and len(x) >= _LEAST_TILES * 2 * n_lags


@cache
def _transforms(n_lags: int) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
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
