"""Time a job, and count what decides its time on a GPU: operations launched, and waits of the host."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from cortigrasp._version import __version__
from cortigrasp.benchmark._jobs import Benchmark
from cortigrasp.errors import CortigraspWarning
from cortigrasp.solvers._threads import one_thread

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Measurement:
    """One job on one device. What needs a GPU is None without one.

    `difference` is the largest difference from the CPU's result, as a share of that result's largest value.
    """

    seconds: float
    operations: int
    cpu_seconds: float | None = None
    waits: int | None = None
    peak_megabytes: float | None = None
    difference: float | None = None


class OperationCounter(TorchDispatchMode):
    """Counts torch's operations other than views. On a GPU, each launches at least one kernel or copy."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view and "empty" not in func.__name__:
            self.count += 1
        return func(*args, **(kwargs or {}))


def describe_machine(device: torch.device) -> dict[str, Any]:
    """Return the versions and the hardware that a measurement depends on, and nothing that names a person."""
    on_gpu = device.type == "cuda"
    return {
        "cortigrasp": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "threads": torch.get_num_threads(),
        "device": torch.cuda.get_device_name(device) if on_gpu else "CPU",
        "cuda": torch.version.cuda if on_gpu else None,
    }


def measure(job: Benchmark, device: torch.device, size: float, repeats: int) -> Measurement:
    """Run a job once to warm up and count, then `repeats` times for its median time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CortigraspWarning)  # about fits to random data
        work = job(device, size)
        with one_thread(), OperationCounter() as operations:  # it does not see other threads' work
            work()
        seconds, result = _timed(work, device, repeats)
        if device.type != "cuda":
            return Measurement(seconds, operations.count)

        torch.cuda.reset_peak_memory_stats(device)
        with _recording_waits() as caught:
            work()
        waits = sum("synchronizing CUDA operation" in str(warning.message) for warning in caught)
        peak = torch.cuda.max_memory_allocated(device) / 2**20
        cpu_seconds, expected = _timed(job(_CPU, size), _CPU, repeats)
    difference = None
    if result is not None and expected is not None:
        difference = float((result.cpu() - expected).abs().max() / expected.abs().max())
    return Measurement(seconds, operations.count, cpu_seconds, waits, peak, difference)


def _timed(
    work: Callable[[], Tensor | None], device: torch.device, repeats: int
) -> tuple[float, Tensor | None]:
    seconds = []
    for _ in range(repeats):
        _finish(device)
        began = time.perf_counter()
        result = work()
        _finish(device)
        seconds.append(time.perf_counter() - began)
    return sorted(seconds)[repeats // 2], result


def _finish(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextmanager
def _recording_waits() -> Iterator[list[warnings.WarningMessage]]:
    """Have torch warn each time that the host waits for the GPU."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield caught
        finally:
            torch.cuda.set_sync_debug_mode("default")
