"""A run's log: CSV always, and W&B where asked."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, WandbLogger

from cortigrasp.errors import notice
from cortigrasp.training._lightning import quiet_lightning


class RunLog:
    """The run folder is the record and W&B only mirrors it, so a W&B failure is a notice."""

    def __init__(
        self, folder: Path, config: Mapping[str, Any], wandb_options: Mapping[str, Any] | None
    ) -> None:
        self._csv = CSVLogger(folder, name="log", version="")
        self._wandb: WandbLogger | None = None
        if wandb_options is not None:
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
            os.environ.setdefault("WANDB_SILENT", "true")
            with self._mirroring():
                self._wandb = WandbLogger(save_dir=folder, **wandb_options)
                self._wandb.log_hyperparams(dict(config))

    def log(self, metrics: Mapping[str, float], step: int) -> None:
        self._csv.log_metrics(metrics, step)
        if self._wandb:
            with self._mirroring():
                self._wandb.log_metrics(metrics, step)

    def summarise(self, metrics: Mapping[str, Any]) -> None:
        if self._wandb:
            with self._mirroring():
                self._wandb.experiment.summary.update(dict(metrics))

    def close(self, succeeded: bool) -> None:
        self._csv.finalize("success" if succeeded else "failed")
        if self._wandb:
            with self._mirroring():
                self._wandb.experiment.finish(exit_code=int(not succeeded))

    @contextmanager
    def _mirroring(self) -> Iterator[None]:
        try:
            with quiet_lightning():
                yield
        except Exception as error:  # whatever W&B raises
            self._wandb = None
            notice(f"W&B failed, and the run goes on without it: {error}")
