"""Synergies: the principal components of the joints' movement."""

import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError


def principal_axes(scatter: Tensor, like: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return loadings as (joints, synergies), largest first, and each one's share of the variance.

    Each points the way of its column in `like`, or else has its largest loading positive.
    """
    values, vectors = torch.linalg.eigh(scatter)
    values, vectors = values.flip(0).clamp(min=0), vectors.flip(1)
    return oriented(vectors, like), values / values.sum()


def oriented(vectors: Tensor, like: Tensor | None = None) -> Tensor:
    """Settle each column's sign."""
    side = (
        vectors.gather(0, vectors.abs().argmax(0, keepdim=True)) if like is None else (vectors * like).sum(0)
    )
    return torch.where(side < 0, -vectors, vectors)


def count_synergies(shares: Tensor, wanted: float, setting: str) -> int:
    """`wanted` is a count, or below 1 the share of the variance to explain."""
    if 0 < wanted < 1:
        return min(int((shares.cumsum(0) < wanted).sum()) + 1, len(shares))
    if wanted != int(wanted) or not 1 <= wanted <= len(shares):
        raise CortigraspError(
            f"{setting} must be a count from 1 to {len(shares)} or a share of the variance below 1, not {wanted}."
        )
    return int(wanted)
