"""The networks' losses: for continuous targets, an ensemble of those, and for classes."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from cortigrasp.training._plan import Batch, Evaluated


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
