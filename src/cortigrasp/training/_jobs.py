"""Fold jobs, and the Lightning module and data module that run them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pytorch_lightning as pl
import torch
from torch import Tensor

from cortigrasp.solvers import Descent, Driver

Numbers = Mapping[str, float | Tensor]
Log = Callable[[Mapping[str, float], int], None]


class FoldJob(Protocol):
    """One fold of any task, or all its folds where they are solved in one batch."""

    def fit(self, drive: Driver) -> Any:
        """Fit on the training data and return what was fitted. `drive` runs each gradient descent."""

    def score(self, fitted: Any) -> Any:
        """Return the job's result, from the test data."""

    def numbers(self, scored: Any) -> Numbers | Sequence[Numbers]:
        """Return the numbers to log: one mapping, or one for each fold of a batch."""


@dataclass(frozen=True)
class SimpleJob:
    """A `FoldJob` made of functions. By default its result is what `fit` returns, and nothing is logged.

    Examples
    --------
    >>> from cortigrasp.training import Training
    >>> Training({}, torch.device("cpu")).run([SimpleJob(lambda drive: 3, lambda fitted: 2 * fitted)])
    [6]
    """

    fit: Callable[[Driver], Any]
    score: Callable[[Any], Any] = lambda fitted: fitted
    numbers: Callable[[Any], Numbers | Sequence[Numbers]] = lambda scored: []


class FoldData(pl.LightningDataModule):
    """Serves the folds, one job a batch. A job's data are on the device already."""

    def __init__(self, jobs: Sequence[FoldJob]) -> None:
        super().__init__()
        self.jobs = jobs

    def train_dataloader(self) -> range:
        return range(len(self.jobs))

    def transfer_batch_to_device(self, batch: int, device: torch.device, dataloader_idx: int) -> FoldJob:
        return self.jobs[batch]


class FoldModule(pl.LightningModule):
    """Fits and scores one job in each step. The decoders are not its parts, so Lightning never moves them."""

    def __init__(self, drive: Driver, log: Log, progress: Callable[[float], None], n_jobs: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.results: list[Any] = []
        self._drive = drive
        self._log = log
        self._progress = progress
        self._n_jobs = n_jobs
        self._unlogged: list[Numbers] = []
        self._n_logged = 0
        self._descended = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, job: FoldJob) -> None:
        self._descended = False
        fitted = job.fit(self._descend)
        with torch.no_grad():
            scored = job.score(fitted)
        self.results.append(scored)
        numbers = job.numbers(scored)
        self._unlogged += [numbers] if isinstance(numbers, Mapping) else numbers
        # Reading a number makes the host wait for a GPU, so quick folds are logged together at the end.
        if self._descended or len(self.results) == self._n_jobs:
            self._write_log()
        self._progress(len(self.results) / self._n_jobs)

    def _descend(self, descent: Descent) -> None:
        self._descended = True
        self._drive(descent)

    def _write_log(self) -> None:
        for numbers in _as_floats(self._unlogged):
            self._log(numbers, self._n_logged)
            self._n_logged += 1
        self._unlogged = []


def _as_floats(rows: Sequence[Numbers]) -> list[dict[str, float]]:
    """Read all the numbers that are on a GPU in one transfer."""
    remote = [value for row in rows for value in row.values() if _is_remote(value)]
    fetched = iter(
        torch.stack([torch.as_tensor(value).double() for value in remote]).tolist() if remote else []
    )
    return [
        {name: next(fetched) if _is_remote(value) else float(value) for name, value in row.items()}
        for row in rows
    ]


def _is_remote(value: float | Tensor) -> bool:
    return isinstance(value, Tensor) and value.device.type != "cpu"
