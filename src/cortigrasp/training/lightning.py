"""Lightning as a guest in a process that runs many Trainers: it leaves signals and settings as they were.

The folds of a task, as jobs. Lightning's test loop runs those that train no network.
"""

import logging
import os
import signal
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import Tensor
from torch.utils.data import DataLoader

from cortigrasp.errors import CortigraspError

# What each of a run's many Trainers would say again, and what says nothing about the user's settings.
_BANNERS = (
    "`Trainer.fit` stopped",
    "LOCAL_RANK",
    "Restor",
    "Loading `train_dataloader`",
    "Trainer was signaled",
    "You are using a CUDA",
)
_ADVICE = (
    "GPU available but not used",
    "The `srun` command is available",
    ".* does not have many workers",
    ".* is smaller than the logging interval",  # losses are logged by epoch
    ".*LeafSpec",
)
Numbers = Mapping[str, float | Tensor]


def new_trainer(device: torch.device, **options: Any) -> pl.Trainer:
    """Return a Trainer for one device, which shows and writes nothing that `options` do not ask for."""
    plugins = options.pop("plugins", [])
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "strategy": SingleDeviceStrategy(device),
        # One process, even inside a Slurm job: Lightning must not take the job's signals and ranks.
        "plugins": [LightningEnvironment(), *plugins],
        # Under Slurm, Lightning loads any hpc_ckpt_*.ckpt that it finds here. This folder is never made.
        "default_root_dir": Path(tempfile.gettempdir()) / f"cortigrasp-{uuid.uuid4().hex}",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "inference_mode": False,
        "num_sanity_val_steps": 0,
    }
    try:
        with _without_banners(("",)):  # all that a new Trainer says is which devices it has found
            return pl.Trainer(**defaults | options)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise CortigraspError(
            f"Lightning refuses a trainer setting: {error}. Correct or remove that trainer key."
        ) from error


def run_trainer(trainer: pl.Trainer, work: Callable[[], object]) -> None:
    """Call `fit` or `test`, and let Ctrl-C and SIGTERM do what they would do without Lightning.

    Left alone, it turns SIGTERM into exit status 0, and Ctrl-C into a silent exit that also ends a notebook's
    kernel. It would also leave its GPU the current one.
    """
    signals, device = _OwnSignals(), trainer.strategy.root_device
    trainer.callbacks.insert(0, signals)  # type: ignore[attr-defined]
    try:
        with _without_banners(_BANNERS), as_only_process(), ExitStack() as current:
            if device.type == "cuda" and device.index != torch.cuda.current_device():
                current.enter_context(torch.cuda.device(device))
            work()
    except SIGTERMException:
        pass  # raised again below, with a status
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            raise ending.__context__ from None
        raise
    finally:
        signals.restore()
    if trainer.received_sigterm:  # in the moment before the handler was given back
        raise SystemExit(128 + signal.SIGTERM)


def check_kind(given: object, kind: type, key: str) -> None:
    """Refuse what is no callback or logger of the Lightning that is in use."""
    if isinstance(given, kind):
        return
    if any(base.__module__.startswith("lightning.") for base in type(given).__mro__):
        remedy = "Import it from pytorch_lightning, and not from lightning.pytorch; the two do not mix."
    else:
        remedy = "Give an instance, or an entry such as {_target_:MODULE.CLASS,ARGUMENT:VALUE}."
    raise CortigraspError(f"{key} holds {given!r:.80}, which is no {kind.__name__} of Lightning. {remedy}")


@contextmanager
def as_only_process() -> Iterator[None]:
    """Under `srun` or `torchrun`, Lightning takes a task's number for a rank, and only rank 0 would log."""
    guard: Any = rank_zero_only  # the decorator, which also holds the rank
    rank, guard.rank = guard.rank, 0
    try:
        yield
    finally:
        guard.rank = rank


@contextmanager
def determinism(mode: bool | str | None) -> Iterator[None]:
    """Set torch's choice of kernels as Lightning's `deterministic` does, but for the block alone."""
    was_on = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    if mode is not None:
        torch.use_deterministic_algorithms(bool(mode), warn_only=mode == "warn")
    if mode:
        torch.backends.cudnn.benchmark = False
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    try:
        yield
    finally:
        if mode is not None:
            torch.use_deterministic_algorithms(was_on, warn_only=only_warned)
        torch.backends.cudnn.benchmark = benchmark


@contextmanager
def _without_banners(beginnings: tuple[str, ...]) -> Iterator[None]:
    def is_news(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or not record.getMessage().startswith(beginnings)

    sources = ("utilities.rank_zero", "accelerators.cuda")
    with ExitStack() as ending, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "|".join(_ADVICE))
        for logger in (logging.getLogger(f"pytorch_lightning.{source}") for source in sources):
            logger.addFilter(is_news)
            ending.callback(logger.removeFilter, is_news)
        yield


class _OwnSignals(pl.Callback):
    """Gives the process its signal handlers back as soon as Lightning has replaced them."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.handlers.items():
                if handler is not None:  # None is a handler that was not set from Python
                    signal.signal(number, handler)

    def on_train_start(self, *_: Any) -> None:
        self.restore()

    def on_test_start(self, *_: Any) -> None:
        self.restore()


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
