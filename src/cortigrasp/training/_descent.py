"""Lightning as the driver of a gradient fit."""

from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
from torch import Tensor
from torch.optim import Optimizer

from cortigrasp.solvers import Descent


class DescentModule(pl.LightningModule):
    """Takes the steps of `descend`, in the trainer's precision. `save` is called after each epoch."""

    def __init__(self, descent: Descent, save: Callable[[], None]) -> None:
        super().__init__()
        self.descent = descent
        self.network = descent.network
        self.save = save

    def train_dataloader(self) -> range:
        return range(self.descent.steps_per_epoch)  # the crops are drawn on the device

    def configure_optimizers(self) -> Optimizer:
        return self.descent.optimiser

    def training_step(self, step: int) -> Tensor:
        return self.descent.loss()

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self.descent.clip()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.descent.after_step()

    def on_train_epoch_end(self) -> None:
        self.descent.after_epoch()
        self.save()
        self.trainer.should_stop = self.descent.finished
