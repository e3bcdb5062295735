"""A run's log: CSV always, and W&B where asked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from pytorch_lightning.loggers import CSVLogger

from cortigrasp.errors import notice
from cortigrasp.training._lightning import quiet_lightning
from cortigrasp.training._wandb import WandbRun


class RunLog:
    """The run folder is the record and W&B only mirrors it, so a W&B failure is a notice.

    Leaving the `with` block completes the CSV log. W&B's run ends there on an error, and else in `publish`.
    """

    def __init__(
        self, folder: Path, config: Mapping[str, Any], wandb_options: Mapping[str, Any] | None
    ) -> None:
        self._csv = CSVLogger(folder, name="log", version="")
        self._wandb: WandbRun | None = None
        if wandb_options is not None:
            with self._mirroring():
                self._wandb = WandbRun(wandb_options)
                self._wandb.logger.log_hyperparams(dict(config))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error:
            self.abandon()
        with quiet_lightning():
            self._csv.finalize("failed" if error else "success")

    def log(self, metrics: Mapping[str, float], step: int) -> None:
        with quiet_lightning():
            self._csv.log_metrics(dict(metrics), step)
        if self._wandb:
            with self._mirroring():
                self._wandb.logger.log_metrics(metrics, step)

    def publish(
        self, summary: Mapping[str, Any], figures: Path, predictions: Mapping[str, Any], decoder: Path
    ) -> None:
        """Give W&B the finished run's results, and end its run."""
        if self._wandb:
            with self._mirroring():
                self._wandb.add_results(summary, figures, predictions, decoder)
                self._wandb.finish(succeeded=True)
            self._wandb = None

    def abandon(self) -> None:
        """End W&B's run as failed if it is still open, or the sweep's next job would take it over."""
        if self._wandb:
            with suppress(Exception):
                self._wandb.finish(succeeded=False)
        self._wandb = None

    @contextmanager
    def _mirroring(self) -> Iterator[None]:
        try:
            with quiet_lightning():
                yield
        except Exception as error:  # whatever W&B raises
            self.abandon()
            notice(f"W&B failed, and the run goes on without it: {error}")
