"""Sending indices and other small data from the host to a device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return an array or a list as a tensor on `device`, without waiting for the work that is queued there.

    `torch.as_tensor(values, device=...)` would end with such a wait. Python's floats stay float64.
    """
    on_host = torch.as_tensor(np.asarray(values), dtype=dtype)
    if device.type == "cuda" and torch.cuda.is_initialized():
        on_host = on_host.pin_memory()  # a copy, so the caller may change its array at once
    return on_host.to(device, non_blocking=True)
