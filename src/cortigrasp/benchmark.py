"""The jobs of `cortigrasp benchmark`: their time, and the launches and waits that decide it on a GPU."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from cortigrasp._version import __version__
from cortigrasp.decoders import GRUDecoder, SimpleMKL, WienerCascade, WienerFilter
from cortigrasp.errors import CortigraspWarning
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.channel_curve import channel_curve
from cortigrasp.evaluation.cross_validation import array_folds, cross_validate, run_folds
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.front_ends import band_power_front_end, time_domain_front_end
from cortigrasp.solvers.devices import one_thread

# Prepares its data on a device, and returns the work. That returns numbers, or None if they are random.
Benchmark = Callable[[torch.device, float], Callable[[], Tensor | None]]
_CPU = torch.device("cpu")


def _signals(n_samples: float, n_channels: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return features, and four targets that the first few of them explain in part."""
    shape = (max(round(n_samples), 300), max(round(n_channels), 4))
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape)
    y = x[:, :4] + 2 * rng.standard_normal((len(x), 4))
    return torch.from_numpy(x).to(device), torch.from_numpy(y).to(device)


def _front_end(make: Callable[..., FrontEnd], sfreq: float, seconds: float) -> Benchmark:
    def prepare(device: torch.device, size: float) -> Callable[[], Tensor]:
        raw = _signals(seconds * sfreq * size, 64 * size, torch.device("cpu"))[0]  # as if read from a file
        front_end = make([str(index) for index in range(raw.shape[1])], sfreq).to(device)
        return lambda: front_end.transform(lambda start, stop: raw[start:stop], len(raw))

    return prepare


def _cross_validation(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(6000 * size, 200 * size, device)
    return lambda: cross_validate(WienerCascade(11), x, y, n_folds=11).fvaf


def _channel_curve(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(60_000 * size, 58 * size, device)
    return lambda: channel_curve(WienerFilter(11, 10.0), x, y, n_folds=8).fvaf


def _surrogates(device: torch.device, size: float) -> Callable[[], Tensor]:
    decoder = WienerFilter(11, 10.0)
    folds, _ = array_folds(decoder, *_signals(30_000 * size, 58 * size, device), n_folds=8)
    results = run_folds(decoder, folds)
    return lambda: torch.from_numpy(score_surrogates(folds, results, "phase", 200).r)


def _kernel_classifier(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(400 * size, 64, device)
    labels = y.argmax(1).cpu().numpy()
    groups = np.arange(64).reshape(8, 8).tolist()
    classifier = SimpleMKL(groups, widths=[2.0, 5.0], C=1.0)
    return lambda: classifier.fit(x, labels).model(x)


def _network(device: torch.device, size: float) -> Callable[[], None]:
    x, y = _signals(6000 * size, 200 * size, device)
    epochs = max(round(5 * size), 1)

    def train() -> None:
        GRUDecoder(min_epochs=epochs, max_epochs=epochs).fit(x, y)

    return train


JOBS: dict[str, Benchmark] = {
    "band power": _front_end(band_power_front_end, sfreq=1000, seconds=120),
    "zero-phase filter": _front_end(time_domain_front_end, sfreq=500, seconds=300),
    "cross-validation": _cross_validation,
    "channel curve": _channel_curve,
    "surrogates": _surrogates,
    "kernel classifier": _kernel_classifier,
    "recurrent network": _network,
}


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
