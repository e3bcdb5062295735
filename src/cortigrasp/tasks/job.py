"""What a study is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from cortigrasp.progress import Progress, silent

if TYPE_CHECKING:
    import torch

    from cortigrasp.data.dataset import Dataset
    from cortigrasp.settings.run import Settings
    from cortigrasp.training.trainer import Training

# Takes the numbers of one fold or time, and its index.
Log = Callable[[Mapping[str, float], int], None]
# NumPy arrays, and values that JSON keeps as they are.
CacheEntry = dict[str, Any]


class Cache(Protocol):
    """Keeps what has been computed from one data set."""

    def fetch(self, recipe: Any, compute: Callable[[], CacheEntry]) -> CacheEntry:
        """Return `compute()`, or what it gave before for the same recipe of plain values."""
        ...


class NoCache:
    def fetch(self, recipe: Any, compute: Callable[[], CacheEntry]) -> CacheEntry:
        return compute()


@dataclass(frozen=True)
class Job:
    """The data, the settings and an unfitted decoder, with the services that a study may use.

    `test` holds the recordings of `test.path`. `store` is passed from job to job of a sweep, for what they
    compute from the same data.
    """

    settings: Settings
    dataset: Dataset
    decoder: Any
    device: torch.device
    training: Training
    test: Dataset | None = None
    simulated: bool = False
    versions: dict[str, str] = field(default_factory=dict)
    cache: Cache = field(default_factory=NoCache)
    log: Log = silent
    progress: Progress = silent
    store: dict[Any, Any] | None = None
