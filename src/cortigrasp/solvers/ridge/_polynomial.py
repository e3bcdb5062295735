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
    """Fit column j of y on column j of z; both are (rows, m)."""
    size = cached_batch_size(2 * len(z) * z.element_size(), z.device)
    parts = [_fit(*pair, degree) for pair in zip(z.T.split(size), y.T.split(size), strict=True)]
    return Polynomials(*(torch.cat(values, dim=-1) for values in zip(*parts, strict=True)))


def _fit(z: Tensor, y: Tensor, degree: int) -> Polynomials:
    """Take (m, rows): each thread then keeps to its own polynomials in every pass."""
    z, y = (values.clone(memory_format=torch.contiguous_format) for values in (z, y))
    low, high, mean = z.amin(1), z.amax(1), y.mean(1)
    middle, reach = (high + low) / 2, torch.where(high > low, (high - low) / 2, 1.0)
    scaled = z.sub_(middle[:, None]).div_(reach[:, None])
    sides = _power_sums(y.sub_(mean[:, None]), scaled, degree)
    order = torch.arange(degree + 1, device=z.device)
    hankel = _power_sums(y.fill_(1), scaled, 2 * degree)[:, order[:, None] + order]
    # The small ridge settles an input with fewer distinct values than coefficients.
    hankel.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1e-300)
    coefficients = torch.linalg.solve_ex(hankel, sides.unsqueeze(2))[0][:, :, 0].T.contiguous()
    coefficients[0] += mean
    return Polynomials(coefficients, middle, reach)


def _power_sums(terms: Tensor, scaled: Tensor, highest: int) -> Tensor:
    """Sum terms * scaled^k over the rows, for each k up to `highest`. The terms are used up."""
    return torch.stack([terms.sum(1), *(terms.mul_(scaled).sum(1) for _ in range(highest))], dim=1)


def apply_polynomials(z: Tensor, coefficients: Tensor, middle: Tensor, reach: Tensor) -> Tensor:
    """Evaluate by Horner's rule, holding the end values outside the fitted range."""
    scaled = ((z - middle) / reach).clamp(-1.0, 1.0)
    terms = coefficients.unbind(0)
    y = terms[-1]
    for k in range(2, len(terms) + 1):
        y = torch.addcmul(terms[-k], y, scaled)
    return y
