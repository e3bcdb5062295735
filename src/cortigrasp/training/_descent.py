"""Lightning as the driver of a gradient fit."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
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


@contextmanager
def recurrent_layers_in_float32(network: nn.Module) -> Iterator[None]:
    """Keep mixed precision out of a network's recurrent layers.

    Under autocast, cuDNN runs them in float16 even where bfloat16 was asked for. No loss is scaled then, so
    small gradients would round to zero.
    """
    pauses = ExitStack()

    def before(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        device = next(layer.parameters()).device
        pauses.enter_context(torch.autocast(device.type, enabled=False))
        return tuple(_in_float32(value) for value in inputs)

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(lambda *_: pauses.close(), always_call=True))
        yield


def _in_float32(value: Any) -> Any:
    if type(value) is tuple:  # an LSTM's two states
        return tuple(_in_float32(part) for part in value)
    return value.float() if hasattr(value, "float") else value
