"""One fit by gradient descent: its batches, loss, optimiser and stopping rule. Any loop can drive it."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cortigrasp.solvers.descent._crops import Batch, Crops

_CROP = 24  # scored samples
_LEAST_STEPS = 20  # an epoch
_AVERAGING = 0.05  # each step's share in the running average of the weights
_CLIP = 1.0


@dataclass(frozen=True)
class Schedule:
    min_epochs: int
    max_epochs: int
    patience: int
    learning_rate: float
    weight_decay: float
    noise: float
    drift: float
    batch_size: int
    seed: int


@contextmanager
def private_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators, which dropout and initialisers draw from, and put them back afterwards."""
    with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
        _reseed(seed, device)
        yield


def _reseed(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


class Descent:
    """Minimise the squared error of `network.batch(inputs)`, which takes and gives (crops, time, columns).

    A driver repeats until `finished`: `steps_per_epoch` times `loss`, backward, `clip`, the optimiser's step
    and `after_step`; then `after_epoch`. `best` is the running average of the weights at the epoch with the
    least validation error, of the start and those from `min_epochs` on; with no validation data, at the last.
    """

    def __init__(
        self,
        network: nn.Module,
        train: Crops,
        validation: Crops | None,
        schedule: Schedule,
        start_is_fitted: bool = False,
    ) -> None:
        self.train, self.validation, self.schedule = train, validation, schedule
        self.device = train.inputs.device
        self.network, self.average, self.best = (
            copy.deepcopy(network).to(self.device, torch.float32).eval() for _ in range(3)
        )
        self.network.train()
        self.optimiser = torch.optim.AdamW(
            self.network.parameters(),
            schedule.learning_rate,
            weight_decay=schedule.weight_decay,
            foreach=True,
        )
        self.steps_per_epoch = max(math.ceil(len(train) / (schedule.batch_size * _CROP)), _LEAST_STEPS)
        is_noisy = schedule.noise or schedule.drift
        self._own_deviation = _own_deviation(train.inputs) if is_noisy else train.inputs.new_zeros(())
        self._start_is_fitted = start_is_fitted
        self.steps = self.best_epoch = 0
        self.errors = [self._validation_error()]  # before the first epoch, then after each

    @property
    def epoch(self) -> int:
        return len(self.errors) - 1

    @property
    def finished(self) -> bool:
        enough = max(self.schedule.min_epochs, self.best_epoch + self.schedule.patience)
        return self.epoch >= min(self.schedule.max_epochs, enough)

    def loss(self) -> Tensor:
        self._reseed_step()
        batch = self.train.draw(self.schedule.batch_size, _CROP)
        noisy = batch.inputs + self.schedule.noise * torch.randn_like(batch.inputs)
        noisy += self.schedule.drift * self._own_deviation * torch.randn_like(noisy[:, :1])
        return _squared_error(self.network, batch._replace(inputs=noisy)) / batch.scored.sum()

    def clip(self) -> None:
        nn.utils.clip_grad_norm_(self.network.parameters(), _CLIP)

    @torch.no_grad()
    def after_step(self) -> None:
        self.steps += 1
        for average, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
            average.lerp_(weight, _AVERAGING)

    def after_epoch(self) -> None:
        for kept, buffer in zip(self.average.buffers(), self.network.buffers(), strict=True):
            kept.copy_(buffer)
        self.errors.append(self._validation_error())
        # An untrained network predicts a constant, which can win on a validation block where levels drift.
        has_candidate = self.best_epoch > 0 or self._start_is_fitted
        to_beat = self.errors[self.best_epoch] if has_candidate else math.inf
        counts = self.epoch >= min(self.schedule.min_epochs, self.schedule.max_epochs)
        if self.validation is None or (counts and self.errors[-1] < to_beat):
            self.best_epoch = self.epoch
            self.best.load_state_dict(self.average.state_dict())

    def snapshot(self) -> dict[str, Tensor]:
        """Return all that is needed to go on from the end of this epoch."""
        moments = self.optimiser.state_dict()["state"]
        return {
            **self._copies().state_dict(),
            **{f"optimiser.{i}.{name}": value for i, own in moments.items() for name, value in own.items()},
            "errors": torch.tensor(self.errors, dtype=torch.float64),
            "counts": torch.tensor([self.steps, self.best_epoch]),
        }

    def restore(self, snapshot: dict[str, Tensor]) -> None:
        copies, moments = self._copies(), dict[int, dict[str, Tensor]]()
        copies.load_state_dict({name: snapshot[name] for name in copies.state_dict()})
        for key, value in snapshot.items():
            if key.startswith("optimiser."):
                _, index, name = key.split(".")
                moments.setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": moments})
        self.errors = snapshot["errors"].tolist()
        self.steps, self.best_epoch = snapshot["counts"].tolist()

    def _reseed_step(self) -> None:
        """A step's randomness depends on its number alone, so every driver and every resumed fit agree."""
        _reseed((self.schedule.seed * 1_000_003 + self.steps + 1) % 2**63, self.device)

    def _copies(self) -> nn.Module:
        return nn.ModuleDict({"network": self.network, "average": self.average, "best": self.best})

    @torch.no_grad()
    def _validation_error(self) -> float:
        if self.validation is None:
            return math.nan
        total = torch.stack([_squared_error(self.average, batch) for batch in self.validation.tiles()]).sum()
        return float(total) / len(self.validation)


def _own_deviation(inputs: Tensor) -> Tensor:
    """Return the size of the part of each standardised input that the others do not explain.

    Drift of the full size would drown the small differences between EEG channels, where their signal lies.
    """
    covariance = inputs.double().T @ inputs.double() / len(inputs)
    covariance.diagonal().add_(1e-6)
    return torch.linalg.inv_ex(covariance)[0].diagonal().rsqrt().float()


def _squared_error(network: nn.Module, batch: Batch) -> Tensor:
    predicted = network.batch(batch.inputs)  # type: ignore[operator]
    return ((predicted - batch.targets).square().mean(2) * batch.scored).sum()


Driver = Callable[[Descent], None]


@torch.enable_grad()
def descend(descent: Descent) -> None:
    """The plain loop."""
    while not descent.finished:
        for _ in range(descent.steps_per_epoch):
            descent.optimiser.zero_grad()
            descent.loss().backward()
            descent.clip()
            descent.optimiser.step()
            descent.after_step()
        descent.after_epoch()
