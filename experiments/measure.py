"""Time, memory and arithmetic of a call, for the benchmarks."""

import ctypes
import gc
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Measured(NamedTuple):
    result: Any
    seconds: float
    megabytes: float  # the peak resident memory beyond that at the start


def measure(call, repeats=1):
    """Return the fastest of the repeats, with the largest memory."""
    process, done, times = psutil.Process(), threading.Event(), []
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would hide what the call takes
    resident = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        for _ in range(repeats):
            start = time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
    finally:
        done.set()
        watcher.join()
    return Measured(result, min(times), (max(resident) - resident[0]) / 1e6)


def matrix_multiply_rate(n=3000):
    """Return float64 operations a second: the better of torch's and NumPy's."""
    square = np.random.default_rng(0).standard_normal((n, n))
    both = (lambda: square @ square, lambda: torch.from_numpy(square) @ torch.from_numpy(square))
    return 2 * n**3 / min(measure(call, 3).seconds for call in both)


class Operations(TorchDispatchMode):
    """Counts the floating-point operations of torch's matrix products, factorisations and solves."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            self.count += 2 * args[-2].numel() * args[-1].shape[-1]
        elif name == "linalg_cholesky_ex":
            self.count += args[0].numel() * args[0].shape[-1] / 3
        elif name == "linalg_solve_triangular":
            self.count += args[0].numel() * args[1].shape[-1]
        return function(*args, **(kwargs or {}))
