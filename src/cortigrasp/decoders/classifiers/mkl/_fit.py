"""Fit a batch of multiple-kernel classifiers: widths, the penalty, the machines and their calibration.

A batch holds folds and time points. Labels are (batch, trials) class indices, with -1 for a trial that the
fit must not see.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.decoders.classifiers.mkl._settings import MklSettings
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers.kernel._kernel_ridge import fit_kernel_ridge, weights_from_alignment
from cortigrasp.solvers.kernel._kernels import (
    alignment,
    best_aligned_widths,
    group_columns,
    rbf_kernels,
    squared_distances,
)
from cortigrasp.solvers.kernel._pairwise import Machines, count_votes, fit_slope, pair_signs
from cortigrasp.solvers.kernel._svm import fit_svms

_INNER_FOLDS = 3
# Inner fits only rank penalties and set one slope, so they stop at the gap that SimpleMKL's authors use.
_INNER_GAP = 0.01


class MklFit(NamedTuple):
    coefficients: Tensor  # (batch, trials, pairs)
    intercepts: Tensor  # (batch, pairs)
    kernel_weights: Tensor  # (batch, groups, widths)
    margins: Tensor  # (batch, trials, pairs), of the trials left out too
    slope: Tensor  # (batch,), as are the rest
    penalty: Tensor
    objective: Tensor
    gap: Tensor


def make_kernels(
    rows: Tensor, references: Tensor, settings: MklSettings, dtype: torch.dtype | None = None
) -> Tensor:
    """Return the kernels between two sets of (batch, trials, features), for the groups that are not empty."""
    columns = group_columns([group for group in settings.groups if group]).to(rows.device)
    distances = squared_distances(rows, references, columns).to(dtype or rows.dtype)
    return rbf_kernels(distances, distances.new_tensor(settings.widths))


def trial_weights(labels: Tensor, settings: MklSettings, like: Tensor) -> Tensor:
    """Each trial's class weight, and 0 for a trial that is left out."""
    members = (labels.unsqueeze(-1) == torch.arange(settings.n_classes, device=labels.device)).to(like.dtype)
    if settings.class_weights is not None:
        return members @ like.new_tensor(settings.class_weights)
    counts = members.sum(-2, keepdim=True)
    return (members * counts.mean(-1, keepdim=True) / counts).sum(-1)


def rough_precision(costs: Tensor) -> torch.dtype:
    """Return float32, where its rounding times these costs stays far below a margin of one."""
    return torch.float32 if costs.sum(-1).max() * torch.finfo(torch.float32).eps < 0.01 else costs.dtype


def fit_batch(
    features: Tensor,
    labels: Tensor,
    settings: MklSettings,
    calibrate: bool = True,
    groups: Tensor | None = None,
) -> MklFit:
    """Fit one classifier for each entry of features (batch, trials, features).

    Without `calibrate`, a single penalty needs no inner fits, and the slope is 1. The inner folds keep
    `groups` whole, which are numbered from 0 and shaped as the labels.
    """
    kernels = make_kernels(features, features, settings)
    batch = torch.arange(len(kernels), device=kernels.device)
    filled = [bool(group) for group in settings.groups]
    places = torch.tensor(filled, device=kernels.device).repeat_interleave(len(settings.widths)).nonzero()
    places = places.T.expand(len(kernels), -1)
    if settings.n_widths < len(settings.widths):
        kept = best_aligned_widths(kernels, labels, sum(filled), settings.n_widths)
        kernels, places = kernels[batch.unsqueeze(1), kept], places.gather(1, kept)

    if calibrate or len(settings.penalties) > 1:
        penalty, slope, start = _tune(kernels, labels, settings, groups)
    else:
        slope, start = kernels.new_ones(len(kernels)), None
        penalty = slope * settings.penalties[0]
    if settings.tol >= _INNER_GAP:
        kernels = kernels.to(rough_precision(penalty.max() * trial_weights(labels, settings, kernels)))
    machines = _fit_machines(kernels, labels, penalty.unsqueeze(1), settings, settings.tol, start)

    weights = kernels.new_zeros(len(kernels), len(filled) * len(settings.widths))
    return MklFit(
        coefficients=machines.coefficients[:, 0],
        intercepts=machines.intercepts[:, 0],
        kernel_weights=weights.scatter_(1, places, machines.weights[:, 0]).unflatten(1, (len(filled), -1)),
        margins=machines.margins(kernels)[:, 0].to(features.dtype),
        slope=slope,
        penalty=penalty,
        objective=machines.objective[:, 0],
        gap=machines.gap[:, 0],
    )


def report_convergence(gaps: Tensor, settings: MklSettings) -> None:
    """Tell the user of the fits that stopped short of their gap."""
    short = int((gaps > settings.tol).sum())
    if short:
        which = "The fit" if gaps.numel() == 1 else f"{short} of {gaps.numel()} fits"
        notice(
            f"{which} did not converge: the duality gap is up to {float(gaps.max()):.2g}, above "
            f"tol={settings.tol:g}. Raise max_iter (now {settings.max_iter}) or tol, or lower C."
        )


def require_solved(machines: Machines) -> Machines:
    """Refuse machines that rounding error has destroyed."""
    if not machines.gap.isfinite().all():
        raise CortigraspError(
            "The kernel system is singular at this precision. Lower C, and standardise the features."
        )
    return machines


def _fit_machines(
    kernels: Tensor,
    labels: Tensor,
    penalties: Tensor,
    settings: MklSettings,
    tol: float,
    start: tuple[Tensor, Tensor] | None = None,
) -> Machines:
    """penalties: (batch or 1, penalties)."""
    costs = penalties.to(kernels.dtype).unsqueeze(-1) * trial_weights(labels, settings, kernels).unsqueeze(1)
    if settings.solver == "ridge":
        labellings = labels.unsqueeze(1)
        weights = weights_from_alignment(alignment(kernels, labellings)).expand(-1, costs.shape[1], -1)
        return require_solved(fit_kernel_ridge(kernels, weights, labellings, costs, settings.n_classes))
    if start is not None:
        start = start[0].to(kernels.dtype), start[1].to(kernels.dtype)
    return require_solved(
        fit_svms(kernels, labels, costs, settings.n_classes, tol=tol, max_iter=settings.max_iter, start=start)
    )


def _inner_folds(labels: Tensor, n_classes: int, groups: Tensor | None = None) -> Tensor:
    """Deal each class's trials to the inner folds in turn. A class's only trial is never held out (-1).

    Groups are dealt instead, where that leaves every class in every inner fit.
    """
    members = labels.unsqueeze(-1) == torch.arange(n_classes, device=labels.device)
    turn = ((members.cumsum(1) - 1) * members).sum(-1)
    has_company = (members & (members.sum(1, keepdim=True) > 1)).any(-1)
    by_trial = torch.where(has_company, turn % _INNER_FOLDS, -1)
    if groups is None:
        return by_trial
    by_group = torch.where(labels >= 0, groups % _INNER_FOLDS, -1)
    trains = by_group.unsqueeze(1) != torch.arange(_INNER_FOLDS, device=labels.device).unsqueeze(1)
    class_trains = (trains.unsqueeze(-1) & members.unsqueeze(1)).any(2)
    return torch.where(class_trains.flatten(1).all(1, keepdim=True), by_group, by_trial)


def _tune(
    kernels: Tensor, labels: Tensor, settings: MklSettings, groups: Tensor | None
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """The penalty that is most accurate on inner folds (the lowest of a tie), and its calibration slope.

    The mean of its inner solutions comes last, as a warm start.
    """
    folds = _inner_folds(labels, settings.n_classes, groups)
    penalties = kernels.new_tensor(settings.penalties)
    signs = pair_signs(settings.n_classes, kernels)
    importance = trial_weights(labels, settings, kernels)
    rough = kernels.to(rough_precision(penalties[-1] * importance))
    margins = kernels.new_zeros(len(labels), len(penalties), labels.shape[1], len(signs))
    fits = []
    for fold in range(_INNER_FOLDS):
        held_out = folds == fold
        machines = _fit_machines(
            rough, labels.masked_fill(held_out, -1), penalties[None], settings, _INNER_GAP
        )
        margins = torch.where(held_out[:, None, :, None], machines.margins(rough), margins)
        fits.append(machines)
    importance = importance * (folds >= 0)
    correct = count_votes(margins, signs).argmax(-1) == labels.unsqueeze(1)
    scores = (correct * importance.unsqueeze(1)).sum(-1)
    # Equal sums of weights can differ in their last digit.
    best = (scores >= scores.amax(-1, keepdim=True) * (1 - 1e-6)).byte().argmax(-1)
    chosen = torch.arange(len(labels), device=labels.device), best
    coefficients = torch.stack([fit.coefficients[chosen] for fit in fits], 1).mean(1, keepdim=True)
    weights = torch.stack([fit.weights[chosen] for fit in fits], 1).mean(1, keepdim=True)
    return penalties[best], fit_slope(margins[chosen], signs, labels, importance), (coefficients, weights)
