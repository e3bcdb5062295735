"""Checks on the settings that all decoders have."""

import math
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import torch

from cortigrasp.errors import CortigraspError
from cortigrasp.training._augmentation import Augmentation


def choose_device(name: str | torch.device | None) -> torch.device | None:
    """Resolve `auto`, and refuse a device that this machine lacks or that has no float64."""
    if name is None:
        return None
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise CortigraspError(f"device={name} is no device. Use auto, cpu, cuda or cuda:N.") from error
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise CortigraspError(
            f"device={name}, but torch {torch.__version__} finds {torch.cuda.device_count()} CUDA GPUs here. "
            "Use device=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    if device.type not in ("cpu", "cuda"):
        raise CortigraspError(f"device={name} is not supported: the solvers need float64. Use cpu or cuda.")
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())  # by number, as Lightning must be told it
    return device


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CortigraspError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_amount(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        allowed = "from 0 up" if below == math.inf else f"from 0 up to, but not, {below:g}"
        raise CortigraspError(f"{name} must be a number {allowed}, not {value!r}.")
    return float(value)


def augmentation_of(decoder: Any, **otherwise: float) -> Augmentation:
    """Return a decoder's checked augmentation. `otherwise` has the amounts that it lacks, or has None for."""
    amounts: dict[str, Any] = dict(otherwise)
    for name in (field.name for field in fields(Augmentation) if hasattr(decoder, field.name)):
        value = getattr(decoder, name)
        if value is None and name in otherwise:
            continue
        if name == "shift":
            amounts[name] = check_count("shift, which counts samples,", value, 0)
        else:
            amounts[name] = check_amount(name, value, 1 if name in ("drop_channels", "mixup") else math.inf)
    return Augmentation(**amounts)
