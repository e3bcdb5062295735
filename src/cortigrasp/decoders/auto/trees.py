"""The boosted trees of a blend, and its other steps that have no memory: the limiter and the weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.auto.members import FittedMembers, InnerFolds
from cortigrasp.solvers.devices import upload
from cortigrasp.stages import MovingAverages, Parallel, Sequential, Stage, Standardise

_LIMIT = 4.0  # standard deviations
_ROUNDS = 3
_SPANS = (1, 2, 4, 8, 16, 32)
_MOST_FEATURES = 16
_MOST_ROWS = 4000
_TREES_A_FOLD = 300  # for all targets together, at full effort
_LEAST_TREES, _MOST_TREES = 20, 60  # for one target
_DEPTH = 3
_SUM_OF_RATES = 6.0  # fewer trees take longer steps
_SHARE_OF_COLUMNS = 0.6
# Trees are grown on inputs rounded to 1 / _GRID, and cut halfway between such values. Else a cut could fall
# within the rounding noise of a silent unit's average, and the output would depend on the chunking.
_GRID = 1024


class Clip(Stage):
    """Limit standardised features, so that neither an artefact nor a rare unit's spike can dominate."""

    def __init__(self, limit: float) -> None:
        super().__init__(limit=limit)
        self.limit = float(limit)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x.clamp(-self.limit, self.limit), state


def fit_limiter(x: Tensor) -> Sequential:
    """Return a stage that clips standardised features, after undoing what outliers did to their scale.

    One large artefact inflates a standard deviation, and leaves all other samples too small to learn from.
    """
    spread = x.std(0, correction=0)
    centre, gain = torch.zeros_like(spread), torch.ones_like(spread)
    for _ in range(_ROUNDS):
        clipped = ((x - centre) * gain).clamp_(-_LIMIT, _LIMIT)
        centre = centre + clipped.mean(0) / gain
        gain = gain * torch.where(spread > 0, spread / clipped.std(0, correction=0), 1.0)
    columns = torch.arange(len(gain), device=x.device)
    return Sequential([Standardise.of(columns, centre, gain), Clip(_LIMIT).to(x.device)])


class TreeSums(Stage):
    """Give each target the sum of `n_trees` full binary trees.

    A tree's cuts are listed level by level. Cut k leads on to 2k + 2 where the input in its column is above
    its threshold, and else to 2k + 1. The count runs on from the last cut into the leaves.
    """

    columns: Tensor
    thresholds: Tensor
    leaves: Tensor
    tree_numbers: Tensor

    def __init__(self, n_targets: int, n_trees: int, depth: int) -> None:
        super().__init__(n_targets=n_targets, n_trees=n_trees, depth=depth)
        self.depth = depth
        self.n_cuts = 2**depth - 1
        self.register_buffer("columns", torch.zeros(n_targets, n_trees, self.n_cuts, dtype=torch.int64))
        self.keep("thresholds", torch.zeros(n_targets, n_trees, self.n_cuts), stored=True)
        self.keep("leaves", torch.zeros(n_targets, n_trees, self.n_cuts + 1), stored=True)
        self.register_buffer("tree_numbers", torch.arange(n_targets * n_trees), persistent=False)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        columns, thresholds = self.columns.flatten(), self.thresholds.flatten()
        roots = self.tree_numbers * self.n_cuts
        nodes = roots.new_zeros(x.shape[0], roots.shape[0])
        for _ in range(self.depth):
            cuts = roots + nodes
            above = x.gather(1, columns[cuts]) > thresholds[cuts]
            nodes = 2 * nodes + 1 + above.long()
        values = self.leaves.flatten()[nodes + (roots + self.tree_numbers - self.n_cuts)]
        return values.unflatten(1, self.leaves.shape[:2]).sum(2), state


class Blend(Stage):
    """Average the members' standardised outputs with each target's `weights`, and undo the standardising.

    The input is ordered by member, then target. `inner_fvaf` keeps each member's score on the held-out
    training rows.
    """

    weights: Tensor
    inner_fvaf: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(self, members: Sequence[str], n_targets: int) -> None:
        super().__init__(members=list(members), n_targets=n_targets)
        self.members = list(members)
        self.keep("weights", torch.zeros(len(members), n_targets), stored=True)
        self.keep("inner_fvaf", torch.zeros(len(members), n_targets), stored=True)
        self.keep("mean", torch.zeros(n_targets), stored=True)
        self.keep("scale", torch.ones(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        blended = (x.unflatten(1, self.weights.shape) * self.weights).sum(1)
        return torch.addcmul(self.mean, blended, self.scale), state


def trees_per_target(n_targets: int, effort: float) -> int:
    """Share out a fold's trees. Return 0 where each target would get too few to be of use."""
    n_trees = min(round(_TREES_A_FOLD * min(effort, 1)) // n_targets, _MOST_TREES)
    return n_trees if n_trees >= _LEAST_TREES else 0


def add_trees(
    history: FittedMembers, data: InnerFolds, relevance: Tensor, n_trees: int, seed: int
) -> FittedMembers:
    """Return the history members, and after them trees on their ridge's output and on moving averages.

    A tree cuts along one column at a time, so it cannot pool many weak features. The ridge does that for it.
    """
    device, n_targets = data.y.device, data.y.shape[1]
    features = relevance.argsort(descending=True, stable=True)[:_MOST_FEATURES].sort().values
    averages = Sequential([_select(features), MovingAverages(_SPANS, len(features)).to(device)])
    inputs = torch.cat([history.held_out, data.runs.outputs(averages)], dim=1)
    n_history = history.held_out.shape[1]
    columns = [np.r_[target, n_history : inputs.shape[1]] for target in range(n_targets)]

    # scikit-learn grows trees on the host.
    rounded, y = (inputs * _GRID).round().cpu().numpy(), data.y.cpu().numpy()
    folds = np.repeat(np.arange(len(data.sizes)), data.sizes)
    held_out = np.empty_like(y)
    models = []
    for target, own in enumerate(columns):
        by_fold, held_out[:, target] = _boost_by_folds(rounded[:, own], y[:, target], folds, n_trees, seed)
        models.append(by_fold)

    trees = as_stage(models, columns)
    trees.thresholds.floor_().add_(0.5).div_(_GRID)
    outputs = Parallel([_select(torch.arange(n_history, device=device)), trees.to(device)])
    stage = Sequential([Parallel([history.stage, averages]), outputs])
    all_held_out = torch.cat([history.held_out, upload(held_out, device)], dim=1)
    return FittedMembers([*history.names, "trees"], stage, all_held_out)


def _select(columns: Tensor) -> Standardise:
    ones = torch.ones_like(columns, dtype=torch.float64)
    return Standardise.of(columns, 0 * ones, ones)


def _boost_by_folds(x: Array, y: Array, folds: Indices, n_trees: int, seed: int) -> tuple[list[Any], Array]:
    """Return a model fitted without each fold, and their predictions of those folds."""
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import, and only a fit needs it

    models, held_out = [], np.empty_like(y)
    with threadpool_limits(1, "openmp"):  # trees this small gain nothing from threads
        for fold in np.unique(folds):
            rows = np.flatnonzero(folds != fold)
            rows = rows[:: math.ceil(len(rows) / _MOST_ROWS)]
            model = HistGradientBoostingRegressor(
                learning_rate=_SUM_OF_RATES / n_trees,
                max_iter=n_trees,
                max_depth=_DEPTH,
                max_features=_SHARE_OF_COLUMNS,
                early_stopping=False,
                random_state=(seed + int(fold)) % 2**32,
            )
            models.append(model.fit(x[rows], y[rows]))
            held_out[folds == fold] = model.predict(x[folds == fold])
    return models, held_out


def as_stage(models: Sequence[Sequence[Any]], columns: Sequence[Indices]) -> TreeSums:
    """Return a stage that gives the mean of each target's models, which read that target's `columns`."""
    first = models[0][0]
    stage = TreeSums(len(models), len(models[0]) * first.n_iter_, first.max_depth)
    cut_columns = np.zeros(stage.columns.shape, np.int64)
    thresholds, leaves = np.zeros(stage.thresholds.shape), np.zeros(stage.leaves.shape)
    for target, copies in enumerate(models):
        # scikit-learn has no public view of these trees.
        trees = [(model, tree.nodes) for model in copies for (tree,) in model._predictors]
        for index, (model, nodes) in enumerate(trees):
            cuts, ends = _filled_out(nodes, stage.depth)
            cut_columns[target, index] = columns[target][cuts["feature_idx"]]
            thresholds[target, index] = cuts["num_threshold"]
            baseline = model._baseline_prediction.item() / model.n_iter_
            leaves[target, index] = (ends["value"] + baseline) / len(copies)
    stage.columns.copy_(torch.from_numpy(cut_columns))
    stage.thresholds.copy_(torch.from_numpy(thresholds))
    stage.leaves.copy_(torch.from_numpy(leaves))
    return stage


def _filled_out(nodes: NDArray[Any], depth: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a full tree's cuts, level by level, and its leaves. An early leaf is both its own children."""
    order = [0]
    for position in range(2**depth - 1):
        node = nodes[order[position]]
        order += [order[position]] * 2 if node["is_leaf"] else [int(node["left"]), int(node["right"])]
    return nodes[order[: 2**depth - 1]], nodes[order[2**depth - 1 :]]
