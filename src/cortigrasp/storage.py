"""The decoder file: tensors in safetensors, and a JSON description in its metadata. Nothing is pickled."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError, refuse_foreign
from cortigrasp.registry import Registry

# Stored name -> the class, as its package exports it. The names are part of the file format, and a file can
# name nothing else but what another package has registered, as GROUP:NAME.
# Classes may move inside their package.
KINDS = {
    "chain": "chain.chain.Chain",
    # Stages that hold others
    "parallel": "stages.Parallel",
    "rowwise": "stages.Rowwise",
    "sequential": "stages.Sequential",
    # Stages of front ends
    "average_reference": "stages.AverageReference",
    "band_power": "stages.BandPower",
    "delay": "stages.Delay",
    "difference": "stages.Difference",
    "iir_filter": "stages.IIRFilter",
    "lags": "stages.Lags",
    "mean_power": "stages.MeanPower",
    "moving_averages": "stages.MovingAverages",
    "resample": "stages.Resample",
    "running_adaptation": "stages.RunningAdaptation",
    "spatial_filter": "stages.SpatialFilter",
    "standardise": "stages.Standardise",
    # Stages on a trial's window
    "band_covariances": "stages.BandCovariances",
    "common_spatial_patterns": "stages.CommonSpatialPatterns",
    "recentre": "stages.Recentre",
    "recentred_logarithm": "stages.RecentredLogarithm",
    "recentre_waveform": "stages.RecentreWaveform",
    "running_covariance": "stages.RunningCovariance",
    "sliding_window": "stages.SlidingWindow",
    "tangent_space": "stages.TangentSpace",
    "whiten_channels": "stages.WhitenChannels",
    "whiten_potentials": "stages.WhitenPotentials",
    "window_map": "stages.WindowMap",
    # Fitted models of regressors
    "banded_filter": "decoders.BandedFilter",
    "blend": "decoders.Blend",
    "clip": "decoders.Clip",
    "lstm_ensemble": "decoders.LSTMEnsemble",
    "perceptron_ensemble": "decoders.PerceptronEnsemble",
    "kalman_stage": "decoders.KalmanStage",
    "lagged_filter": "decoders.LaggedFilter",
    "network": "decoders.NetworkStage",
    "polynomial_filter": "decoders.PolynomialFilter",
    "tree_sums": "decoders.TreeSums",
    # What any decoder keeps in order to learn more
    "memory": "decoders.Memory",
    # Detectors
    "detector": "decoders.Detector",
    "trigger": "stages.Trigger",
    # Regressors
    "auto": "decoders.AutoDecoder",
    "banded": "decoders.BandedRidge",
    "cascade": "decoders.WienerCascade",
    "custom": "decoders.CustomDecoder",
    "gru": "decoders.GRUDecoder",
    "kalman": "decoders.KalmanFilter",
    "refined_cascade": "decoders.RefinedCascade",
    "robust": "decoders.RobustFilter",
    "tcn": "decoders.TCNDecoder",
    "wiener": "decoders.WienerFilter",
    # Classifiers and their fitted models
    "kernel_classifier": "decoders.KernelClassifier",
    "auto_classifier": "decoders.AutoClassifier",
    "blend_of_classifiers": "decoders.BlendModel",
    "convnet": "decoders.ConvNetClassifier",
    "custom_classifier": "decoders.CustomClassifier",
    "window_networks": "decoders.WindowNetworks",
    "lda": "decoders.ShrinkageLDA",
    "logistic": "decoders.LogisticClassifier",
    "mkl": "decoders.SimpleMKL",
    "softmax": "decoders.SoftmaxModel",
}
_NESTED = "$module"  # the key that marks a module among another's settings
FORMAT = 2
FILE_NAME = "decoder.safetensors"
_FITTED = ("n_features_in_", "vector_output_", "classes_", "feature_names_in_")


class _Ours(Mapping[str, Any]):
    """The classes that one of our packages has in `KINDS`, each imported when it is asked for."""

    def __init__(self, package: str) -> None:
        self._names = [kind for kind, place in KINDS.items() if place.startswith(f"{package}.")]

    def __getitem__(self, kind: str) -> Any:
        return class_of(kind)

    def __contains__(self, kind: object) -> bool:
        return kind in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


STAGES, DECODERS = Registry("stages", _Ours("stages")), Registry("decoders", _Ours("decoders"))
_ADDED = {registry.group: registry for registry in (STAGES, DECODERS)}


def class_of(kind: str, package: str = "") -> Any:
    """Return the class that a stored name stands for. `package` is where another's came from."""
    group, _, name = kind.partition(":")
    if group in _ADDED and name:
        if name not in _ADDED[group].added:
            raise CortigraspError(
                f"The decoder holds {name!r}, which no installed package adds to the {group}. Install the "
                f"package {package}, or use the run's decoder.ts, which needs none."
            )
        return _ADDED[group][name]
    if kind not in KINDS:
        raise CortigraspError(
            f"The decoder holds a {kind!r}, which is newer than this cortigrasp. Upgrade it."
        )
    ours, name = KINDS[kind].rsplit(".", 1)
    return getattr(import_module(f"cortigrasp.{ours}"), name)


def describe_module(module: Any) -> dict[str, Any]:
    """Return a module's kind and constructor arguments; modules among those are described in turn."""
    kind = _kind_of(type(module))
    if hasattr(module, "get_params"):
        settings = module.get_params(deep=False)
        settings.pop("device", None)  # a file opens on the CPU
    else:
        settings = module.settings()
    return {**kind, "settings": _described(settings)}


def build_module(description: Mapping[str, Any]) -> Any:
    """Make the module that `describe_module` described. Its tensors are still to be loaded."""
    return class_of(description["kind"], description.get("package", ""))(**_built(description["settings"]))


def _kind_of(cls: type) -> dict[str, str]:
    for kind, place in KINDS.items():
        # The name is compared first, so that only the class in hand is imported.
        if place.endswith(f".{cls.__name__}") and class_of(kind) is cls:
            return {"kind": kind}
    for group, registry in _ADDED.items():
        if name := registry.name_of(cls):
            return {"kind": f"{group}:{name}", "package": registry.package_of(name)}
    raise CortigraspError(
        f"A decoder file cannot hold a {cls.__module__}.{cls.__name__}, since that class is not registered. "
        "docs/extending.md says how to register one."
    )


def _described(value: Any) -> Any:
    if isinstance(value, nn.Module):
        return {_NESTED: describe_module(value)}
    if isinstance(value, dict):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    return value


def _built(value: Any) -> Any:
    if isinstance(value, dict):
        if _NESTED in value:
            return build_module(value[_NESTED])
        return {key: _built(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_built(item) for item in value]
    return value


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
    if hasattr(decoder, "memory"):
        description["memory"] = describe_module(decoder.memory)
    if is_chain:
        description["chain"] = module.description()
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in module.state_dict().items()}
    text = json.dumps(description, default=_plain)
    metadata = {"cortigrasp": text, "sha256": _digest(text, tensors)}
    refuse_foreign(Path(path), '"cortigrasp":')
    with tempfile.TemporaryDirectory(prefix=".save-", dir=Path(path).parent) as folder:
        draft = Path(folder, FILE_NAME)  # so that a full disk leaves an earlier file whole
        draft.write_bytes(safetensors.torch.save(tensors, metadata))
        draft.replace(path)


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
    if "memory" in description:  # format 1 has none
        decoder.memory = build_module(description["memory"])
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
