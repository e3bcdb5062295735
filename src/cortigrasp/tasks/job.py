"""What a study is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from cortigrasp.progress import Progress, silent

if TYPE_CHECKING:
    import torch

    from cortigrasp.chain.chain import Chain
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


class Side(NamedTuple):
    """The training or the test recordings, with the settings by which their trials and targets are found."""

    dataset: Dataset
    settings: Settings
    is_test: bool


@dataclass(frozen=True)
class Job:
    """The data, the settings and an unfitted decoder, with the services that a study may use.

    `test` holds the recordings of `test.path`. `store` is passed from job to job of a sweep, for what they
    compute from the same data. A `start` gives the classes or targets, and unless `is_fresh`, the front end
    and the decoder. Where the job `only_scores` it, `dataset` is the `test` set too, and nothing is fitted to
    it.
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
    start: Chain | None = None
    is_fresh: bool = True
    only_scores: bool = False
    may_adapt: bool = True

    @property
    def adapts(self) -> bool:
        """Whether the features follow the recording's statistics."""
        return self.may_adapt and self.settings.adapt != "none"

    @property
    def learns(self) -> bool:
        """Whether each tested trial or block is learnt from afterwards."""
        return self.settings.adapt == "supervised"

    @property
    def sides(self) -> list[Side]:
        """The training recordings, and after them any test recordings."""
        sides = [] if self.only_scores else [Side(self.dataset, self.settings, is_test=False)]
        if self.test is not None:
            sides.append(Side(self.test, replace(self.settings, data=self.settings.test_data), is_test=True))
        return sides
