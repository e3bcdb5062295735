"""The inner folds on which a blend's members are fitted, and the members that have a closed form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.decoders.wiener import LaggedFilter, PolynomialFilter, WienerCascade
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.moments import NARROW
from cortigrasp.solvers.ridge import regularised_cholesky, solve_factored
from cortigrasp.solvers.small_fits import fit_polynomials
from cortigrasp.solvers.split import Split
from cortigrasp.stages import MovingAverages, Parallel, Sequential, Stage, Standardise

_SNAP = 0.25  # of a fold's length
_N_SPANS = 5
_PENALTIES = (3e-4, 3e-3, 3e-2, 0.3, 3.0, 30.0)  # times the number of rows
_MOST_FEATURES = 400
_DEGREE = 3
_LEVEL_SPANS = 10  # a level is the mean over this many of the longest span
_LEVEL_REMOVED = 0.8


class FittedMembers(NamedTuple):
    """`stage` gives each named member's targets side by side; `held_out` is (rows, members * targets)."""

    names: list[str]
    stage: Stage
    held_out: Tensor


@dataclass(frozen=True)
class InnerFolds:
    """Standardised features, and standardised targets `y` of the rows in the order of time.

    The folds are consecutive, with `sizes` rows each. `channel_of` numbers each feature's channel.
    """

    runs: FeatureRuns
    y: Tensor
    sizes: list[int]
    channel_of: Tensor

    def as_split(self, n_lags: int) -> Split:
        """Return the rows with one block a fold."""
        blocks = np.split(self.runs.rows, np.cumsum(self.sizes)[:-1])
        return Split.of(self.runs.x, self.runs.spread(self.y), blocks, n_lags, self.runs.lengths.tolist())


def fold_sizes(times: Indices, cuts: Indices, n_folds: int) -> list[int]:
    """Cut ascending times into equal folds, but at the edge of a trial or a file where one is near."""
    n_rows = len(times)
    edges = np.flatnonzero(np.diff(np.searchsorted(cuts, times, "right"))) + 1
    ends = np.arange(1, n_folds) * n_rows // n_folds
    if len(edges):
        nearest = edges[np.abs(edges - ends[:, None]).argmin(1)]
        ends = np.where(np.abs(nearest - ends) < _SNAP * (n_rows // n_folds), nearest, ends)
    return np.diff(np.r_[0, ends, n_rows]).tolist()


def fit_cascade(data: InnerFolds, n_lags: int) -> FittedMembers:
    """Fit the Wiener cascade of the papers."""
    whole = data.as_split(n_lags)
    folds = range(len(whole.parts))
    tuned: list[WienerCascade] = []
    held_out = []
    for fold in reversed(folds):
        train, test = whole.take(other for other in folds if other != fold), whole.take([fold])
        if tuned and whole.width > NARROW:  # each further penalty would cost a large factorisation
            cascade = WienerCascade(n_lags, float(tuned[0].model.alpha.median()))
            cascade.fit_split(train, None)
        else:
            cascade = WienerCascade(n_lags)
            cascade.fit_split(train, test)
            tuned.append(cascade)
        held_out.append(cascade.predict_split(test))
    final = WienerCascade(n_lags)
    final.fit_whole(whole, tuned)
    return FittedMembers(["cascade"], final.model, torch.cat(held_out[::-1]))


def fit_history_ridge(data: InnerFolds, relevance: Tensor, longest_span: float) -> FittedMembers:
    """Fit ridge regression on moving averages, alone and followed by a polynomial.

    A feature's penalty falls as its correlation with the targets rises, so that a few good features are not
    drowned by many idle ones. `relevance` ranks the features, where there are too many to take all.
    """
    columns = relevance.argsort(descending=True, stable=True)[:_MOST_FEATURES].sort().values
    ones = data.y.new_ones(len(columns))
    spans = np.geomspace(1, longest_span, _N_SPANS).round(3).tolist()
    stages = [Standardise.of(columns, 0 * ones, ones), MovingAverages(spans, len(columns)).to(ones.device)]
    averages = data.runs.outputs(Sequential(stages).to(ones.device)).unflatten(1, (_N_SPANS, -1))

    centre = averages.mean(0)
    bumps = upload(_bumps(spans), ones.device)
    design = (bumps @ averages.sub_(centre)).flatten(1)
    spread = design.square().mean(0).sqrt()
    gain = torch.where(spread > 1e-9, 1 / spread, 0.0)
    weights, held_out = _ridge_by_folds(design.mul_(gain), data, round(_LEVEL_SPANS * longest_span))

    n_targets = data.y.shape[1]
    ridge = LaggedFilter(design.shape[1], n_targets, 1).to(ones.device)
    on_bumps = (weights * gain[:, None]).unflatten(0, (_N_SPANS, -1))
    ridge.weight.data.copy_(torch.einsum("bs,bft->tsf", bumps, on_bumps).flatten(1)[:, :, None])
    ridge.centre.copy_(centre.flatten())
    # On held-out outputs the polynomial also learns how far to trust them.
    polynomial = _polynomial(held_out, data.y)
    both = Parallel([Sequential([]).to(ones.device), polynomial])
    with torch.no_grad():
        held_out = both(held_out, both.initial_state, 0)[0]
    return FittedMembers(["history_ridge", "history_cascade"], Sequential([*stages, ridge, both]), held_out)


def _bumps(spans: list[float]) -> Array:
    """Return the mixing of averages into windows that peak at ever longer delays, (windows, spans).

    Every average weighs the present sample most. Ridge on those would resist a response that is delayed.
    """
    return np.eye(len(spans)) - np.diag(np.divide(spans[:-1], spans[1:]), -1)


def _ridge_by_folds(design: Tensor, data: InnerFolds, level_rows: int) -> tuple[Tensor, Tensor]:
    """Return the folds' mean weights and their held-out outputs, each target's at its best penalty."""
    grams, crosses = [], []
    for x, y in zip(design.split(data.sizes), data.y.split(data.sizes), strict=True):
        x, y = _without_levels(x, level_rows), _without_levels(y, level_rows)
        grams.append(x.T @ x)
        crosses.append(x.T @ y)
    whole_gram, whole_cross = sum(grams[1:], grams[0]), sum(crosses[1:], crosses[0])
    penalties = upload(_PENALTIES, design.device) * len(design)

    paths, outputs = [], []
    for x, gram, cross in zip(design.split(data.sizes), grams, crosses, strict=True):
        paths.append(_ridge_path(whole_gram - gram, whole_cross - cross, penalties))
        outputs.append(x @ paths[-1])
    # By correlation within folds: the polynomial mends the scale, and the folds' levels are drift.
    centred = torch.cat([part - part.mean(1, keepdim=True) for part in outputs], dim=1)
    r = ((centred * data.y).mean(1) / centred.square().mean(1).sqrt()).nan_to_num(0.0, 0.0, 0.0)
    best = (r + r.mean(1, keepdim=True)).argmax(0)

    def at_best(path: Tensor) -> Tensor:
        return path.gather(0, best.expand(1, path.shape[1], -1))[0]

    return at_best(torch.stack(paths).mean(0)), at_best(torch.cat(outputs, dim=1))


def _without_levels(values: Tensor, level_rows: int) -> Tensor:
    """Remove most of each stretch's mean. Slow levels are few, and correlate by accident."""
    stretches = values.tensor_split(math.ceil(len(values) / level_rows))
    return torch.cat([stretch - _LEVEL_REMOVED * stretch.mean(0) for stretch in stretches])


def _ridge_path(gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
    """Return weights of (penalties, columns, targets)."""
    squares = gram.diagonal().clamp(min=0)
    explained = cross.square().mean(1) / (squares + 1e-9)
    by_feature = explained.unflatten(0, (_N_SPANS, -1)).mean(0) + 1e-30
    prior_variance = (by_feature / by_feature.mean()).repeat(_N_SPANS) + 1e-6
    weights = []
    for penalty in penalties:
        factor = regularised_cholesky(gram, squares, (penalty / prior_variance)[None])
        weights.append(solve_factored(factor, cross))
    return torch.cat(weights)


def _polynomial(outputs: Tensor, targets: Tensor) -> PolynomialFilter:
    n_targets = targets.shape[1]
    stage = PolynomialFilter(n_targets, n_targets, 1, _DEGREE).to(targets.device)
    fitted = fit_polynomials(outputs, targets, _DEGREE)
    stage.weight.data[:, :, 0].diagonal().fill_(1.0)
    stage.coefficients.data.copy_(fitted.coefficients)
    stage.middle.copy_(fitted.middle)
    stage.reach.copy_(fitted.reach)
    return stage
