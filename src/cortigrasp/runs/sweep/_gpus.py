"""Giving each job of a sweep its GPU, and its share of that GPU's memory."""

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_LEAST_SHARE = 4 * 2**30  # bytes of a GPU for each job; further jobs wait for their turn
_SECONDS_BETWEEN_TRIES = 0.2


def visible_gpus() -> dict[str, str | None]:
    """Return the variable that says which GPUs this process may use. None means that it is not set."""
    return {_VISIBLE: os.environ.get(_VISIBLE)}


def show_gpus(variables: Mapping[str, str | None]) -> None:
    """Let this process see what `visible_gpus` gave in another. It must not have used CUDA yet."""
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def claimed_device(name: str, folder: Path, n_at_once: int) -> Iterator[str]:
    """Deal the `n_at_once` jobs of this machine over its GPUs, by locks in `folder`, and yield this one's."""
    import torch

    from cortigrasp.decoders._checks import choose_device
    from cortigrasp.solvers._budget import sharing_gpu

    device = choose_device(name)
    if device is None or device.type != "cuda" or n_at_once == 1:
        yield name
        return
    gpus = range(torch.cuda.device_count()) if name in ("auto", "cuda") else [device.index]
    wanted = math.ceil(n_at_once / len(gpus))
    n_places = {
        gpu: min(wanted, max(torch.cuda.get_device_properties(gpu).total_memory // _LEAST_SHARE, 1))
        for gpu in gpus
    }
    places = [(gpu, place) for place in range(wanted) for gpu in gpus if place < n_places[gpu]]
    with ExitStack() as held:
        gpu = _first_free(places, folder, held)
        torch.cuda.set_device(gpu)  # or this process would take memory on the first GPU too
        held.enter_context(sharing_gpu(torch.device("cuda", gpu), n_places[gpu]))
        yield f"cuda:{gpu}"


def _first_free(places: list[tuple[int, int]], folder: Path, held: ExitStack) -> int:
    """Wait for a place on a GPU, hold it, and return that GPU."""
    while True:
        for gpu, place in places:
            with suppress(Timeout):
                held.enter_context(FileLock(folder / f"gpu-{gpu}-place-{place}.lock", timeout=0))
                return gpu
        time.sleep(_SECONDS_BETWEEN_TRIES)
