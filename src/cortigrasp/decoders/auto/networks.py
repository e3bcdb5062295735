"""The networks of a blend. Each has several copies, which train side by side and are averaged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cortigrasp.decoders.auto.members import FittedMembers, InnerFolds
from cortigrasp.stages import MovingAverages, Stage
from cortigrasp.stages.base import exporting
from cortigrasp.training.batches import Crops, EnsembleBatches
from cortigrasp.training.plan import (
    Augmentation,
    EnsembleError,
    Schedule,
    TrainingPlan,
    current_training,
    private_randomness,
)

_STEPS_PER_EPOCH = 20
_CROP = 48
_CROPS_A_STEP = 16
_MOST_UNSCORED = 8
_LEAST_STEPS, _MOST_STEPS = 100, 600
_WEIGHT_DECAY = 0.1
_SPARSITY = 0.002
_RELEVANCE_SPANS = (2, 8, 200)  # the last is the slow level, which is taken from the others
_RELEVANCE_POWER = 0.7


class _Linears(nn.Module):
    """One linear layer for each copy, on (copies, rows, inputs)."""

    def __init__(self, n_copies: int, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        bound = n_inputs**-0.5
        self.weight = nn.Parameter(torch.empty(n_copies, n_inputs, n_outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(n_copies, 1, n_outputs).uniform_(-bound, bound))

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, x, self.weight)


class Ensemble(Stage):
    """Each copy weighs the features by its `relevance`, and mixes them into `width` signals.

    A subclass gives `each`, the step of every copy, and `batch`, which trains on (copies, crops, time,
    features) from the initial state.
    """

    relevance: Tensor

    def __init__(self, state_size: int, n_copies: int, n_features: int, width: int, **settings: Any) -> None:
        super().__init__((state_size,), n_copies=n_copies, n_features=n_features, width=width, **settings)
        self.n_copies = n_copies
        self.mixing = _Linears(n_copies, n_features, width)
        self.keep("relevance", torch.ones(n_copies, n_features, 1), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        outputs, state = self.each(self._mixed(x.expand(self.n_copies, -1, -1)), state)
        return outputs.mean(0), state

    def each(self, signals: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Take (copies, time, width) to (copies, time, targets) and the next state."""
        raise NotImplementedError

    def feature_norms(self) -> Tensor:
        """Return how much each copy leans on each feature, (copies, features)."""
        return self.mixing.weight.norm(dim=2)

    def _mixed(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.mixing.bias, x, self.mixing.weight * self.relevance)


class EachCopy(Stage):
    """Give every copy's outputs side by side, in place of their mean."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble
        self.initial_state = ensemble.initial_state

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        ensemble = self.ensemble
        outputs, state = ensemble.each(ensemble._mixed(x.expand(ensemble.n_copies, -1, -1)), state)
        return outputs.transpose(0, 1).flatten(1), state


class PerceptronEnsemble(Ensemble):
    """Half of the signals are rectified, all are averaged over `spans`, and two hidden layers read those."""

    floor: Tensor

    def __init__(
        self, n_copies: int, n_features: int, n_targets: int, width: int, hidden: int, spans: Sequence[float]
    ) -> None:
        averages = MovingAverages(spans, n_copies * width)
        settings = {"n_targets": n_targets, "hidden": hidden, "spans": list(spans)}
        super().__init__(averages.initial_state.numel(), n_copies, n_features, width, **settings)
        self.averages = averages
        self.n_spans = len(spans)
        self.keep("floor", torch.where(torch.arange(width) < width // 2, -torch.inf, 0.0))
        self.layers = nn.Sequential(
            _Linears(n_copies, len(spans) * width, hidden),
            nn.ReLU(),
            _Linears(n_copies, hidden, hidden),
            nn.ReLU(),
            _Linears(n_copies, hidden, n_targets),
        )
        self.double()

    def each(self, signals: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        columns = signals.clamp(min=self.floor).transpose(0, 1).flatten(1)
        averaged, state = self.averages(columns, state.view_as(self.averages.initial_state), 0)
        by_copy = averaged.unflatten(1, (self.n_spans, self.n_copies, signals.shape[2])).permute(2, 0, 1, 3)
        return self.layers(by_copy.flatten(2)), state.flatten()

    def batch(self, x: Tensor) -> Tensor:
        n_copies, n_crops, length, _ = x.shape
        signals = self._mixed(x.flatten(1, 2)).clamp(min=self.floor)
        # The averages of a crop are one matrix product, with the stage's responses to impulses.
        impulses = torch.eye(length, dtype=x.dtype, device=x.device)
        responses = self.averages(impulses, x.new_zeros(self.n_spans, 1, length + 1), 0)[0]
        responses = responses.reshape(-1, length).expand(n_copies * n_crops, -1, -1)
        averaged = responses.bmm(signals.view(n_copies * n_crops, length, -1))
        return self.layers(averaged.view(n_copies, n_crops * length, -1)).unflatten(1, (n_crops, length))


class LSTMEnsemble(Ensemble):
    """One LSTM layer on the signals, and a linear readout. On a CPU it trains much faster than a GRU."""

    def __init__(self, n_copies: int, n_features: int, n_targets: int, width: int, hidden: int) -> None:
        super().__init__(
            2 * n_copies * hidden, n_copies, n_features, width, n_targets=n_targets, hidden=hidden
        )
        self.hidden = hidden
        self.lstms: Any = nn.ModuleList(nn.LSTM(width, hidden, batch_first=True) for _ in range(n_copies))
        self.head = _Linears(n_copies, hidden, n_targets)
        self.double()

    def each(self, signals: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        memory = state.view(2, self.n_copies, 1, self.hidden)
        if exporting():
            hidden, memory = self._looped(signals, memory)
        elif signals.shape[1] == 0:
            hidden = signals.new_zeros(self.n_copies, 0, self.hidden)
        elif signals.shape[1] == 1:
            memory = self._one_step(signals, memory)
            hidden = memory[0]
        else:
            hidden, memory = self._by_layers(signals, memory)
        return self.head(hidden), memory.flatten()

    def batch(self, x: Tensor) -> Tensor:
        signals = self._mixed(x.flatten(1, 2)).unflatten(1, x.shape[1:3])
        hidden = torch.stack([lstm(crops)[0] for lstm, crops in zip(self.lstms, signals, strict=True)])
        return self.head(hidden.flatten(1, 2)).unflatten(1, x.shape[1:3])

    def _one_step(self, signals: Tensor, memory: Tensor) -> Tensor:
        """The live step, for which setting up a layer would cost more than its arithmetic."""
        gates = []
        for index, lstm in enumerate(self.lstms):
            from_input = F.linear(signals[index], lstm.weight_ih_l0, lstm.bias_ih_l0)
            gates.append(from_input + F.linear(memory[0, index], lstm.weight_hh_l0, lstm.bias_hh_l0))
        last, cell = _lstm_update(torch.stack(gates), memory[1])
        return torch.stack([last, cell])

    def _by_layers(self, signals: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        outputs, memories = [], []
        for index, lstm in enumerate(self.lstms):
            own = memory[:, index : index + 1].clone()
            output, (last, cell) = lstm(signals[index : index + 1], (own[0], own[1]))
            outputs.append(output)
            memories.append(torch.stack([last, cell]))
        return torch.cat(outputs), torch.cat(memories, dim=1)

    @torch.jit.unused
    def _looped(self, signals: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """torch.export unrolls `nn.LSTM` to the example's length, but keeps a `while_loop`."""
        n = signals.shape[1]
        into = torch.stack([lstm.weight_ih_l0.T for lstm in self.lstms])
        back = torch.stack([lstm.weight_hh_l0.T for lstm in self.lstms])
        bias = torch.stack([lstm.bias_ih_l0 + lstm.bias_hh_l0 for lstm in self.lstms])[:, None]
        # Never 0 or 1 rows, on which it would specialise.
        padded = torch.cat([signals, signals.new_zeros(self.n_copies, 2, signals.shape[2])], dim=1)
        drives = torch.baddbmm(bias, padded, into).transpose(0, 1).contiguous()

        def step(time: Tensor, last: Tensor, cell: Tensor, hidden: Tensor) -> tuple[Tensor, ...]:
            gates = torch.baddbmm(drives.index_select(0, time[None]).transpose(0, 1), last, back)
            last, cell = _lstm_update(gates, cell)
            return time + 1, last, cell, hidden.index_copy(0, time[None], last.transpose(0, 1))

        zero = signals.new_zeros((), dtype=torch.int64)
        start = (
            zero,
            memory[0].clone(),
            memory[1].clone(),
            drives.new_zeros(n + 2, self.n_copies, self.hidden),
        )
        stop = signals.new_full((), n, dtype=torch.int64)
        _, last, cell, hidden = torch.while_loop(lambda time, *_: time < stop, step, start)
        return hidden.narrow(0, 0, n).transpose(0, 1), torch.stack([last, cell])


def _lstm_update(gates: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next output and cell, for gates in torch's order."""
    admit, keep, candidate, emit = gates.chunk(4, dim=2)
    cell = keep.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * cell.tanh(), cell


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
