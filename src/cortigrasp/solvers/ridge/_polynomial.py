"""Many least-squares polynomials at once, each bounded outside the range that it was fitted on."""

from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers._budget import cached_batch_size


class Polynomials(NamedTuple):
    coefficients: Tensor  # (degree + 1, m), constant first, of an input scaled to [-1, 1]
    middle: Tensor  # (m,)
    reach: Tensor  # (m,): half the fitted range


def fit_polynomials(z: Tensor, y: Tensor, degree: int) -> Polynomials:
    """Fit the columns of y on those of z, which cycle over them: z is (rows, m), and y (rows, m / k)."""
    y = y.T.contiguous()
    mean = y.mean(1)
    y = y - mean[:, None]
    z = z.T.unflatten(0, (-1, len(y)))
    size = cached_batch_size(2 * y.shape[1] * y.element_size(), y.device)
    if size >= len(y):
        parts = [_sums(some, y, degree) for some in z.split(size // len(y))]
    else:
        pairs = (pair for cycle in z for pair in zip(cycle.split(size), y.split(size), strict=True))
        parts = [_sums(some[None], targets, degree) for some, targets in pairs]
    middle, reach, powers, sides = (torch.cat(values) for values in zip(*parts, strict=True))
    order = torch.arange(degree + 1, device=z.device)
    hankel = powers[:, order[:, None] + order]
    # The small ridge settles an input with fewer distinct values than coefficients.
    hankel.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-300)
    coefficients = torch.linalg.solve_ex(hankel, sides.unsqueeze(2))[0][:, :, 0].T.contiguous()
    coefficients[0] += mean.repeat(len(z))
    return Polynomials(coefficients, middle, reach)


def _sums(z: Tensor, y: Tensor, degree: int) -> tuple[Tensor, ...]:
    """Take z of (k, targets, rows) and a centred y of (targets, rows) to what each polynomial needs.

    That is the middle and the reach of its range, then the sums of the scaled z's powers, alone and times y.
    """
    z = z.contiguous()
    low, high = z.amin(2, keepdim=True), z.amax(2, keepdim=True)
    middle, reach = (high + low) / 2, torch.where(high > low, (high - low) / 2, 1.0)
    scaled = (z - middle).div_(reach)
    count = z.new_full(z.shape[:2], z.shape[2])
    terms = scaled * y
    sides = [y.sum(1).expand_as(count), terms.sum(2), *(terms.mul_(scaled).sum(2) for _ in range(degree - 1))]
    torch.mul(scaled, scaled, out=terms)
    powers = [count, scaled.sum(2), terms.sum(2), *(terms.mul_(scaled).sum(2) for _ in range(2 * degree - 2))]
    sums = (torch.stack(each, dim=2).flatten(0, 1) for each in (powers, sides))
    return middle.flatten(), reach.flatten(), *sums


def apply_polynomials(z: Tensor, coefficients: Tensor, middle: Tensor, reach: Tensor) -> Tensor:
    """Evaluate by Horner's rule, holding the end values outside the fitted range."""
    scaled = ((z - middle) / reach).clamp(-1.0, 1.0)
    terms = coefficients.unbind(0)
    y = terms[-1]
    for k in range(2, len(terms) + 1):
        y = torch.addcmul(terms[-k], y, scaled)
    return y
