"""Fitting multiple-kernel classifiers in a batch, such as those of all folds and all times.

A batch holds folds and time points. Labels are (batch, trials) class indices, with -1 for a trial that the
fit must not see.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.inputs import check_count
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.solvers.devices import batch_size, side_by_side
from cortigrasp.solvers.kernels import (
    Classmates,
    Machines,
    alignment,
    best_aligned_widths,
    class_probabilities,
    count_votes,
    fit_kernel_ridge,
    fit_slope,
    group_columns,
    pair_signs,
    rbf_kernels,
    squared_distances,
    weights_from_alignment,
)
from cortigrasp.solvers.mkl import fit_svms

_INNER_FOLDS = 3
# Inner fits only rank penalties and set one slope, so they stop at the gap that SimpleMKL's authors use.
_INNER_GAP = 0.01
_LEAST_LABELLINGS = 64  # in a batch, since each batch makes the kernels anew


@dataclass(frozen=True)
class MklSettings:
    groups: list[list[int]]
    widths: list[float]
    n_widths: int
    penalties: list[float]  # ascending
    class_weights: list[float] | None  # None balances the classes of each fit
    solver: str
    tol: float
    max_iter: int
    n_classes: int


def check_settings(params: Mapping[str, Any], n_features: int, classes: np.ndarray) -> MklSettings:
    """Check SimpleMKL's parameters against the data."""
    widths = _positive_numbers("widths", params["widths"])
    n_widths = len(widths) if params["n_widths"] is None else check_count("n_widths", params["n_widths"], 1)
    if n_widths > len(widths):
        raise CortigraspError(f"n_widths is {n_widths}, but there are {len(widths)} widths. Lower it.")
    if params["solver"] not in ("svm", "ridge"):
        raise CortigraspError(f"solver must be 'svm' or 'ridge', not {params['solver']!r}.")
    tol = params["tol"]
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise CortigraspError(f"tol is a relative duality gap, so it must lie between 0 and 1, not {tol!r}.")
    return MklSettings(
        groups=_groups(params["groups"], n_features),
        widths=widths,
        n_widths=n_widths,
        penalties=sorted(set(_positive_numbers("C", params["C"]))),
        class_weights=_class_weights(params["class_weight"], classes.tolist()),
        solver=params["solver"],
        tol=float(tol),
        max_iter=check_count("max_iter", params["max_iter"], 1),
        n_classes=len(classes),
    )


def _positive_numbers(name: str, given: Any) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise CortigraspError(f"{name} must be a positive number or a list of them, not {given!r}.")
    return values.tolist()


def _groups(given: Any, n_features: int) -> list[list[int]]:
    if given is None:
        return [list(range(n_features))]
    try:
        groups = [np.asarray(group) for group in given]
    except (TypeError, ValueError):
        groups = []
    if not groups or any(g.ndim != 1 or (g.size and g.dtype.kind not in "iu") for g in groups):
        raise CortigraspError("groups must be lists of column numbers, such as [[0, 1], [2, 3]].")
    for index, group in enumerate(groups):
        outside = group[(group < 0) | (group >= n_features)]
        if len(outside):
            raise CortigraspError(
                f"groups[{index}] names columns {listing(outside)}, but the features have columns "
                f"0 to {n_features - 1}. Correct the group."
            )
    empty = [index for index, group in enumerate(groups) if not group.size]
    if len(empty) == len(groups):
        raise CortigraspError("Every group is empty. Give at least one group some columns.")
    if empty:
        notice(
            f"Skipped the groups with no features: {listing(empty)} (counted from 0). Their weights are 0."
        )
    return [group.tolist() for group in groups]


def _class_weights(given: Any, classes: list[Any]) -> list[float] | None:
    if given is None:
        return [1.0] * len(classes)
    if isinstance(given, str) and given == "balanced":
        return None
    if not isinstance(given, Mapping):
        raise CortigraspError(f"class_weight must be None, 'balanced' or {{class: weight}}, not {given!r}.")
    # JSON and YAML turn a number that is a key into text.
    known = {str(label): label for label in classes} | {label: label for label in classes}
    unknown = [key for key in given if key not in known]
    if unknown:
        raise CortigraspError(
            f"class_weight names {listing(unknown)}, but the classes are {listing(classes)}."
        )
    by_class = {known[key]: weight for key, weight in given.items()}
    return _positive_numbers("class_weight", [by_class.get(label, 1.0) for label in classes])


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


@dataclass(frozen=True)
class MklFolds:
    """Features (times, trials, features), with masks (folds, trials) of the training and the test trials.

    `advance` is told of each number of fits done.
    """

    features: Tensor
    training: Tensor
    testing: Tensor
    settings: MklSettings
    scale_on_all: bool
    advance: Callable[[float], None]

    def classify(self, codes: Indices, groups: Indices, calibrate: bool) -> tuple[Array, dict[str, Array]]:
        """Return the test trials' probabilities (times, trials, classes), and each fit's details.

        `groups` is (folds, trials): what to keep whole when the penalty is chosen, or -1.
        """
        times, folds = self._problems()
        labels = torch.where(self.training, torch.as_tensor(codes, device=folds.device), -1)
        kept_whole = torch.as_tensor(groups, device=folds.device) if groups.max() >= 0 else None
        signs = pair_signs(self.settings.n_classes, self.features)
        size = self._batch_size(len(self.settings.groups) * len(self.settings.widths))

        def fit_some(some: slice) -> tuple[Tensor, ...]:
            own = folds[some]
            features = self._standardised(times[some], self.training[own])
            own_groups = None if kept_whole is None else kept_whole[own]
            fit = fit_batch(features, labels[own], self.settings, calibrate, own_groups)
            probabilities = class_probabilities(fit.margins, signs, fit.slope[:, None, None])
            return probabilities * self.testing[own].unsqueeze(-1), fit.kernel_weights, fit.penalty, fit.gap

        parts, batches = [], [slice(first, first + size) for first in range(0, len(times), size)]
        for part in side_by_side(fit_some, batches, folds.device):
            parts.append(part)
            self.advance(len(part[0]))
        by_fold, weights, penalty, gap = (
            torch.cat(part).unflatten(0, (len(self.features), -1)) for part in zip(*parts, strict=True)
        )
        report_convergence(gap, self.settings)
        details = {"kernel_weights": weights, "C": penalty, "gap": gap, "converged": gap <= self.settings.tol}
        return by_fold.sum(1).cpu().numpy(), {name: values.cpu().numpy() for name, values in details.items()}

    def classify_in_closed_form(self, labellings: Indices) -> NDArray[np.int16]:
        """Kernel ridge's predictions (labellings, times, trials), with weights learned from each labelling.

        Its penalty is the middle one of the list, so that nothing in it was tuned on the true labels.
        """
        labels = torch.as_tensor(labellings, device=self.features.device)
        predictions = labels.new_zeros(len(labels), *self.features.shape[:2])
        # Each takes half a float32 matrix.
        size = batch_size(2 * self.features.shape[1] ** 2, labels.device, least=_LEAST_LABELLINGS)
        batches = [slice(first, first + size) for first in range(0, len(labels), size)]
        problems = list(product(range(len(self.training)), batches))
        found = side_by_side(
            lambda pair: self._ridge_winners(pair[0], labels[pair[1]]), problems, labels.device
        )
        for winners, (fold, some) in zip(found, problems, strict=True):
            predictions[some, :, self.testing[fold]] = winners
            self.advance(len(self.features) * len(winners) / len(labels))
        return predictions.cpu().numpy().astype(np.int16)

    def _ridge_winners(self, fold: int, labels: Tensor) -> Tensor:
        """Return (labellings, times, test trials) for one fold."""
        settings, mask = self.settings, self.training[fold]
        train, test = mask.nonzero()[:, 0], self.testing[fold].nonzero()[:, 0]
        seen = labels[None, :, train]
        costs = median_low(settings.penalties) * trial_weights(seen, settings, self.features)
        costs = costs.to(rough_precision(costs))
        classmates, signs = Classmates(seen, costs.dtype), pair_signs(settings.n_classes, costs)

        def winners_at(time: Tensor) -> Tensor:
            features = self._standardised(time[None], mask[None])
            references = features[:, train]
            training = make_kernels(references, references, settings, costs.dtype)
            testing = make_kernels(features[:, test], references, settings, costs.dtype)
            weights = weights_from_alignment(classmates.alignment(training))
            pieces = (tensor.split(self._batch_size(4), 1) for tensor in (weights, seen, costs))
            margins = []
            for mixture, labelling, cost in zip(*pieces, strict=True):
                machines = fit_kernel_ridge(training, mixture, labelling, cost, settings.n_classes)
                margins.append(require_solved(machines).margins(testing)[0])
            return count_votes(torch.cat(margins), signs).argmax(-1)

        times = torch.arange(len(self.features), device=labels.device)
        return torch.stack([winners_at(time) for time in times], dim=1)

    def _problems(self) -> tuple[Tensor, Tensor]:
        """The index of the time and of the fold, for each fold of each time."""
        times = torch.arange(len(self.features), device=self.features.device)
        folds = torch.arange(len(self.training), device=self.features.device)
        return times.repeat_interleave(len(folds)), folds.repeat(len(times))

    def _batch_size(self, matrices_each: int) -> int:
        entries = matrices_each * self.features.shape[1] ** 2
        return batch_size(2 * entries * self.features.element_size(), self.features.device)

    def _standardised(self, times: Tensor, training: Tensor) -> Tensor:
        features = self.features[times]
        share = (training | self.scale_on_all).to(features.dtype).unsqueeze(1)
        share = share / share.sum(-1, keepdim=True)
        mean = share @ features
        deviation = (share @ (features - mean).square()).sqrt()
        # What a constant feature leaves after centring is rounding error.
        varies = deviation > features.shape[1] * torch.finfo(features.dtype).eps * mean.abs()
        return (features - mean) * torch.where(varies, 1 / deviation, 0)
