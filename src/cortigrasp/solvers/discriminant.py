"""Linear classifiers on the principal components of the training trials, and their calibration.

One decomposition, of the smaller of the two Gram matrices, serves every penalty and every labelling. So
thousands of features cost little, and a permutation of the labels is one more right-hand side.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_PENALTY_POWERS = (-5.0, 2.0, 29)  # of ten, times a trial's mean squared length
# Later trials differ from the training ones more than those do among themselves, so shrink harder.
_CAUTION = 3.0
# A member's weight is drawn to this, as by so many trials' worth of evidence.
_USUAL_WEIGHT = 0.5
_PULL = 10.0


class Components(NamedTuple):
    """The centred trials are `left * variances.sqrt() @ axes.T`. Columns beyond the rank are zero."""

    centre: Tensor  # (features,)
    left: Tensor  # (trials, components)
    variances: Tensor  # (components,): sums of squares
    axes: Tensor  # (features, components)

    @classmethod
    def of(cls, x: Tensor) -> "Components":
        centre = x.mean(0)
        centred = x - centre
        is_wide = x.shape[1] > len(x)
        tall = centred.T if is_wide else centred
        variances, short = torch.linalg.eigh(tall.T @ tall)
        kept = variances > max(x.shape) * torch.finfo(x.dtype).eps * variances[-1].clamp(min=1e-200)
        long = tall @ (short * torch.where(kept, variances.rsqrt(), 0.0))
        left, axes = (short * kept, long) if is_wide else (long, short * kept)
        return cls(centre, left, variances * kept, axes)

    def project(self, x: Tensor) -> Tensor:
        """Return the coordinates (rows, components) of any trials."""
        return (x - self.centre) @ self.axes

    @property
    def scale(self) -> Tensor:
        """A trial's mean squared length."""
        return (self.variances.sum() / len(self.left)).clamp(min=1e-200)


class Discriminants(NamedTuple):
    """Ridge regression on class indicators, and the map from its outputs to LDA's, for each labelling."""

    ridge: Tensor  # (labellings, components, classes)
    mixing: Tensor  # (labellings, classes, classes)
    intercepts: Tensor  # (labellings, classes): for classes that are equally likely
    log_priors: Tensor  # (labellings, classes): what the classes' shares of the trials would add
    penalty: Tensor  # (labellings,)

    def scores(self, coordinates: Tensor) -> Tensor:
        """Return LDA's log likelihoods, but for a constant, as (labellings, rows, classes)."""
        return self.ridge_outputs(coordinates) @ self.mixing + self.intercepts.unsqueeze(1)

    def ridge_outputs(self, coordinates: Tensor) -> Tensor:
        return torch.einsum("rc,lck->lrk", coordinates, self.ridge)


def indicators(labels: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    return (labels.unsqueeze(-1) == torch.arange(n_classes, device=labels.device)).to(dtype)


def fit_discriminants(
    components: Components, labellings: Tensor, n_classes: int, shrinkage: float | None
) -> Discriminants:
    """Fit LDA to each row of `labellings` (labellings, trials).

    The classes' pooled covariance S becomes (1 - shrinkage) S + shrinkage mean(diag S) I. With None, each
    labelling gets three times the ridge that makes it most probable, as in Bayesian linear regression.
    """
    n_trials, n_features = len(components.left), len(components.axes)
    variances = components.variances
    members = indicators(labellings, n_classes, variances.dtype)
    counts = members.sum(1)
    sizes = counts.clamp(min=1).unsqueeze(1)
    projected = torch.einsum("tc,ltk->lck", components.left, members)
    sums = projected * variances.sqrt().unsqueeze(1)
    if shrinkage is None:
        penalty = _most_probable_penalty(components, projected, counts)
        gain = torch.ones_like(penalty)
    else:
        within = variances.sum() - (sums.square() / sizes).sum((1, 2))
        kept = max(1 - shrinkage, 1e-9)
        penalty = (shrinkage / kept * within / n_features).maximum(1e-10 * components.scale)
        gain = torch.full_like(penalty, 1 / kept)
    ridge = sums / (variances.unsqueeze(1) + penalty[:, None, None])
    # The scatter within classes is the total less that of the class means: Woodbury's identity removes it.
    explained = sums.mT @ ridge
    mixing = torch.linalg.inv_ex(torch.diag_embed(sizes[:, 0]) - explained)[0]
    mixing = mixing * n_trials * gain[:, None, None]
    if shrinkage is None:
        # A class's mean lies close to its own noise, the more so the smaller the class. With many features
        # that would send every new trial to the largest class, so measure it on trials that were left out.
        explained = members.mT @ _left_out(components, members, projected, penalty)
    own = (explained @ mixing).diagonal(dim1=1, dim2=2) / sizes[:, 0]
    intercepts = torch.where(counts > 0, -own / 2, -torch.inf)
    return Discriminants(ridge, mixing, intercepts, (counts / n_trials).log(), penalty)


def _most_probable_penalty(components: Components, projected: Tensor, counts: Tensor) -> Tensor:
    n_trials, variances = len(components.left), components.variances
    powers = torch.linspace(*_PENALTY_POWERS, dtype=variances.dtype, device=variances.device)
    penalties = components.scale * 10**powers
    ratios = variances.unsqueeze(1) / penalties
    total = n_trials - counts.square().sum(1, keepdim=True) / n_trials
    residual = total - projected.square().sum(2) @ (ratios / (1 + ratios))
    cost = (n_trials - 1) * residual.clamp(min=1e-200).log() + ratios.log1p().sum(0)
    return _CAUTION * penalties[cost.argmin(1)]


def left_out_outputs(components: Components, labels: Tensor, n_classes: int, penalty: Tensor) -> Tensor:
    """Return each trial's ridge outputs (trials, classes), from the fit to all the others."""
    members = indicators(labels, n_classes, components.left.dtype).unsqueeze(0)
    return _left_out(components, members, components.left.T @ members, penalty.unsqueeze(0))[0]


def _left_out(components: Components, members: Tensor, projected: Tensor, penalty: Tensor) -> Tensor:
    """Return (labellings, trials, classes). `projected` is the indicators times the left vectors."""
    left, n_trials = components.left, members.shape[1]
    targets = members - members.mean(1, keepdim=True)
    passed = components.variances / (components.variances + penalty.unsqueeze(1))
    residuals = targets - torch.einsum("tc,lck->ltk", left, passed.unsqueeze(2) * projected)
    leverage = passed @ left.square().T + 1 / n_trials
    # Without the last term, the other trials' mean would count against the trial's own class.
    return targets - residuals / (1 - leverage).clamp(min=1e-12).unsqueeze(2) + targets / (n_trials - 1)


def fit_logistic(
    components: Components, labels: Tensor, n_classes: int, penalty: Tensor, importance: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the summed log loss plus `penalty / 2` times the squared weights, by damped Newton steps.

    `importance` weighs each trial's loss. Returns the weights (components, classes) and the intercepts.
    """
    coordinates = components.left * (components.variances / penalty).sqrt()
    design = torch.cat([coordinates, torch.ones_like(coordinates[:, :1])], 1)
    members = indicators(labels, n_classes, design.dtype)
    importance = importance.unsqueeze(1)
    ridge = torch.ones_like(design[0])
    ridge[-1] = 1e-8  # the intercepts are free, but for their sum
    weights = design.new_zeros(design.shape[1], n_classes)
    lengths = 0.5 ** torch.arange(16, dtype=design.dtype, device=design.device)
    for _ in range(100):
        shares = (design @ weights).softmax(1)
        gradient = design.T @ (importance * (shares - members)) + ridge.unsqueeze(1) * weights
        step = _newton_step(design * importance.sqrt(), shares, ridge, gradient)
        tried = weights - lengths[:, None, None] * step
        losses = -((design @ tried).log_softmax(2) * members * importance).sum((1, 2))
        losses = losses + (tried.square().sum(2) @ ridge) / 2
        weights = tried[losses.argmin()]
        if (gradient * step).sum() < 1e-10 * len(design):
            break
    return weights[:-1] / penalty.sqrt(), weights[-1]


def _newton_step(design: Tensor, shares: Tensor, ridge: Tensor, gradient: Tensor) -> Tensor:
    weighted = (shares.unsqueeze(2) * design.unsqueeze(1)).flatten(1)
    blocks = (weighted.T @ design).split(design.shape[1])
    hessian = torch.block_diag(*blocks) - weighted.T @ weighted
    hessian.diagonal().add_(ridge.repeat(len(blocks)))
    return torch.linalg.solve_ex(hessian, gradient.T.flatten())[0].view(len(blocks), -1).T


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
