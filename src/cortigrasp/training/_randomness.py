"""Seeding torch without disturbing the caller's random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def private_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators that work on this device draws from, and put them back afterwards."""
    gpus = range(torch.cuda.device_count() if device.type == "cuda" else 0)
    with torch.random.fork_rng(gpus, device_type="cuda"):
        reseed(seed, device)
        yield


def reseed(seed: int, device: torch.device) -> None:
    """Unlike `torch.manual_seed`, leave the GPUs alone where the work is on the CPU."""
    torch.default_generator.manual_seed(seed % 2**63)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(seed % 2**63)
