"""The kinds of module that a file can hold, and their descriptions in JSON."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torch import nn

from cortigrasp.errors import CortigraspError

# Stored name -> the class, as its package exports it. The names are part of the file format, and a file can
# name nothing else. Classes may move inside their package.
KINDS = {
    "chain": "chain.Chain",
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
    "recentre_waveform": "stages.RecentreWaveform",
    "running_covariance": "stages.RunningCovariance",
    "sliding_window": "stages.SlidingWindow",
    "tangent_space": "stages.TangentSpace",
    "whiten_channels": "stages.WhitenChannels",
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


def class_of(kind: str) -> Any:
    """Return the class that a stored name stands for."""
    if kind not in KINDS:
        raise CortigraspError(
            f"The decoder holds a {kind!r}, which is newer than this cortigrasp. Upgrade it."
        )
    package, name = KINDS[kind].split(".")
    return getattr(import_module(f"cortigrasp.{package}"), name)


def describe_module(module: Any) -> dict[str, Any]:
    """Return a module's kind and constructor arguments; modules among those are described in turn."""
    kind = _kind_of(type(module))
    if hasattr(module, "get_params"):
        settings = module.get_params(deep=False)
        settings.pop("device", None)  # a file opens on the CPU
    else:
        settings = module.settings()
    return {"kind": kind, "settings": _described(settings)}


def build_module(description: Mapping[str, Any]) -> Any:
    """Make the module that `describe_module` described. Its tensors are still to be loaded."""
    return class_of(description["kind"])(**_built(description["settings"]))


def _kind_of(cls: type) -> str:
    for kind, place in KINDS.items():
        # The name is compared first, so that only the class in hand is imported.
        if place.endswith(f".{cls.__name__}") and class_of(kind) is cls:
            return kind
    raise CortigraspError(
        f"A decoder file cannot hold a {cls.__module__}.{cls.__name__}. Save its state_dict() yourself."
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
