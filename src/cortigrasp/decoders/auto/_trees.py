"""The member of a blend that is made of boosted trees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.auto._inner_folds import FittedMembers, InnerFolds
from cortigrasp.decoders.auto._stages import TreeSums
from cortigrasp.solvers._upload import upload
from cortigrasp.stages import MovingAverages, Parallel, Sequential, Standardise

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
