"""Making good use of a device: uploads, work side by side, and batches that fit in memory.

Independent pieces of work on a thread each. On small matrices that beats sharing out each operation.
"""

import gc
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Returned
from cortigrasp.errors import CortigraspError, OutOfDeviceMemory, notice

Item = TypeVar("Item")
_MOST_WORKERS = 8  # each holds a batch's memory, and all share one interpreter
_VARIABLE = "CORTIGRASP_BATCH_MB"
_CPU_BYTES = 2**26  # larger batches are no faster there
_CACHED_SHARE = 1 / 16  # of the CPU's batch: about what its cache keeps between passes
_GPU_SHARE = 1 / 8  # of what is free: a batch's results and workspace take several times its own size
_RETRIES = 4  # each with a quarter of the memory of the one before
_allowed_share = ContextVar("allowed_share", default=1.0)
_share_of_card = ContextVar("share_of_card", default=1.0)
_PAUSE = 1.0  # seconds before the first retry, in which another job may give memory back


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return an array or a list as a tensor on `device`, without waiting for the work that is queued there.

    `torch.as_tensor(values, device=...)` would end with such a wait. Python's floats stay float64.
    """
    on_host = torch.as_tensor(np.asarray(values), dtype=dtype)
    if device.type == "cuda" and torch.cuda.is_initialized():
        on_host = on_host.pin_memory()  # a copy, so the caller may change its array at once
    return on_host.to(device, non_blocking=True)


def side_by_side(
    work: Callable[[Item], Returned], items: Iterable[Item], device: torch.device
) -> Generator[Returned, None, None]:
    """Yield the results in order. The workers share out the threads that torch has."""
    items, n_threads = list(items), torch.get_num_threads()
    n_workers = min(n_threads, len(items), _MOST_WORKERS)
    if n_workers < 2 or device.type != "cpu":
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_workers, "solver", _use_threads, (n_threads // n_workers,))
    try:
        contexts = [copy_context() for _ in items]  # so that the workers' notices reach the run
        yield from pool.map(lambda context, item: context.run(work, item), contexts, items)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(n_threads)  # the workers' setting would pass to every later thread


@contextmanager
def one_thread() -> Iterator[None]:
    """Give torch one thread inside the block, so that `side_by_side` also stays on the calling one."""
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(n_threads)


class once(Generic[Returned]):
    """`functools.cached_property` without its lock, which before Python 3.12 all instances share."""

    def __init__(self, compute: Callable[[Any], Returned]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type) -> Returned:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first use of torch resets its count
    torch.set_num_threads(count)


def batch_size(item_bytes: int, device: torch.device, least: int = 1) -> int:
    """Return how many items of this size go into one batch. `least` gives way once memory has run out."""
    share = _allowed_share.get()
    return max(int(share * _budget(device) // max(item_bytes, 1)), int(share * least), 1)


def fits_in_batch(n_bytes: int, device: torch.device) -> bool:
    """Say whether something is small enough to keep, rather than to compute again."""
    return n_bytes <= _allowed_share.get() * _budget(device)


def in_less_memory_if_needed(work: Callable[[], Returned]) -> Returned:
    """Do the work, and whenever the device runs out of memory, do it again in smaller batches."""
    for retry in range(_RETRIES + 1):
        before = _allowed_share.set(_allowed_share.get() / 4**retry)
        try:
            return work()
        except torch.OutOfMemoryError:
            pass  # its traceback holds the failed attempt's tensors, so nothing is done while it lives
        finally:
            _allowed_share.reset(before)
        gc.collect()
        if torch.cuda.is_initialized() and retry < _RETRIES:
            torch.cuda.empty_cache()
            time.sleep(_PAUSE * 2**retry)
    raise OutOfDeviceMemory(
        "The GPU ran out of memory, even in the smallest batches. Use fewer channels, bands or lags "
        "(decoder.n_lags), free the GPU, run fewer jobs at once, or set device=cpu."
    )


@contextmanager
def sharing_gpu(device: torch.device, n_jobs: int) -> Iterator[None]:
    """Keep the block to an equal share of a GPU that so many jobs use at once, and give it back afterwards.

    Torch holds on to the memory that a job has freed, so without a limit the first job would starve the rest.
    """
    before = _share_of_card.set(1 / n_jobs)
    torch.cuda.set_per_process_memory_fraction(1 / n_jobs, device)
    try:
        yield
    finally:
        _share_of_card.reset(before)
        torch.cuda.set_per_process_memory_fraction(1.0, device)
        gc.collect()
        torch.cuda.empty_cache()


@contextmanager
def skipped_if_out_of_memory(step: str) -> Iterator[None]:
    """Let a run go on without this step, so that the folds that are finished are not lost."""
    try:
        yield
    except (OutOfDeviceMemory, torch.OutOfMemoryError):
        notice(f"{step} was skipped: the GPU ran out of memory. To get it, free the GPU or set device=cpu.")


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
    free, total = torch.cuda.mem_get_info(device)
    in_use = torch.cuda.memory_allocated(device)
    idle = torch.cuda.memory_reserved(device) - in_use
    return min(free + idle, _share_of_card.get() * total - in_use) * _GPU_SHARE
