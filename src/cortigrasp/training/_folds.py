"""The folds of a task, as jobs. Lightning's test loop runs those that train no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from cortigrasp.training._lightning import new_trainer, run_trainer

Numbers = Mapping[str, float | Tensor]


@dataclass
class FoldJob:
    """The work of fitting and scoring one fold, or several folds where they are solved together.

    `name` is what the job's networks are called in the log. `numbers` takes the work's result to what is
    logged, one mapping a fold.
    """

    name: str
    work: Callable[[], Any]
    numbers: Callable[[Any], Sequence[Numbers]] = lambda result: []


def run_in_lightning(jobs: Sequence[FoldJob], do: Callable[[FoldJob], None]) -> None:
    """Give each job to `do`, as one batch of `Trainer.test`."""
    # The jobs' data are on their device already, and the module holds no tensor, so this needs no GPU.
    trainer = new_trainer(torch.device("cpu"))
    run_trainer(trainer, lambda: trainer.test(_ClosedFormFolds(jobs, do), verbose=False))


def as_floats(rows: Sequence[Numbers]) -> list[dict[str, float]]:
    """Read all the numbers that are on a GPU in one transfer."""
    remote = [value for row in rows for value in row.values() if _is_remote(value)]
    fetched = iter(
        torch.stack([torch.as_tensor(value).double() for value in remote]).tolist() if remote else []
    )
    return [
        {name: next(fetched) if _is_remote(value) else float(value) for name, value in row.items()}
        for row in rows
    ]


class _ClosedFormFolds(pl.LightningModule):
    """A closed form has no steps to take, so each fold is one test: solved, then scored."""

    def __init__(self, jobs: Sequence[FoldJob], do: Callable[[FoldJob], None]) -> None:
        super().__init__()
        self._jobs, self._do = jobs, do

    def test_dataloader(self) -> DataLoader[FoldJob]:
        return DataLoader(self._jobs, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: FoldJob, device: torch.device, dataloader_idx: int) -> FoldJob:
        return batch

    @torch.enable_grad()  # a user's estimator may fit by gradients of its own
    def test_step(self, batch: FoldJob) -> None:
        self._do(batch)


def _is_remote(value: float | Tensor) -> bool:
    return isinstance(value, Tensor) and value.device.type != "cpu"
