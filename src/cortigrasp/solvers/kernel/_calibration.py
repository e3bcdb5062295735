"""Turn classifiers' held-out scores into probabilities that can be believed, alone or in a blend."""

import math

import torch
from torch import Tensor

from cortigrasp.solvers.kernel._discriminant import indicators

# A member's weight is drawn to this, as by so many trials' worth of evidence.
_USUAL_WEIGHT = 0.5
_PULL = 10.0


def balancing_weights(labels: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    """Return a weight for each trial, with a mean of one, that makes the classes weigh the same."""
    members = indicators(labels, n_classes, dtype)
    return members @ (len(labels) / n_classes / members.sum(0).clamp(min=1))


def fit_temperature(scores: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """Return the factor on held-out scores (trials, classes) that gives the least weighted log loss.

    The targets are softened, so that a few perfect trials do not claim certainty.
    """
    n_trials, n_classes = scores.shape
    scores = scores - scores.mean(1, keepdim=True)
    wanted = weights @ scores.gather(1, labels.unsqueeze(1))[:, 0] * n_trials / (n_trials + n_classes)
    log_factor = -scores.square().mean().clamp(min=1e-10).log() / 2
    stride = math.log(1e3)
    # The loss is convex in the factor, so bisect on the sign of its derivative.
    for _ in range(20):
        expected = weights @ ((log_factor.exp() * scores).softmax(1) * scores).sum(1)
        stride /= 2
        log_factor = log_factor + stride * (wanted - expected).sign()
    return log_factor.exp()


def fit_blend_weights(scores: Tensor, labels: Tensor, importance: Tensor) -> Tensor:
    """Return weights, none negative, on members' calibrated scores (trials, classes, members).

    They minimise the weighted log loss, with a pull towards equal weights that rules where trials are few.
    """
    members = indicators(labels, scores.shape[1], scores.dtype)
    scores = scores - scores.mean(1, keepdim=True)
    # The log loss never bends more than this (Bohning 1992), so each step is sure to descend.
    curvature = torch.einsum("t,tkm,tkn->mn", importance, scores, scores).abs().sum(1) / 2 + _PULL
    weights = torch.full_like(curvature, _USUAL_WEIGHT)
    for _ in range(300):
        errors = ((scores @ weights).softmax(1) - members) * importance.unsqueeze(1)
        gradient = errors.flatten() @ scores.flatten(0, 1) + _PULL * (weights - _USUAL_WEIGHT)
        weights = (weights - gradient / curvature).clamp(min=0)
    return weights
