"""Checks on the settings that all decoders have."""

from numbers import Integral

import torch

from cortigrasp.errors import CortigraspError


def choose_device(name: str | torch.device | None) -> torch.device | None:
    """Resolve `auto`, and refuse a device that this machine lacks or that has no float64."""
    if name is None:
        return None
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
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
    return device


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CortigraspError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
