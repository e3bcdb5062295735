"""All that it takes to train one network, as a decoder hands it to Lightning."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from cortigrasp.training._augmentation import Augmentation

if TYPE_CHECKING:
    from cortigrasp.training._training import Training

_WARM_UP, _DECAY = 0.05, 0.5  # the shares of a trapezoid's steps in which the learning rate rises and falls


class Batch(NamedTuple):
    """Crops of a recording, or trials.

    For crops, `inputs` and `targets` are (crops, time, columns), and `weights` is true where a sample is
    scored. An ensemble's have a first axis more, for its copies. For trials, `inputs` is (trials, channels,
    samples), `targets` has each one's class, or after mixup its share of each class, and `weights` makes the
    classes count alike.
    """

    inputs: Tensor
    targets: Tensor
    weights: Tensor


class RandomBatches:
    """One epoch of training batches, each drawn at random on the device where the examples are.

    A subclass gives `draw`. `examples` are the tensors that it draws from.
    """

    def __init__(
        self, examples: Sequence[Tensor], n_steps: int, batch_size: int, augmentation: Augmentation
    ) -> None:
        self.examples, self.batch_size, self.augmentation = examples, batch_size, augmentation
        self.device = examples[0].device
        self.n_drawn = 0
        self._n_steps = n_steps

    def draw(self) -> Batch:
        raise NotImplementedError

    def __len__(self) -> int:
        return self._n_steps

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(self._n_steps):
            batch = self.draw()
            self.n_drawn += 1
            yield batch

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._n_steps} of {self.batch_size}, {self.augmentation})"


class Evaluated(NamedTuple):
    """A held-out batch's loss, and the predictions and truths of its scored rows."""

    loss: Tensor
    predicted: Tensor
    truth: Tensor


class Objective(Protocol):
    """How a network's outputs are judged. `n_classes` is 0 for continuous targets."""

    @property
    def n_classes(self) -> int: ...

    def losses(self, network: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return a training batch's loss, and what is minimised, which may hold a penalty too."""

    def evaluate(self, network: Any, batch: Batch) -> Evaluated: ...


@dataclass(frozen=True)
class Schedule:
    """How long a network is trained, and with which steps of AdamW.

    `patience` counts the epochs after the least validation loss; None never stops early. `averaging` is each
    step's share in the running average of the weights, which is what is validated and kept; 0 keeps the
    weights themselves. With `decays_layers_only`, biases and other parameters have no weight decay.
    """

    max_epochs: int
    learning_rate: float
    weight_decay: float
    seed: int
    min_epochs: int = 1
    patience: int | None = None
    shape: Literal["constant", "cosine", "trapezoid"] = "constant"
    averaging: float = 0.05
    decays_layers_only: bool = False

    def rate_factor(self, step: int, n_steps: int) -> float:
        """Return the share of `learning_rate` that a step takes, unless the shape is constant."""
        done = min(step / n_steps, 1.0)
        if self.shape == "cosine":
            return (1 + math.cos(math.pi * done)) / 2
        return min((step + 1) / (_WARM_UP * n_steps), 1.0, (1 - done) / _DECAY)


class TrainedNetwork(NamedTuple):
    """The kept weights, in float32 on the plan's device, and the number of epochs that made them.

    `validation_losses` has the loss before the first epoch, and then after each.
    """

    network: Any
    n_epochs: int
    validation_losses: list[float]


class LossCurve(NamedTuple):
    """What one network logged after each epoch.

    `fit` says what it was trained for, as ("fold_2",), ("final",) or ("frozen", "fold_2"). `network` tells
    the networks of one decoder apart, and is empty where there is one.
    """

    fit: tuple[str, ...]
    network: str
    epochs: list[dict[str, float]]


@dataclass(frozen=True)
class TrainingPlan:
    """An untrained network, its batches, and how it is to learn from them. Training works on a copy.

    `name` tells the networks of one decoder apart. With `start_is_fitted`, the network is kept as it is
    unless an epoch beats it. `finish` returns the fitted decoder that holds a trained network.
    """

    network: nn.Module
    objective: Objective
    schedule: Schedule
    train: RandomBatches
    validation: Sequence[Batch] = ()
    test: Sequence[Batch] = ()
    name: str = ""
    start_is_fitted: bool = False
    finish: Callable[[TrainedNetwork], Any] = lambda trained: trained.network

    @property
    def device(self) -> torch.device:
        return self.train.device


class ArrayFold(NamedTuple):
    """A user's arrays, and which of their `n_parts` parts tests and which validates. The others train."""

    X: Any
    y: Any
    n_parts: int
    test: int | None
    validation: int | None

    @property
    def train(self) -> list[int]:
        return [part for part in range(self.n_parts) if part not in (self.test, self.validation)]


ACTIVE_TRAINING: ContextVar["Training | None"] = ContextVar("training", default=None)


def current_training() -> "Training":
    """Return the training of the run that is under way, or else one with the default settings."""
    from cortigrasp.training._training import Training  # loads Lightning, which a stored decoder does without

    return ACTIVE_TRAINING.get() or Training()
