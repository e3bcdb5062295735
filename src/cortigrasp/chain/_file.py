"""The decoder file: tensors in safetensors, and a JSON description in its metadata. Nothing is pickled."""

import hashlib
import json
from dataclasses import asdict
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from cortigrasp._version import __version__
from cortigrasp.chain._chain import Chain, ChainFacts
from cortigrasp.errors import CortigraspError
from cortigrasp.features import FrontEnd

FORMAT = 1
FILE_NAME = "decoder.safetensors"

# Stored name -> class. The names are part of the format; the classes may move.
_CLASSES = {
    "average_reference": "stages._linear.AverageReference",
    "spatial_filter": "stages._linear.SpatialFilter",
    "resample": "stages._linear.Resample",
    "difference": "stages._linear.Difference",
    "delay": "stages._linear.Delay",
    "standardise": "stages._linear.Standardise",
    "lags": "stages._linear.Lags",
    "iir_filter": "stages._iir.IIRFilter",
    "band_power": "stages._windows.BandPower",
    "mean_power": "stages._windows.MeanPower",
    "lagged_filter": "decoders.linear._wiener_stages.LaggedFilter",
    "polynomial_filter": "decoders.linear._wiener_stages.PolynomialFilter",
    "kernel_classifier": "decoders.classifiers._mkl_model.KernelClassifier",
    "mkl": "decoders.classifiers._mkl.SimpleMKL",
    "wiener": "decoders.linear._wiener.WienerFilter",
    "cascade": "decoders.linear._wiener.WienerCascade",
    "robust": "decoders.linear._robust.RobustFilter",
    "kalman_stage": "decoders.linear._kalman.KalmanStage",
    "kalman": "decoders.linear._kalman.KalmanFilter",
    "banded_filter": "decoders.linear._banded.BandedFilter",
    "banded": "decoders.linear._banded.BandedRidge",
    "refined_cascade": "decoders.neural._refined.RefinedCascade",
    "network": "decoders.neural._network_stage.NetworkStage",
    "gru": "decoders.neural._networks.GRUDecoder",
    "tcn": "decoders.neural._networks.TCNDecoder",
    "custom": "decoders.neural._networks.CustomDecoder",
}
_NAMES = {f"cortigrasp.{place}": name for name, place in _CLASSES.items()}
_FITTED = ("n_features_in_", "vector_output_", "classes_", "feature_names_in_")


def save(module: Any, path: str | PathLike[str]) -> None:
    """Write a fitted decoder, or a whole chain."""
    decoder = module.decoder if isinstance(module, Chain) else module
    if not hasattr(decoder, "model"):
        raise CortigraspError(
            f"This {type(decoder).__name__} is not fitted, so there is nothing to save. Call fit first."
        )
    description = {
        "format": FORMAT,
        "cortigrasp": __version__,
        "decoder": _describe(
            decoder, {k: v for k, v in decoder.get_params(deep=False).items() if k != "device"}
        ),
        "model": _describe(decoder.model, decoder.model.settings()),
        "fitted": {name: getattr(decoder, name) for name in _FITTED if name in vars(decoder)},
    }
    if isinstance(module, Chain):
        description["chain"] = {
            "front_end": module.front_end.settings(),
            "stages": [_describe(stage, stage.settings()) for stage in module.front_end.stages],
            "scaler": _describe(module.scaler, module.scaler.settings()),
            "facts": asdict(module.facts),
        }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in module.state_dict().items()}
    text = json.dumps(description, default=_plain)
    metadata = {"cortigrasp": text, "sha256": _digest(text, tensors)}
    Path(path).write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | PathLike[str]) -> Any:
    """Read a decoder file, or a run folder's, onto the CPU.

    A decoder saved from Python comes back as itself. A run's comes back with its front end: `predict` then
    takes raw samples of `channel_names` at `sfreq`.
    """
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file() and any(file.parent.glob(f"*/{FILE_NAME}")) and Path(path).is_dir():
        raise CortigraspError(
            f"{path} holds several runs. Give one; `cortigrasp compare {path}` names the best."
        )
    if not file.is_file():
        raise CortigraspError(
            f"There is no decoder at {file}. Give a finished run's folder or its {FILE_NAME}."
        )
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
    decoder = _build(description["decoder"])
    decoder.model = _build(description["model"])
    for name in _FITTED:
        if name in description["fitted"]:
            value = description["fitted"][name]
            setattr(decoder, name, np.array(value) if isinstance(value, list) else value)
    if not (chain := description.get("chain")):
        return decoder
    front_end = FrontEnd([_build(stage) for stage in chain["stages"]], **chain["front_end"])
    return Chain(front_end, _build(chain["scaler"]), decoder, ChainFacts(**chain["facts"]))


def _describe(module: object, settings: dict[str, Any]) -> dict[str, Any]:
    place = f"{type(module).__module__}.{type(module).__name__}"
    if place not in _NAMES:
        raise CortigraspError(f"A decoder file cannot hold a {place}. Save its state_dict() yourself.")
    return {"kind": _NAMES[place], "settings": settings}


def _build(description: dict[str, Any]) -> Any:
    if description["kind"] not in _CLASSES:
        raise CortigraspError(
            f"The decoder holds a {description['kind']!r}, which is newer than this cortigrasp. Upgrade it."
        )
    home, name = _CLASSES[description["kind"]].rsplit(".", 1)
    return getattr(import_module(f"cortigrasp.{home}"), name)(**description["settings"])


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
