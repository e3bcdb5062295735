"""Decode the hand from the brain: kinematics, grasp type, force and EMG from EEG and ECoG."""

from importlib import import_module
from typing import Any

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError, CortigraspWarning

# Loaded on first use, since torch takes seconds to import.
_HOMES = {
    "Recording": "recording",
    "read": "io._read",
    "WienerFilter": "decoders._wiener",
    "WienerCascade": "decoders._wiener",
    "RobustFilter": "decoders._robust",
    "KalmanFilter": "decoders._kalman",
    "BandedRidge": "decoders._banded",
    "RefinedCascade": "decoders._refined",
    "GRUDecoder": "decoders._networks",
    "TCNDecoder": "decoders._networks",
    "CustomDecoder": "decoders._networks",
    "SimpleMKL": "decoders._mkl",
    "load": "decoders._file",
    "cross_validate": "evaluation._cross_validate",
    "channel_curve": "evaluation._curve",
    "fit_synergies": "features._synergies",
    "PearsonR": "evaluation._metrics",
    "FVAF": "evaluation._metrics",
    "PeakForceError": "evaluation._metrics",
}

__all__ = ["CortigraspError", "CortigraspWarning", "__version__"]
__all__.extend(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cortigrasp' has no attribute {name!r}")
    return getattr(import_module(f"cortigrasp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
