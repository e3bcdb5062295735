"""The decoder file: tensors in safetensors, and a JSON description in its metadata. Nothing is pickled."""

import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError
from cortigrasp.storage._kinds import build_module, class_of, describe_module

FORMAT = 1
FILE_NAME = "decoder.safetensors"
_FITTED = ("n_features_in_", "vector_output_", "classes_", "feature_names_in_")


def save(module: Any, path: str | PathLike[str]) -> None:
    """Write a fitted decoder, or a whole chain."""
    is_chain = hasattr(module, "description")
    decoder = module.decoder if is_chain else module
    if not hasattr(decoder, "model"):
        raise CortigraspError(
            f"This {type(decoder).__name__} is not fitted, so there is nothing to save. Call fit first."
        )
    description = {
        "format": FORMAT,
        "cortigrasp": __version__,
        "decoder": describe_module(decoder),
        "model": describe_module(decoder.model),
        "fitted": {name: getattr(decoder, name) for name in _FITTED if name in vars(decoder)},
    }
    if is_chain:
        description["chain"] = module.description()
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in module.state_dict().items()}
    text = json.dumps(description, default=_plain)
    metadata = {"cortigrasp": text, "sha256": _digest(text, tensors)}
    Path(path).write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | PathLike[str]) -> Any:
    """Read a decoder file, or a run folder's, onto the CPU.

    A decoder saved from Python comes back as itself. A run's comes back with its front end: `predict` then
    takes raw samples of `channel_names` at `sfreq`. No code in the file is run.

    Parameters
    ----------
    path : str or path
        A run folder, or a `.safetensors` file that a run or a decoder's `save` wrote.

    Returns
    -------
    decoder : torch.nn.Module
        The fitted decoder, in evaluation mode.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cg.WienerFilter(n_lags=2, alpha=1.0).fit(X, X[:, 0]).save(f"{folder}/filter.safetensors")
    ...     cg.load(f"{folder}/filter.safetensors").n_lags
    2
    """
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file() and any(file.parent.glob(f"*/{FILE_NAME}")) and Path(path).is_dir():
        raise CortigraspError(
            f"{path} holds several runs. Give one; `cortigrasp compare {path}` names the best."
        )
    if not file.is_file():
        exported = " This run has a decoder.ts alone, since its decoder is not registered."
        remedy = (
            exported
            if file.with_suffix(".ts").exists()
            else f" Give a finished run's folder or its {FILE_NAME}."
        )
        raise CortigraspError(f"There is no decoder at {file}.{remedy}")
    try:
        with safetensors.safe_open(file, "pt") as stored:
            metadata = stored.metadata() or {}
            tensors = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        description = json.loads(metadata["cortigrasp"])
        if description["format"] > FORMAT:
            raise CortigraspError(
                f"{file} has format {description['format']}, and this cortigrasp reads up to {FORMAT}. "
                "Upgrade cortigrasp."
            )
        if metadata["sha256"] != _digest(metadata["cortigrasp"], tensors):
            raise ValueError("its checksum does not match")
        module = _assemble(description)
        module.load_state_dict(tensors)
    except CortigraspError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        if file.suffix != ".safetensors":
            raise CortigraspError(
                f"{file} is no decoder that can be read ({error}). Give a run folder or its {FILE_NAME}; "
                "in a command, the decoder comes before the recording."
            ) from error
        raise CortigraspError(
            f"{file} is damaged, or is no cortigrasp decoder ({error}). Copy it again, or repeat the run."
        ) from error
    return module.eval()


def _assemble(description: dict[str, Any]) -> Any:
    decoder = build_module(description["decoder"])
    decoder.model = build_module(description["model"])
    for name in _FITTED:
        if name in description["fitted"]:
            value = description["fitted"][name]
            setattr(decoder, name, np.array(value) if isinstance(value, list) else value)
    if "chain" in description:
        return class_of("chain").from_description(description["chain"], decoder)
    return decoder


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
