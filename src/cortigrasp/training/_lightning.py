"""Lightning as a guest: it leaves the log levels, rank, signals and torch's flags as they were."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banner and advice, and tell it that this process is the only one.

    Under `srun` or `torchrun` it would take a task's number for a rank, and write the logs of rank 0 alone.
    """
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    guard: Any = rank_zero_only  # the decorator, which also holds the rank
    rank = guard.rank
    guard.rank = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        guard.rank = rank
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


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


def fit(trainer: pl.Trainer, module: pl.LightningModule, data: pl.LightningDataModule | None = None) -> None:
    """Run `trainer.fit`, and let Ctrl-C and SIGTERM do what they would do without Lightning.

    Left alone, it turns SIGTERM into exit status 0, and Ctrl-C into a silent exit that also ends a notebook's
    kernel.
    """
    signals = _OwnSignals()
    trainer.callbacks.append(signals)  # type: ignore[attr-defined]
    try:
        trainer.fit(module, datamodule=data)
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


class _OwnSignals(pl.Callback):
    """Gives the process its signal handlers back as soon as Lightning has replaced them."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, *_: Any) -> None:
        self.restore()

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.handlers.items():
                if handler is not None:  # None is a handler that was not set from Python
                    signal.signal(number, handler)
