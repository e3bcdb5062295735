"""Resuming a killed run: Lightning's checkpoints, kept as safetensors so that nothing is ever unpickled."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import safetensors
import safetensors.torch
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.training._plan import TrainingPlan

_SUFFIX = ".safetensors"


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
        for file in [*self.folder.glob(f"*{_SUFFIX}"), *self.folder.glob("*.part")]:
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
