"""Checkpoints of gradient fits: tensors alone, named by what is being fitted."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from cortigrasp._version import __version__
from cortigrasp.errors import notice
from cortigrasp.solvers import Descent


class Checkpoints:
    """A folder with one file a fit. Other data, settings or code give another name, and so a fresh start."""

    def __init__(self, folder: Path, settings: str) -> None:
        self.folder = folder
        self.settings = settings

    def resume(self, descent: Descent) -> Path:
        """Bring a new descent to where an earlier one of its kind got, and return its file."""
        file = self.folder / f"{self._fingerprint(descent)}.safetensors"
        if file.exists():
            try:
                snapshot = safetensors.torch.load(file.read_bytes())
                if not torch.equal(snapshot.pop("digest"), _digest(snapshot)):
                    raise KeyError("digest")
            except (safetensors.SafetensorError, KeyError):
                notice("A checkpoint was damaged, so its fit started again.")
            else:
                descent.restore(snapshot)
                notice("Training was resumed from the checkpoints of an unfinished run.")
        return file

    def write(self, descent: Descent, file: Path) -> None:
        snapshot = {name: value.cpu().contiguous().clone() for name, value in descent.snapshot().items()}
        self.folder.mkdir(exist_ok=True)
        draft = file.with_suffix(".part")
        draft.write_bytes(safetensors.torch.save({**snapshot, "digest": _digest(snapshot)}))
        draft.replace(file)

    def clear(self) -> None:
        for file in [*self.folder.glob("*.safetensors"), *self.folder.glob("*.part")]:
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def _fingerprint(self, descent: Descent) -> str:
        words = [__version__, self.settings, repr(descent.schedule), repr(descent.network)]
        for kind in dict.fromkeys(type(module) for module in descent.network.modules()):
            if not kind.__module__.startswith("torch."):
                with suppress(OSError, TypeError):  # a class typed at a prompt has no source
                    words.append(inspect.getsource(kind))
        tensors = descent.network.state_dict()
        for name, crops in {"train": descent.train, "validation": descent.validation}.items():
            if crops is not None:
                tensors |= {f"{name} inputs": crops.inputs, f"{name} targets": crops.targets}
        return bytes(_digest(tensors, "\n".join(words)).tolist()).hex()[:32]


def _digest(tensors: dict[str, torch.Tensor], text: str = "") -> torch.Tensor:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)
