"""Time, memory and arithmetic of a call, for the benchmarks."""

import ctypes
import gc
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode


class Measured(NamedTuple):
    result: Any
    seconds: float
    megabytes: float  # the peak resident memory beyond that at the start


def measure(call, repeats=1):
    """Return the fastest of the repeats, with the first one's memory. It needs Linux.

    The kernel keeps the peak. A thread that watched it would take a core from the call.
    """
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would hide what the call takes
    Path("/proc/self/clear_refs").write_text("5")
    before, times, peaks = peak_megabytes(), [], []
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        peaks.append(peak_megabytes())
    return Measured(result, min(times), peaks[0] - before)


def measure_each(calls):
    """Return all results and the mean time of a call: in turn, or on a thread each if that is faster."""

    def together():
        with ThreadPoolExecutor(torch.get_num_threads()) as pool, threadpool_limits(1, "blas"):
            return list(pool.map(lambda call: call(), calls))

    ways = [lambda: [call() for call in calls]] + [together] * (len(calls) > 1)
    best = min(map(measure, ways), key=lambda measured: measured.seconds)
    return best._replace(seconds=best.seconds / len(calls))


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def matrix_multiply_rate(n=3000):
    """Return float64 operations a second: the better of torch's and NumPy's."""
    square = np.random.default_rng(0).standard_normal((n, n))
    both = (lambda: square @ square, lambda: torch.from_numpy(square) @ torch.from_numpy(square))
    return 2 * n**3 / min(measure(call, 3).seconds for call in both)


class Operations(TorchDispatchMode):
    """Counts the floating-point operations of torch's matrix products, factorisations, solves and FFTs."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            self.count += 2 * args[-2].numel() * args[-1].shape[-1]
        elif name == "linalg_cholesky_ex":
            self.count += args[0].numel() * args[0].shape[-1] / 3
        elif name == "linalg_solve_triangular":
            self.count += args[1].numel() * args[0].shape[-1]
        elif name in ("_fft_r2c", "_fft_c2r"):
            size = args[0].shape[-1] if name == "_fft_r2c" else args[3]
            self.count += args[0].numel() / args[0].shape[-1] * 2.5 * size * np.log2(size)
        return function(*args, **(kwargs or {}))
