"""A run's log: the numbers of its folds and epochs, for its folder, W&B and any Lightning logger."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger

from cortigrasp.training._lightning import as_only_process, check_kind
from cortigrasp.training._wandb import WandbRun


class RunLog:
    """Keeps every row for the run folder, and passes it on at once to W&B and to the user's `loggers`."""

    def __init__(self, loggers: Sequence[Logger] = ()) -> None:
        for logger in loggers:
            check_kind(logger, Logger, "trainer.logger")
        self.loggers = loggers
        self.wandb: WandbRun | None = None
        self._rows: dict[tuple[str | None, int], dict[str, Any]] = {}
        self._n_steps = 0  # of the networks so far, so that one logger's steps never go back
        self._first_steps: dict[str, int] = {}

    @contextmanager
    def open(self, settings: Mapping[str, Any]) -> Iterator[None]:
        """Give the loggers the settings, and after the block tell them how it ended."""
        status = "failed"
        with as_only_process():
            try:
                for logger in self.loggers:
                    logger.log_hyperparams(dict(settings))
                yield
                status = "success"
            finally:
                for logger in self.loggers:
                    logger.finalize(status)

    def log(self, numbers: Mapping[str, float], step: int) -> None:
        """Log what fold number `step` scored, under `fold/`, or what a time course has at its time `step`."""
        if (None, step) in self._rows:  # the work is being done again, in less memory
            return
        self._rows[None, step] = dict(numbers)
        for row in _by_axis(numbers, step):
            self.pass_on(row)
            if self.wandb:
                self.wandb.log(row)

    def log_network(self, name: str, numbers: Mapping[str, float], step: int) -> None:
        """Log what a network's Trainer has logged at its optimiser's `step`."""
        self._rows.setdefault((name, step), {"network": name}).update(numbers)
        overall_step = self._first_steps.setdefault(name, self._n_steps) + step
        self._n_steps = max(self._n_steps, overall_step + 1)
        self._give_loggers({"network": list(self._first_steps).index(name) + 1, **numbers}, overall_step)
        if self.wandb:
            self.wandb.log_network(name, numbers)

    def pass_on(self, numbers: Mapping[str, float]) -> None:
        """Give the user's loggers numbers that are of no network, as the next step."""
        self._give_loggers(numbers, self._n_steps)
        self._n_steps += 1

    def write(self, folder: Path) -> None:
        """Write log/metrics.csv. The folds' rows come first, then the networks'."""
        csv = CSVLogger(folder, name="log", version="", flush_logs_every_n_steps=2**62)
        with as_only_process():
            for (_, step), numbers in sorted(self._rows.items(), key=lambda row: row[0][0] is not None):
                csv.log_metrics(numbers, step)
            csv.finalize("success")

    def _give_loggers(self, numbers: Mapping[str, float], step: int) -> None:
        for logger in self.loggers:
            logger.log_metrics(dict(numbers), step)


def _by_axis(numbers: Mapping[str, float], step: int) -> Iterator[dict[str, float]]:
    """Give a fold's numbers the axis `fold`, and the others the axis `time`."""
    of_fold = {name: value for name, value in numbers.items() if name.startswith("fold/")}
    if of_fold:
        yield {"fold": step + 1, **of_fold}
    if "time" in numbers:
        others = [name for name in numbers if name != "time" and name not in of_fold]
        yield {"time": numbers["time"], **{f"time/{name}": numbers[name] for name in others}}


class NetworkLogger(Logger):
    """The logger of one network's Trainer. A callback reaches the user's own logger, or W&B's, through it."""

    def __init__(self, log: RunLog, name: str) -> None:
        super().__init__()
        self._log, self._name = log, name

    @property
    def name(self) -> str:
        return self._name

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has logged its settings, once for all its networks."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._log.log_network(self._name, metrics, step or 0)

    def __getattr__(self, name: str) -> Any:
        """Give `experiment`, `log_image` and the like."""
        if not name.startswith("_"):
            for logger in (*self._log.loggers, self._log.wandb and self._log.wandb.logger):
                if hasattr(logger, name):
                    return getattr(logger, name)
        raise AttributeError(f"No logger of this run has {name!r}. Set trainer.logger or logger=wandb.")
