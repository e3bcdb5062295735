"""All that it takes to train one network, as a decoder hands it to Lightning: schedule, loss and seed."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from cortigrasp.training.trainer import Training

_WARM_UP, _DECAY = 0.05, 0.5  # the shares of a trapezoid's steps in which the learning rate rises and falls
ACTIVE_TRAINING: ContextVar["Training | None"] = ContextVar("training", default=None)


@contextmanager
def private_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators that work on this device draws from, and put them back afterwards."""
    gpus = range(torch.cuda.device_count() if device.type == "cuda" else 0)
    with torch.random.fork_rng(gpus, device_type="cuda"):
        reseed(seed, device)
        yield


def reseed(seed: int, device: torch.device) -> None:
    """Unlike `torch.manual_seed`, leave the GPUs alone where the work is on the CPU."""
    torch.default_generator.manual_seed(seed % 2**63)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(seed % 2**63)


@dataclass(frozen=True)
class Augmentation:
    """How much of each change is made. Zero turns one off. Validation and test data are never changed.

    Attributes
    ----------
    noise : float
        White noise on the inputs, in their standard deviations.
    drift : float
        An offset on each input for a whole crop, in units of the part that the others do not explain.
    shift : int
        The most samples by which an example's inputs are moved in time, either way.
    drop_channels : float
        The chance that a channel is silent for a whole example.
    mixup : float
        The largest share of another example that is mixed in, targets and all (Zhang et al. 2018).
    """

    noise: float = 0.0
    drift: float = 0.0
    shift: int = 0
    drop_channels: float = 0.0
    mixup: float = 0.0

    def shifts(self, n_examples: int, device: torch.device) -> Tensor:
        """Draw each example's shift in samples, as a column."""
        return torch.randint(-self.shift, self.shift + 1, (n_examples, 1), device=device)

    def kept_channels(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """Draw which channels stay. The last axis of `shape` counts the channels."""
        return torch.rand(shape, device=device) >= self.drop_channels

    def mixing_shares(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """Draw how much of its neighbour in the batch each example gets."""
        return self.mixup * torch.rand(shape, device=device)


def is_mixed(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


@contextmanager
def recurrent_layers_in_float32(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Keep mixed precision out of a network's recurrent layers.

    Under autocast, cuDNN runs them in float16 even where bfloat16 was asked for. No loss is scaled then, so
    small gradients would round to zero.
    """
    pauses = ExitStack()

    def before(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        pauses.enter_context(torch.autocast(device.type, enabled=False))
        return _in_float32(inputs)

    with ExitStack() as hooks:
        for layer in network.modules() if is_mixed(device) else []:
            if isinstance(layer, nn.RNNBase):
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(lambda *_: pauses.close(), always_call=True))
        yield


def _in_float32(value: Any) -> Any:
    if type(value) is tuple:  # a layer's arguments, or an LSTM's two states
        return tuple(_in_float32(part) for part in value)
    return value.float() if hasattr(value, "float") else value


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


TUNING_RATE = 0.3  # of its learning rate, for a network that is fitted already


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


def current_training() -> "Training":
    """Return the training of the run that is under way, or else one with the default settings."""
    from cortigrasp.training.trainer import Training  # loads Lightning, which a stored decoder does without

    return ACTIVE_TRAINING.get() or Training()


@dataclass(frozen=True)
class SquaredError:
    """The mean squared error of `network.batch(inputs)`, which takes and gives (crops, time, columns).

    With `is_residual`, the network learns what another decoder leaves, whose outputs are its last inputs.
    """

    is_residual: bool = False
    n_classes = 0

    def losses(self, network: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        loss = _errors(network, batch).sum() / batch.weights.sum().clamp(min=1)
        return loss, loss

    def evaluate(self, network: Any, batch: Batch) -> Evaluated:
        predicted, truth = network.batch(batch.inputs)[batch.weights], batch.targets[batch.weights]
        loss = (predicted - truth).square().mean()
        if not self.is_residual:
            return Evaluated(loss, predicted, truth)
        base = batch.inputs[..., -truth.shape[1] :][batch.weights]
        return Evaluated(loss, predicted + base, truth + base)


@dataclass(frozen=True)
class EnsembleError(SquaredError):
    """The same for each of a network's copies. `sparsity` weighs a group lasso on the features."""

    sparsity: float = 0.0

    def losses(self, network: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        by_copy = _errors(network, batch).sum((1, 2)) / batch.weights.sum((1, 2)).clamp(min=1)
        penalised = by_copy + self.sparsity * network.feature_norms().sum(1)
        # The gradient is then as long as one copy's.
        return by_copy.mean(), penalised.sum() / len(by_copy) ** 0.5


@dataclass(frozen=True)
class LogLoss:
    """The cross entropy of a network that takes (trials, channels, samples) to one logit a class."""

    n_classes: int

    def losses(self, network: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        loss = nn.functional.cross_entropy(network(batch.inputs), batch.targets)
        return loss, loss

    def evaluate(self, network: Any, batch: Batch) -> Evaluated:
        logits = network(batch.inputs)
        by_trial = nn.functional.cross_entropy(logits, batch.targets, reduction="none")
        return Evaluated((by_trial * batch.weights).mean(), logits.argmax(1), batch.targets)


def _errors(network: Any, batch: Batch) -> Tensor:
    """Return each sample's squared error, or zero where it is not scored."""
    return (network.batch(batch.inputs) - batch.targets).square().mean(-1) * batch.weights
