"""Training the members of a blend that are networks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cortigrasp.decoders.auto._ensembles import EachCopy, Ensemble, LSTMEnsemble, PerceptronEnsemble
from cortigrasp.decoders.auto._inner_folds import FittedMembers, InnerFolds
from cortigrasp.stages import MovingAverages
from cortigrasp.training._augmentation import Augmentation
from cortigrasp.training._crops import Crops, EnsembleBatches
from cortigrasp.training._objectives import EnsembleError
from cortigrasp.training._plan import Schedule, TrainingPlan, current_training
from cortigrasp.training._randomness import private_randomness

_STEPS_PER_EPOCH = 20
_CROP = 48
_CROPS_A_STEP = 16
_MOST_UNSCORED = 8
_LEAST_STEPS, _MOST_STEPS = 100, 600
_WEIGHT_DECAY = 0.1
_SPARSITY = 0.002
_RELEVANCE_SPANS = (2, 8, 200)  # the last is the slow level, which is taken from the others
_RELEVANCE_POWER = 0.7


@dataclass(frozen=True)
class NetworkRecipe:
    """`build` takes the numbers of copies, features and targets. The rest is as in `Augmentation`."""

    build: Callable[[int, int, int], Ensemble]
    learning_rate: float
    noise: float
    mixup: float
    drift: float = 0.3


_PERCEPTRON = partial(PerceptronEnsemble, width=24, hidden=48, spans=[1, 2, 4, 8, 16, 32])
_LSTM = partial(LSTMEnsemble, width=24, hidden=48)
# Mixing crops helps where the signal is weak, and blunts a strong nonlinear one. So one LSTM goes without.
NETWORKS = {
    "perceptron": NetworkRecipe(_PERCEPTRON, learning_rate=0.02, noise=0.5, mixup=0.3),
    "lstm": NetworkRecipe(_LSTM, learning_rate=0.015, noise=0.7, mixup=0.0),
    "lstm_mixup": NetworkRecipe(_LSTM, learning_rate=0.015, noise=0.5, mixup=0.5),
}


def feature_relevance(data: InnerFolds) -> Tensor:
    """Return each feature's squared correlation with the targets outside each fold, (folds, features)."""
    n_features = data.runs.x.shape[1]
    stage = MovingAverages(_RELEVANCE_SPANS, n_features).to(data.y.device)
    averages = data.runs.outputs(stage).unflatten(1, (len(_RELEVANCE_SPANS), -1))
    changes = (averages[:, :-1] - averages[:, -1:]).flatten(1)
    changes -= changes.mean(0)
    folds = list(zip(changes.split(data.sizes), data.y.split(data.sizes), strict=True))
    crosses = torch.stack([x.T @ y for x, y in folds])
    squares = torch.stack([x.square().sum(0) for x, _ in folds])
    explained = (crosses.sum(0) - crosses).square().mean(2) / (squares.sum(0) - squares + 1e-9)
    return explained.unflatten(1, (-1, n_features)).mean(1) + 1e-30


def fit_network(
    name: str,
    data: InnerFolds,
    relevance: Tensor,
    augmentation: Augmentation,
    n_lags: int,
    effort: float,
    seed: int,
) -> FittedMembers:
    """Train one copy of the network for each fold, on the other folds."""
    recipe, runs, device = NETWORKS[name], data.runs, data.y.device
    n_folds, (n_rows, n_targets) = len(data.sizes), data.y.shape
    folds = np.full(len(runs.x), -1)
    folds[runs.rows] = np.repeat(np.arange(n_folds), data.sizes)
    crops = Crops(runs.x, runs.spread(data.y), runs.lengths, 0)
    with private_randomness(seed, device):
        ensemble = recipe.build(n_folds, runs.x.shape[1], n_targets).to(device)
        emphasis = relevance**_RELEVANCE_POWER
        ensemble.relevance.copy_((emphasis / emphasis.mean(1, keepdim=True)).sqrt()[:, :, None])
        batches = EnsembleBatches(
            crops,
            folds,
            augmentation,
            data.channel_of,
            n_steps=_STEPS_PER_EPOCH,
            batch_size=min(_CROPS_A_STEP, 1 + math.ceil(n_rows / _CROP)),
            length=_CROP,
            n_unscored=min(n_lags - 1, _MOST_UNSCORED),
            seed=seed,
        )
    n_steps = min(max(2 * math.sqrt(n_rows), _LEAST_STEPS), _MOST_STEPS) * min(effort, 1)
    n_epochs = max(round(n_steps / _STEPS_PER_EPOCH), 1)
    # The falling rate does the work of a running average, and leaves no reason to stop early.
    schedule = Schedule(n_epochs, recipe.learning_rate, _WEIGHT_DECAY, seed, shape="trapezoid", averaging=0)
    trainer = current_training()
    validation = batches.left_out() if trainer.wants_validation else ()
    plan = TrainingPlan(ensemble, EnsembleError(sparsity=_SPARSITY), schedule, batches, validation, name=name)
    trained = trainer.train(plan).network

    ensemble.load_state_dict(trained.state_dict())
    # In float32, as trained, an LSTM runs several times as fast.
    each = replace(runs, x=crops.inputs).outputs(EachCopy(trained))
    each = each.double().unflatten(1, (n_folds, n_targets))
    held_out = torch.cat([rows[:, fold] for fold, rows in enumerate(each.split(data.sizes))])
    return FittedMembers([name], ensemble.eval(), held_out)
