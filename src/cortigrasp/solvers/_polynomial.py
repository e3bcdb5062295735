"""Many least-squares polynomials at once, each bounded outside the range that it was fitted on."""

from typing import NamedTuple

import torch
from torch import Tensor


class Polynomials(NamedTuple):
    coefficients: Tensor  # (degree + 1, m), constant first, of an input scaled to [-1, 1]
    middle: Tensor  # (m,)
    reach: Tensor  # (m,): half the fitted range


def fit_polynomials(z: Tensor, y: Tensor, degree: int) -> Polynomials:
    """Fit column j of y on column j of z; both are (rows, m)."""
    low, high = z.amin(0), z.amax(0)
    middle, reach = (high + low) / 2, torch.where(high > low, (high - low) / 2, 1.0)
    scaled = (z - middle) / reach
    mean = y.mean(0)
    centred = y - mean
    power = torch.ones_like(scaled)
    sums, sides = [], []
    for k in range(2 * degree + 1):
        sums.append(power.sum(0))
        if k <= degree:
            sides.append(torch.linalg.vecdot(power, centred, dim=0))
        power *= scaled
    order = torch.arange(degree + 1, device=z.device)
    hankel = torch.stack(sums, dim=1)[:, order[:, None] + order]
    # The small ridge settles an input with fewer distinct values than coefficients.
    hankel.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-300)
    coefficients = torch.linalg.solve_ex(hankel, torch.stack(sides, dim=1))[0].T.contiguous()
    coefficients[0] += mean
    return Polynomials(coefficients, middle, reach)


def apply_polynomials(z: Tensor, coefficients: Tensor, middle: Tensor, reach: Tensor) -> Tensor:
    """Evaluate by Horner's rule, holding the end values outside the fitted range."""
    scaled = ((z - middle) / reach).clamp(-1.0, 1.0)
    terms = coefficients.unbind(0)
    y = terms[-1]
    for k in range(2, len(terms) + 1):
        y = torch.addcmul(terms[-k], y, scaled)
    return y
