"""The callbacks of a fit: our own, a user's, and the checkpoints from which a killed run goes on.

Checkpoints are kept as safetensors, so that nothing is ever unpickled.
"""

import copy
import hashlib
import inspect
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import safetensors
import safetensors.torch
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.training.module import DecoderModule
from cortigrasp.training.plan import TrainedNetwork, TrainingPlan, reseed

_SUFFIX = ".safetensors"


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


class Checkpoints:
    """A folder with one file a fit. Other data, settings or code give another name, and so a fresh start."""

    def __init__(self, folder: Path, settings: str) -> None:
        self.folder = folder
        self.settings = settings

    def file_of(self, plan: TrainingPlan) -> Path:
        words = [__version__, pl.__version__, self.settings]
        words += map(repr, (plan.schedule, plan.objective, plan.train, plan.network))
        for kind in dict.fromkeys(type(module) for module in plan.network.modules()):
            if not kind.__module__.startswith("torch."):
                with suppress(OSError, TypeError):  # a class typed at a prompt has no source
                    words.append(inspect.getsource(kind))
        tensors = [*plan.network.state_dict().values(), *plan.train.examples]
        tensors += [values for batch in plan.validation for values in batch]
        return self.folder / (_digest("\n".join(words), tensors)[:32] + _SUFFIX)

    def clear(self) -> None:
        for file in self.folder.glob(f"{'[0-9a-f]' * 32}.*"):  # as `file_of` names them
            if file.suffix in (_SUFFIX, ".part"):
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()


def can_resume(file: Path) -> bool:
    """Say whether an earlier run has left a sound checkpoint here, and tell the user."""
    if not file.exists():
        return False
    try:
        _read(file)
    except (safetensors.SafetensorError, KeyError, ValueError):
        notice("A checkpoint was damaged, so its fit started again.")
        return False
    notice("Training was resumed from the checkpoints of an unfinished run.")
    return True


class SaveEachEpoch(pl.callbacks.Checkpoint):
    """Writes a fit's checkpoint after each epoch. As a `Checkpoint`, it comes after all other callbacks."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._has_stopped = False

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._has_stopped = trainer.should_stop
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        # Lightning moves such a schedule on only after this hook, so a resumed fit would miss that.
        if is_last or not any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs):
            trainer.save_checkpoint(self._file, weights_only=False)

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint["has_stopped"]

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["has_stopped"] = self._has_stopped


class CheckpointFiles(TorchCheckpointIO):
    """Reads and writes our checkpoints. A `ModelCheckpoint`'s are written as usual, and are never read."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if Path(path).suffix != _SUFFIX:
            return super().save_checkpoint(checkpoint, path, storage_options)
        tensors: list[Tensor] = []
        try:
            text = json.dumps(_plain(checkpoint, tensors))
        except TypeError:  # a user's callback or schedule holds objects, so this fit cannot be resumed
            return
        by_number = {str(number): values for number, values in enumerate(tensors)}
        draft = Path(path).with_suffix(".part")
        draft.parent.mkdir(exist_ok=True)
        draft.write_bytes(safetensors.torch.save(by_number, {"text": text, "sha256": _digest(text, tensors)}))
        draft.replace(path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        if Path(path).suffix != _SUFFIX:
            raise CortigraspError(f"{path} was not loaded, since a pickle can run code. Move it away.")
        return _read(Path(path))


def _read(file: Path) -> dict[str, Any]:
    with safetensors.safe_open(file, "pt") as stored:
        metadata = stored.metadata() or {}
        tensors = [stored.get_tensor(str(number)).clone() for number in range(len(stored.keys()))]
    if metadata["sha256"] != _digest(metadata["text"], tensors):
        raise ValueError("The checksum does not match.")
    return _rebuilt(json.loads(metadata["text"]), tensors)


def _plain(value: Any, tensors: list[Tensor]) -> Any:
    """Return nested values for JSON, with each tensor's number in `tensors` in its place."""
    if isinstance(value, Tensor):
        tensors.append(value.detach().to("cpu", copy=True).contiguous())
        return {"tensor": len(tensors) - 1}
    if isinstance(value, Mapping):
        return {"dict": [[_plain(key, tensors), _plain(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_plain(item, tensors) for item in value]}
    return value


def _rebuilt(value: Any, tensors: list[Tensor]) -> Any:
    match value:
        case {"tensor": number}:
            return tensors[number]
        case {"dict": pairs}:
            return {_rebuilt(key, tensors): _rebuilt(item, tensors) for key, item in pairs}
        case {"list": items}:
            return [_rebuilt(item, tensors) for item in items]
        case {"tuple": items}:
            return tuple(_rebuilt(item, tensors) for item in items)
    return value


def _digest(text: str, tensors: list[Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for values in tensors:
        digest.update(values.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
