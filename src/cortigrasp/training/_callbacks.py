"""The callbacks that every fit has, and a user's callbacks made ready for one fit of many."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

from cortigrasp.training._module import DecoderModule
from cortigrasp.training._plan import TrainedNetwork, TrainingPlan
from cortigrasp.training._randomness import reseed


class SeedEachStep(pl.Callback):
    """Makes a step's random numbers depend on its number alone, so that a resumed fit repeats them."""

    def __init__(self, plan: TrainingPlan) -> None:
        self._plan = plan

    def on_train_epoch_start(self, *_: Any) -> None:
        plan = self._plan
        reseed(plan.schedule.seed * 1_000_003 + plan.train.n_drawn + 1, plan.device)

    def on_train_batch_end(self, *_: Any) -> None:
        self.on_train_epoch_start()


class KeepBest(pl.Callback):
    """Keeps the weights with the least validation loss from `min_epochs` on, and stops `patience` later.

    Lightning's `EarlyStopping` and `ModelCheckpoint` would need a file for this, and know of no start that
    is already fitted. With no validation, the last weights are kept. So they are where a callback has changed
    them at the end, since the saved decoder gets that change, and the folds must score what is saved.
    """

    def __init__(self, module: DecoderModule, plan: TrainingPlan, has_company: bool) -> None:
        self._module, self._patience = module, plan.schedule.patience
        self._has_company = has_company  # of a user's callbacks, which alone could change the weights
        self._first_epoch = min(plan.schedule.min_epochs, plan.schedule.max_epochs)
        self.losses = [_loss_before_training(module, plan)] if plan.validation else []
        # An untrained network predicts a constant, which can win on a validation block where levels drift.
        self.least = self.losses[0] if plan.validation and plan.start_is_fitted else math.inf
        self.epoch, self.weights = 0, _copy_of(self._module._kept)
        self.has_judged = False
        self._as_learnt: list[dict[str, torch.Tensor]] = []

    def on_train_epoch_end(self, *_: Any) -> None:
        if self._has_company:
            self._as_learnt = [_copy_of(part) for part in (self._module._kept, self._module.network)]

    def reshaped(self) -> nn.Module | None:
        """Return the network that a callback has changed since the last step, if there is one."""
        for part, before in zip((self._module._kept, self._module.network), self._as_learnt, strict=False):
            now = part.state_dict()
            if now.keys() != before.keys() or not all(
                torch.equal(now[name].nan_to_num().to(before[name]), before[name].nan_to_num())
                for name in now
            ):
                return part
        return None

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        epoch, loss = trainer.current_epoch + 1, float(trainer.callback_metrics["val/loss"])
        self.losses.append(loss)
        if epoch < self._first_epoch:
            return
        self.has_judged = True
        if loss < self.least:
            self.least, self.epoch, self.weights = loss, epoch, _copy_of(self._module._kept)
        if self._patience is not None and epoch >= self.epoch + self._patience:
            trainer.should_stop = True

    def trained(self, reshaped: nn.Module | None) -> TrainedNetwork:
        """Return what the fit has kept."""
        if reshaped is None and self.has_judged:
            self._module._kept.load_state_dict(self.weights)
            return self._module._trained(self.epoch, self.losses)
        if reshaped is not None:
            self._module._kept.load_state_dict(reshaped.state_dict())
        return self._module._trained(len(self._module.history), self.losses)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("losses", "least", "epoch", "weights", "has_judged")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


def _copy_of(network: nn.Module) -> dict[str, torch.Tensor]:
    return {name: values.clone() for name, values in network.state_dict().items()}


@torch.no_grad()
def _loss_before_training(module: DecoderModule, plan: TrainingPlan) -> float:
    batches = [plan.objective.evaluate(module._kept.eval(), batch) for batch in plan.validation]
    module.train()
    total = torch.stack([batch.loss * len(batch.truth) for batch in batches]).sum()
    return float(total) / sum(len(batch.truth) for batch in batches)


def monitors_validation(callback: pl.Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith("val/")


def for_one_fit(
    callbacks: Sequence[pl.Callback], name: str, validates: bool, root: Path
) -> list[pl.Callback]:
    """Return a user's callbacks for the fit of this name, without those that wait for a validation in vain.

    Lightning's own callbacks are made for one fit: an `EarlyStopping` would hold the next fold to this one's
    best score. So each fit gets a copy. A class of the user's own takes part itself, and keeps what it sees.
    """
    ready = []
    for callback in callbacks:
        if monitors_validation(callback) and not validates:
            continue
        own = copy.copy(callback) if _is_lightnings(callback) else callback
        if isinstance(own, ModelCheckpoint):
            # The runs of a sweep are all given the same dirpath.
            folder = Path(own.dirpath, root.name) if own.dirpath else root / "checkpoints"
            own.dirpath = str(folder.resolve() / name)
            own.best_k_models = {}
        ready.append(own)
    return ready


def _is_lightnings(callback: pl.Callback) -> bool:
    kinds = set(type(callback).__mro__) - {pl.Callback, LambdaCallback}
    return any(kind.__module__.startswith("pytorch_lightning.") for kind in kinds)
