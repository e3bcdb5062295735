"""The LightningModule that trains every network."""

import copy
import inspect
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelPruning, StochasticWeightAveraging, WeightAveraging
from sklearn.base import clone
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy

from cortigrasp.errors import CortigraspError
from cortigrasp.training.data import FoldDataModule
from cortigrasp.training.metrics import FVAF, PearsonR
from cortigrasp.training.plan import (
    Batch,
    TrainedNetwork,
    TrainingPlan,
    is_mixed,
    recurrent_layers_in_float32,
)

_LONGEST_GRADIENT = 1.0
SHAPE_THE_WEIGHTS = (WeightAveraging, StochasticWeightAveraging, ModelPruning)
"""Callbacks that make the final weights themselves, in place of the module's running average."""


class DecoderModule(pl.LightningModule):
    """A decoder's network as a LightningModule. Runs and `fit` train every network through this class.

    It logs `train/loss` and `val/loss` for each epoch, with `val/r` and `val/fvaf` or `val/accuracy`, and the
    same under `test/`. For continuous targets the loss is the mean squared error of the standardised targets,
    and for classes the cross entropy. Gradients are clipped to a norm of 1, unless the Trainer has a limit.

    The decoder gives the network, the batch size, the augmentations and the learning rate. In a Trainer of
    your own, that Trainer says how long to train, and `decoder` has the latest weights, or those of the
    checkpoint that was last loaded.

    Parameters
    ----------
    decoder : GRUDecoder, TCNDecoder, CustomDecoder, RefinedCascade, or a RhythmClassifier with a network
        It is copied, and left as it is.
    data : FoldDataModule, optional
        Only for `load_from_checkpoint`, which needs the `decoder` and the `data` that the checkpoint was
        trained with. Otherwise the Trainer brings the data.
    optimizer : callable, optional
        Makes the optimiser from the parameters, as `torch.optim.SGD` or a `functools.partial` of it does. It
        is given the decoder's `learning_rate` as `lr`, unless it has its own. The default is AdamW.
    scheduler : callable, optional
        Makes the learning rate's schedule from the optimiser, in place of the decoder's own. One that takes
        `total_steps`, as `OneCycleLR` does, is given them. `ReduceLROnPlateau` follows `val/loss`, or
        `train/loss` where nothing validates.
    scheduler_interval : {'auto', 'epoch', 'step'}
        When `scheduler` moves on. 'auto' is after each step if it takes `total_steps`, else after each epoch.

    Attributes
    ----------
    network : torch.nn.Module
        What the optimiser changes. It is built when a Trainer sets the module up.
    average : torch.nn.Module or None
        A running average of the network's weights. Where there is one, it is what is validated and kept.
        There is none beside Lightning's callbacks that average or prune the weights.
    learning_rate : float or None
        In place of the decoder's, if set, as Lightning's `Tuner` does.
    history : list of dict
        What was logged for each epoch so far.

    Examples
    --------
    >>> import numpy as np
    >>> import pytorch_lightning as pl
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> module = cg.DecoderModule(cg.TCNDecoder(n_lags=2))
    >>> trainer = pl.Trainer(max_epochs=3, logger=False, enable_checkpointing=False, barebones=True)
    >>> trainer.fit(module, cg.FoldDataModule(X[:400], X[:400, 0]))
    >>> module.decoder.score(X[400:], X[400:, 0]) > 0.2
    True
    """

    network: Any
    average: Any

    def __init__(
        self,
        decoder: Any,
        *,
        data: FoldDataModule | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        scheduler: Callable[..., Any] | None = None,
        scheduler_interval: Literal["auto", "epoch", "step"] = "auto",
    ) -> None:
        super().__init__()
        for name, maker in {"optimizer": optimizer, "scheduler": scheduler}.items():
            if not (maker is None or callable(maker)):
                raise CortigraspError(
                    f"{name} must be a class or a functools.partial of one, since each fit needs its own; "
                    f"not {maker!r:.60}."
                )
        if scheduler_interval not in ("auto", "epoch", "step"):
            raise CortigraspError(
                f"scheduler_interval must be auto, epoch or step, not {scheduler_interval!r}."
            )
        self._make_optimizer, self._make_scheduler, self._interval = optimizer, scheduler, scheduler_interval
        self.history: list[dict[str, float]] = []
        self.learning_rate: float | None = None
        self._is_trained = False
        self._losses: list[Tensor] = []  # of this epoch's batches
        self._plan: TrainingPlan | None = None
        self._data: FoldDataModule | None = None
        if isinstance(decoder, TrainingPlan):
            self._build(decoder)
        elif hasattr(decoder, "plan_training"):
            self._plan_training = clone(decoder).plan_training
        else:
            raise CortigraspError(
                f"A DecoderModule trains one network, and {type(decoder).__name__} is not one. Give a "
                "GRUDecoder, TCNDecoder, CustomDecoder, RefinedCascade or RhythmClassifier. The networks of "
                "decoder=auto get their callbacks and loggers from cg.run, as trainer.callbacks."
            )
        if data is not None:
            self._meet(data, torch.device("cpu"))

    @property
    def decoder(self) -> Any:
        """A new fitted decoder with the weights as they now are, to predict with, save or export."""
        if not self._is_trained:
            raise CortigraspError("This DecoderModule is not trained yet. Call trainer.fit(module, data).")
        losses = [epoch["val/loss"] for epoch in self.history if "val/loss" in epoch]
        return copy.deepcopy(self._planned().finish(self._trained(len(self.history), losses)))

    def setup(self, stage: str) -> None:
        """Scale the data and build the network, when the Trainer first meets them.

        Parameters
        ----------
        stage : str
            Lightning's.
        """
        self._meet(self.trainer.datamodule, self.trainer.strategy.root_device)  # type: ignore[attr-defined]
        if any(isinstance(each, SHAPE_THE_WEIGHTS) for each in self.trainer.callbacks):  # type: ignore[attr-defined]
            self.average = None

    def training_step(self, batch: Batch) -> Tensor:
        """Return what is to be minimised, and with an epoch's last batch, log that epoch's mean loss.

        Parameters
        ----------
        batch : Batch
            `inputs`, `targets` and `weights`.
        """
        with recurrent_layers_in_float32(self.network, self.device):
            loss, minimised = self._planned().objective.losses(self.network, batch)
        self._losses.append(loss.detach())
        if self.trainer.is_last_batch:
            self._log_training_loss()
        return minimised

    def validation_step(self, batch: Batch) -> None:
        """Log the loss of a validation batch, and add it to the scores.

        Parameters
        ----------
        batch : Batch
            As in `training_step`.
        """
        self._evaluate(batch, "val")

    def test_step(self, batch: Batch) -> None:
        """Log the loss of a test batch, and add it to the scores.

        Parameters
        ----------
        batch : Batch
            As in `training_step`.
        """
        self._evaluate(batch, "test")

    def configure_optimizers(self) -> Any:
        """Return the optimiser, with its schedule if it has one."""
        optimizer, schedule = self._optimizer(), self._planned().schedule
        if self._make_scheduler is not None:
            return {"optimizer": optimizer, "lr_scheduler": self._given_scheduler(optimizer)}
        if schedule.shape == "constant":
            return optimizer
        scheduler = LambdaLR(optimizer, partial(schedule.rate_factor, n_steps=self._n_steps()))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    # Lightning's hooks, which are not for callers.

    def prepare_data(self) -> None:
        self.setup("fit")  # before the callbacks are set up, since some copy or freeze the network then

    def predict_step(self, *_: Any) -> None:
        """Lets `Trainer.predict` reach the data module, which says how to predict."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["trained_on"] = self._mark_of_data

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The scaling is not in a checkpoint, and another fold would be tested on what has been learnt."""
        own, stored = self._mark_of_data, checkpoint["trained_on"].cpu()
        if own.shape != stored.shape or not torch.allclose(own, stored, rtol=0.01, atol=0.01, equal_nan=True):
            raise CortigraspError(
                "This checkpoint was trained on other data, or on another fold. Give the FoldDataModule that "
                "it was trained with, and score other data with module.decoder.score(X, y)."
            )

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = _LONGEST_GRADIENT if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        self._is_trained = True
        if self.average is None:
            return
        share = self._planned().schedule.averaging
        torch._foreach_lerp_(list(self.average.parameters()), list(self.network.parameters()), share)
        buffers = list(self.network.buffers())
        if buffers:
            torch._foreach_copy_(list(self.average.buffers()), buffers)

    def on_train_epoch_start(self) -> None:
        self._losses.clear()  # of a fit that was interrupted

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_train_epoch_end(self) -> None:
        if self._losses:  # the epoch was cut short
            self._log_training_loss()
        logged = {name: value for name, value in self.trainer.callback_metrics.items() if value.numel() == 1}
        self.history.append({"epoch": self.current_epoch} | {k: float(value) for k, value in logged.items()})

    def get_extra_state(self) -> Any:
        return copy.deepcopy(self.history)

    def set_extra_state(self, state: Any) -> None:
        self.history, self._is_trained = copy.deepcopy(state), True

    @property
    def _kept(self) -> Any:
        """The network that is validated, and that ends up in the decoder."""
        return self.network if self.average is None else self.average

    def _planned(self) -> TrainingPlan:
        if self._plan is None:
            raise CortigraspError(
                "This DecoderModule has no network yet. Call trainer.fit(module, data), or give "
                "load_from_checkpoint both decoder= and data=."
            )
        return self._plan

    def _meet(self, data: object, device: torch.device) -> None:
        if not isinstance(data, FoldDataModule):
            raise CortigraspError("A DecoderModule needs a FoldDataModule, as in trainer.fit(module, data).")
        if self._data not in (None, data):
            raise CortigraspError(
                "This DecoderModule was set up for another FoldDataModule, which fixed its scaling. Make "
                "one for each fold, and score other data with module.decoder.score(X, y)."
            )
        if self._plan is None:
            # Scaling needs float64, so on any other accelerator Lightning moves each batch there.
            self._build(
                self._plan_training(data.fold, device if device.type == "cuda" else torch.device("cpu"))
            )
        self._data, data.plan = data, self._plan

    @cached_property
    def _mark_of_data(self) -> Tensor:
        """A few sums of the scaled training inputs, which differ for other data or another fold."""
        inputs = self._planned().train.examples[0].flatten()
        return torch.stack(
            [part.sum(dtype=torch.float64) / len(part) ** 0.5 for part in inputs.chunk(16)]
        ).cpu()

    def _build(self, plan: TrainingPlan) -> None:
        self._plan = plan
        self.network = copy.deepcopy(plan.network).to(plan.device, torch.float32).train()
        self.average = copy.deepcopy(self.network).requires_grad_(False) if plan.schedule.averaging else None
        scores: dict[str, Metric] = {"r": PearsonR(), "fvaf": FVAF()}
        if plan.objective.n_classes:
            scores = {"accuracy": MulticlassAccuracy(plan.objective.n_classes, average="micro")}
        self.scores: Any = nn.ModuleDict(scores)

    def _trained(self, n_epochs: int, validation_losses: list[float]) -> TrainedNetwork:
        """Lightning has moved this module to the CPU by now, so the weights go to a network of their own."""
        plan = self._planned()
        network = copy.deepcopy(plan.network).to(plan.device, torch.float32)
        network.load_state_dict(self._kept.state_dict())
        return TrainedNetwork(network.eval(), n_epochs, validation_losses)

    def _log_training_loss(self) -> None:
        """Once an epoch, since a call of `log` takes a fifth as long as a small network's step."""
        mean = torch.stack(self._losses).mean()
        self.log("train/loss", mean, on_step=False, on_epoch=True, prog_bar=True, batch_size=1)
        self._losses.clear()

    def _evaluate(self, batch: Batch, stage: str) -> None:
        with torch.autocast(self.device.type, enabled=False) if is_mixed(self.device) else ExitStack():
            loss, predicted, truth = self._planned().objective.evaluate(self._kept, batch)
        self.log(f"{stage}/loss", loss, prog_bar=True, batch_size=len(truth))
        for score in self.scores.values():
            score.update(predicted, truth)

    def _log_scores(self, stage: str) -> None:
        for name, score in self.scores.items():
            self.log(f"{stage}/{name}", score.compute().nanmean().float())
            score.reset()

    def _optimizer(self) -> Optimizer:
        schedule, make = self._planned().schedule, self._make_optimizer
        rate = self.learning_rate or schedule.learning_rate
        if make is None:
            weights: Any = (
                _by_decay(self.network) if schedule.decays_layers_only else self.network.parameters()
            )
            return AdamW(weights, rate, weight_decay=schedule.weight_decay, foreach=True)
        return _made("optimizer", make, self.network.parameters(), lr=rate)

    def _given_scheduler(self, optimizer: Optimizer) -> dict[str, Any]:
        make: Any = self._make_scheduler
        scheduler = _made("scheduler", make, optimizer, total_steps=self._n_steps())
        if isinstance(scheduler, ReduceLROnPlateau):
            return {
                "scheduler": scheduler,
                "monitor": "val/loss" if self._planned().validation else "train/loss",
            }
        by_default = "step" if hasattr(scheduler, "total_steps") else "epoch"
        return {
            "scheduler": scheduler,
            "interval": by_default if self._interval == "auto" else self._interval,
        }

    def _n_steps(self) -> int:
        """Return the steps that the Trainer will take, or where it has no end, that the decoder would."""
        n_steps, plan = self.trainer.estimated_stepping_batches, self._planned()
        return max(int(n_steps) if 0 <= n_steps < math.inf else plan.schedule.max_epochs * len(plan.train), 1)


def _made(what: str, make: Callable[..., Any], first: Any, **offered: Any) -> Any:
    """Call `make`, with each offered argument that it takes and has not been given."""
    try:
        awaited = inspect.signature(getattr(make, "func", make)).parameters.keys() - getattr(
            make, "keywords", {}
        )
        return make(first, **{name: value for name, value in offered.items() if name in awaited})
    except (TypeError, ValueError) as error:
        raise CortigraspError(f"The {what} cannot be built: {error}. Check its arguments.") from error


def _by_decay(network: nn.Module) -> list[dict[str, Any]]:
    """Group the parameters so that only the weights of linear and convolutional layers decay."""
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)]
    decaying = {id(layer.weight) for layer in layers}
    weights = list(network.parameters())
    return [
        {"params": [weight for weight in weights if id(weight) in decaying]},
        {"params": [weight for weight in weights if id(weight) not in decaying], "weight_decay": 0.0},
    ]
