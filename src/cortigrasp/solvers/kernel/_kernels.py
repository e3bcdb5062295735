"""RBF kernels on groups of features, and how well each one fits the classes."""

from collections.abc import Sequence

import torch
from torch import Tensor


def group_columns(groups: Sequence[Sequence[int]]) -> Tensor:
    """The groups as one (groups, largest group) table of columns, filled up with -1."""
    largest = max(len(group) for group in groups)
    return torch.tensor([[*group, *[-1] * (largest - len(group))] for group in groups], device="cpu")


def squared_distances(rows: Tensor, references: Tensor, columns: Tensor) -> Tensor:
    """Squared Euclidean distances within each group of columns.

    rows: (..., n, features). references: (..., m, features). columns: from `group_columns`.
    Returns (..., groups, n, m).
    """
    # Centring keeps an offset in the data from cancelling the digits that matter.
    centre = references.mean(-2, keepdim=True)
    left, right = _by_group(rows - centre, columns), _by_group(references - centre, columns)
    lengths = left.square().sum(-1).unsqueeze(-1) + right.square().sum(-1).unsqueeze(-2)
    return lengths.sub(left @ right.transpose(-1, -2), alpha=2).clamp(min=0)


def _by_group(x: Tensor, columns: Tensor) -> Tensor:
    picked = x.index_select(-1, columns.clamp(min=0).flatten()).unflatten(-1, columns.shape)
    return (picked * (columns >= 0)).transpose(-2, -3)


def rbf_kernels(distances: Tensor, widths: Tensor) -> Tensor:
    """exp(-distance / 2 width^2): (..., groups, n, m) gives (..., groups * widths, n, m)."""
    rates = -0.5 / widths.square()
    return (distances.unsqueeze(-3) * rates[:, None, None]).exp_().flatten(-4, -3)


def mix(kernels: Tensor, weights: Tensor) -> Tensor:
    """Weighted sums: kernels (..., kernels, n, m) and weights (..., sums, kernels) give (..., sums, n, m)."""
    return (weights @ kernels.flatten(-2)).unflatten(-1, kernels.shape[-2:])


def alignment(kernels: Tensor, labels: Tensor) -> Tensor:
    """Inner product of each kernel with the matrix that says which trials share a class.

    The kernel is centred, loses its share of the identity and is scaled to length one. So the mean over
    shuffled labels is zero, and a narrow kernel earns nothing from its diagonal.

    kernels: (batch, kernels, n, n). labels: (batch, labellings, n), where -1 leaves a trial out; a batch
    entry's labellings all leave out the same trials. Returns (batch, labellings, kernels).
    """
    return Classmates(labels, kernels.dtype).alignment(kernels)


class Classmates:
    """Which trials share a class in each of (batch, labellings, n), for the alignments of many kernels.

    That matrix is symmetric, so only the pairs of two different trials are kept, each once.
    """

    def __init__(self, labels: Tensor, dtype: torch.dtype) -> None:
        n = labels.shape[-1]
        self._used = (labels[:, :1] >= 0).to(dtype)
        first, second = torch.triu_indices(n, n, 1, device=labels.device)
        self._cells = first * n + second
        codes = labels.to(dtype)
        self._same_class = _columns(codes, first).eq_(_columns(codes, second))

    def alignment(self, kernels: Tensor) -> Tensor:
        # A contrast has no trace, so the diagonal, where every trial shares its own class, adds nothing.
        contrasts = _columns(_unit_contrast(kernels, self._used), self._cells)
        return 2 * (contrasts @ self._same_class.mT).mT


def _columns(values: Tensor, columns: Tensor) -> Tensor:
    """As `index_select` on the last axis, in a third of its time."""
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))


def _unit_contrast(matrices: Tensor, used: Tensor) -> Tensor:
    """(batch, any, n, n) centred over the used trials, without trace, flattened and of length one."""
    count = used.sum(-1, keepdim=True)
    means = (matrices @ used.unsqueeze(-1)).squeeze(-1) / count
    grand_mean = (means * used).sum(-1, keepdim=True) / count
    trace = (matrices.diagonal(dim1=-2, dim2=-1) * used).sum(-1, keepdim=True) - count * grand_mean
    identity = trace / (count - 1)
    offsets = means - (grand_mean + identity / count) / 2
    contrast = (matrices - offsets.unsqueeze(-1)).sub_(offsets.unsqueeze(-2))
    contrast.diagonal(dim1=-2, dim2=-1).sub_(identity)
    contrast = contrast.mul_(used.unsqueeze(-1) * used.unsqueeze(-2)).flatten(-2)
    length = torch.linalg.vector_norm(contrast, dim=-1, keepdim=True)
    # A kernel that is constant or diagonal leaves only rounding error, which must not be blown up.
    return contrast.mul_(torch.where(length > 10 * count * torch.finfo(length.dtype).eps, 1 / length, 0))


def best_aligned_widths(kernels: Tensor, labels: Tensor, n_groups: int, keep: int) -> Tensor:
    """Indices (batch, groups * keep) of each group's best-aligned kernels. labels: (batch, n)."""
    scores = alignment(kernels, labels.unsqueeze(1)).view(len(kernels), n_groups, -1)
    firsts = torch.arange(n_groups, device=kernels.device).unsqueeze(-1) * scores.shape[-1]
    return (scores.topk(keep).indices + firsts).flatten(1)
