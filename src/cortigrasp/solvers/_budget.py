"""How much memory one batch of work may take."""

import math
import os

import torch

from cortigrasp.errors import CortigraspError

_VARIABLE = "CORTIGRASP_BATCH_MB"
_CPU_BYTES = 2**26  # larger batches are no faster there
_CACHED_SHARE = 1 / 16  # of the CPU's batch: about what its cache keeps between passes
_GPU_SHARE = 1 / 8  # of what is free: a batch's results and workspace take several times its own size


def batch_size(item_bytes: int, device: torch.device) -> int:
    """Return how many items of this size go into one batch; at least one."""
    return max(int(_budget(device) // max(item_bytes, 1)), 1)


def cached_batch_size(item_bytes: int, device: torch.device) -> int:
    """Return the batch for work that passes over it many times: on a CPU, one that stays in the cache."""
    return batch_size(round(item_bytes / _CACHED_SHARE) if device.type == "cpu" else item_bytes, device)


def _budget(device: torch.device) -> float:
    given = os.environ.get(_VARIABLE)
    if given:
        try:
            megabytes = float(given)
        except ValueError:
            megabytes = math.nan
        if not 0 < megabytes < math.inf:
            raise CortigraspError(f"{_VARIABLE}={given} is no size. Set a number of megabytes, or unset it.")
        return megabytes * 2**20
    if device.type != "cuda":
        return _CPU_BYTES
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + idle) * _GPU_SHARE
