"""Classifying with RBF kernels on groups of features: their alignment, kernel ridge, and many classes.

Pairs come in libsvm's order, (0, 1), (0, 2), ..., (1, 2), ..., and a positive margin favours the first class.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers.ridge import solve_factored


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


class Machines(NamedTuple):
    """Fitted kernel machines. A variant is one penalty, or one labelling."""

    coefficients: Tensor  # (batch, variants, trials, pairs)
    intercepts: Tensor  # (batch, variants, pairs)
    weights: Tensor  # (batch, variants, kernels)
    objective: Tensor  # (batch, variants)
    gap: Tensor  # (batch, variants), relative

    def margins(self, kernels: Tensor) -> Tensor:
        """Kernels (batch, kernels, rows, trials) give margins (batch, variants, rows, pairs)."""
        return mix(kernels, self.weights) @ self.coefficients + self.intercepts.unsqueeze(-2)


def class_pairs(n_classes: int, device: torch.device) -> Tensor:
    """(2, pairs): the first and the second class of each pair."""
    return torch.triu_indices(n_classes, n_classes, 1, device=device)


def pair_signs(n_classes: int, like: Tensor) -> Tensor:
    """(pairs, classes): 1 at a pair's first class and -1 at its second."""
    first, second = torch.eye(n_classes, dtype=like.dtype, device=like.device)[
        class_pairs(n_classes, like.device)
    ]
    return first - second


def count_votes(margins: Tensor, signs: Tensor) -> Tensor:
    """Margins (..., pairs) give votes (..., classes). argmax takes the first of a tie, as libsvm does."""
    first_wins = (margins > 0).to(margins.dtype)
    return first_wins @ signs.clamp(min=0) + (first_wins - 1) @ signs.clamp(max=0)


def _class_scores(margins: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's mean margin, with the vote's winner raised to the top, and a mask of that winner."""
    scores = margins @ signs / signs.shape[1]
    winner = count_votes(margins, signs).argmax(-1, keepdim=True)
    won = winner == torch.arange(signs.shape[1], device=signs.device)
    return torch.where(won, scores.amax(-1, keepdim=True), scores), won


def class_probabilities(margins: Tensor, signs: Tensor, slope: Tensor) -> Tensor:
    """Probabilities (..., classes) whose argmax is always the winner of the vote."""
    scores, won = _class_scores(margins, signs)
    # The winner's lead is too small to matter as a probability, and large enough to outlast float32.
    return (slope * (scores - scores.amax(-1, keepdim=True)) + 1e-5 * won.to(scores.dtype)).softmax(-1)


def fit_slope(margins: Tensor, signs: Tensor, labels: Tensor, trial_weights: Tensor) -> Tensor:
    """The slope of `class_probabilities` with the least log loss, one a batch entry.

    margins: (batch, trials, pairs), held out. labels, trial_weights: (batch, trials).
    As in Platt scaling the targets are softened, so that a few perfect trials do not claim certainty.
    """
    scores, _ = _class_scores(margins, signs)
    n_classes = signs.shape[1]
    doubt = n_classes / ((trial_weights > 0).sum(-1, keepdim=True) + n_classes).to(scores.dtype)
    true_scores = scores.gather(-1, labels.clamp(min=0).unsqueeze(-1)).squeeze(-1)
    wanted = torch.lerp(true_scores, scores.mean(-1), doubt)
    # The loss is convex in the slope, so bisect on the sign of its derivative.
    log_slope, stride = scores.new_zeros(len(scores)), math.log(1e6)
    for _ in range(24):
        expected = ((log_slope.exp()[:, None, None] * scores).softmax(-1) * scores).sum(-1)
        stride /= 2
        log_slope = log_slope + stride * (trial_weights * (wanted - expected)).sum(-1).sign()
    return log_slope.exp()


def weights_from_alignment(scores: Tensor) -> Tensor:
    """Weights on the simplex that follow the square of each positive alignment; equal where there is none."""
    evidence = scores.clamp(min=0).square() + torch.finfo(scores.dtype).eps
    return evidence / evidence.sum(-1, keepdim=True)


def fit_kernel_ridge(
    kernels: Tensor, weights: Tensor, labels: Tensor, costs: Tensor, n_classes: int
) -> Machines:
    """Minimise (|f|^2 + sum_i cost_i (t_i - f(x_i) - b)^2) / 2 for each class, t being 1 in it and else 0.

    A pair's margin is the difference of its classes' outputs, so the vote goes to the largest output.

    kernels: (batch, kernels, trials, trials). weights: (batch, variants, kernels).
    labels: (batch, variants or 1, trials), where -1 leaves a trial out. costs: (batch, variants, trials).
    The gap is zero, or infinite where the system could not be factored.
    """
    used = (labels >= 0).expand_as(costs)
    system = mix(kernels, weights)
    # A huge ridge takes a trial out of the fit.
    system.diagonal(dim1=-2, dim2=-1).add_(torch.where(used, 1 / costs, torch.finfo(costs.dtype).eps ** -2))
    # Column-major, so that LAPACK works in place.
    factor, failed = system.mT, system.new_empty(system.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, failed))
    targets = (labels.unsqueeze(-1) == torch.arange(n_classes, device=labels.device)).to(kernels.dtype)
    sides = torch.cat([targets.expand(*costs.shape, -1), torch.ones_like(costs).unsqueeze(-1)], -1)
    solved = solve_factored(factor, sides) * used.unsqueeze(-1)
    sums = solved.sum(-2, keepdim=True)
    intercepts = sums[..., :-1] / sums[..., -1:]
    coefficients = solved[..., :-1] - solved[..., -1:] * intercepts
    objective = (coefficients * targets).sum((-1, -2)) / 2
    gap = torch.zeros_like(objective).masked_fill(failed > 0, torch.inf)
    to_pairs = pair_signs(n_classes, kernels).T
    return Machines(coefficients @ to_pairs, intercepts.squeeze(-2) @ to_pairs, weights, objective, gap)
