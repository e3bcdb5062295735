"""Cross-correlation at a few lags with a fifth of the multiplications, by short Fourier transforms.

Time is cut into tiles. In the frequency domain a tile needs three real products a bin (Gauss's trick) for
all lags together, and the sum over tiles is a matrix product.
"""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_TILES_AT_ONCE = 192  # so that the transformed tiles stay in the processor's cache
_LEAST_LAGS, _LEAST_COLUMNS, _LEAST_TILES = 5, 12, 48


def correlate(x: Tensor, values: Tensor, n_lags: int) -> Tensor:
    """Return sum_t x[t + j]' values[t] as (lags, features, m); x has `n_lags - 1` rows more than values."""
    size = 3 * n_lags + 1 - (3 * n_lags + 1) % 2
    step = size - n_lags + 1
    count = len(values) // step
    if n_lags < _LEAST_LAGS or min(x.shape[1], values.shape[1]) < _LEAST_COLUMNS or count < _LEAST_TILES:
        return _directly(x, values, n_lags)
    forward, backward, recombine = (torch.as_tensor(m).to(x) for m in _transforms(size, n_lags))
    x_tiles = x.unfold(0, size, step).mT
    value_tiles = values[: count * step].unflatten(0, (count, step))
    products = x.new_zeros(len(forward), x.shape[1], values.shape[1])
    for some_x, some_values in zip(
        x_tiles[:count].split(_TILES_AT_ONCE), value_tiles.split(_TILES_AT_ONCE), strict=True
    ):
        left = forward.expand(len(some_x), -1, -1).bmm(some_x)
        right = backward.expand(len(some_x), -1, -1).bmm(some_values)
        products.baddbmm_(left.permute(1, 2, 0), right.transpose(0, 1))
    rest = _directly(x[count * step :], values[count * step :], n_lags)
    return rest.flatten(1).addmm_(recombine, products.flatten(1)).view_as(rest)


def _directly(x: Tensor, values: Tensor, n_lags: int) -> Tensor:
    return torch.stack([x[j : j + len(values)].T @ values for j in range(n_lags)])


@cache
def _transforms(
    size: int, n_lags: int
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """These rest on (a + ib)(c - id) = ac + bd + i((a + b)(c - d) - ac + bd)."""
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
