"""Many classes from two-class machines, one against one: votes and calibrated probabilities.

Pairs come in libsvm's order, (0, 1), (0, 2), ..., (1, 2), ..., and a positive margin favours the first class.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.solvers.kernel._kernels import mix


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
