"""A test Gram matrix in the coordinates that a training factor whitens, for fits on leading columns."""

import torch
from torch import Tensor

_CPU_PANEL = 96  # columns; narrow panels waste least arithmetic
_GPU_PANEL = 1024  # and wide ones fewest launches


def factor_derivative(factor: Tensor, gram: Tensor) -> Tensor:
    """Return the lower triangular M with gram = M factor' + factor M', in the place of the symmetric `gram`.

    factor^-1 M is then the lower triangle of factor^-1 gram factor^-T, with half its diagonal, for a third
    of the arithmetic that whitening the matrix from both sides would take.
    """
    size = len(gram)
    width = _panel_width(gram)
    result = gram
    for start in range(0, size, width):
        stop = min(start + width, size)
        panel = result[start:, start:stop]
        if start:
            panel.addmm_(result[start:, :start], factor[start:stop, :start].mT, alpha=-1)
            panel.addmm_(factor[start:, :start], result[start:stop, :start].mT, alpha=-1)
            result[:start, start:stop] = 0
        corner = factor[start:stop, start:stop]
        top, below = panel[: stop - start], panel[stop - start :]
        half = _divide(_divide(top, corner).mT, corner).tril_()
        half.diagonal().mul_(0.5)
        top.copy_(corner @ half)
        if stop < size:
            below.addmm_(factor[stop:, start:stop], top.mT, alpha=-1)
            below.copy_(_divide(below, corner))
    return result


def lower_product(lower: Tensor, values: Tensor) -> Tensor:
    """Return lower @ values for a lower triangular matrix, without most of the products with its zeros."""
    width = _panel_width(lower)
    stops = range(width, len(lower) + width, width)
    return torch.cat([values[:stop].mT @ lower[stop - width : stop, :stop].mT for stop in stops], dim=1).mT


def _panel_width(matrix: Tensor) -> int:
    return _CPU_PANEL if matrix.device.type == "cpu" else _GPU_PANEL


def _divide(values: Tensor, factor: Tensor) -> Tensor:
    """Return values @ factor^-T."""
    return torch.linalg.solve_triangular(factor.mT, values, upper=True, left=False)
