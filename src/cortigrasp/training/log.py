"""A run's log: the numbers of its folds and epochs, for its folder, W&B and any Lightning logger."""

import math
import os
import re
import secrets
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from cortigrasp.errors import notice
from cortigrasp.training.lightning import as_only_process, check_kind

_MOST_CELLS = 50_000  # W&B checks a table cell by cell, in Python
_LONGEST_TAG = 64
# Each group of logged numbers, and the axis that it is drawn over.
_AXES = {"fold/*": "fold", "time/*": "time", "train/*": "epoch", "val/*": "epoch", "networks/*": "epoch"}
_FOR_LIGHTNING = ("log_model", "prefix", "checkpoint_name", "add_file_policy")
# Left alone, W&B records the command line, the working folder, the host's name and the repository.
_PRIVATE = {
    "console": "off",
    "silent": True,
    "host": "cortigrasp",
    "disable_git": True,
    "save_code": False,
    "symlink": False,  # its links to the latest log would replace files of those names
    "x_disable_meta": True,
    "x_save_requirements": False,
}


class WandbRun:
    """One W&B run of its own, beside any that the caller has open. All its files stay in `folder`/wandb.

    `options` are those of Lightning's `WandbLogger`. The run folder is the record and W&B only mirrors it, so
    whatever fails here is a notice.
    """

    def __init__(
        self, folder: Path, options: Mapping[str, Any], config: Mapping[str, Any], tags: Sequence[str]
    ) -> None:
        self._folder = folder.resolve()
        self._run: Any = None
        self.logger: WandbLogger | None = None
        with self._mirroring():
            self._start(dict(options), config, tags)

    def log(self, numbers: Mapping[str, float]) -> None:
        if self._run is not None:
            with self._mirroring():
                self._run.log(dict(numbers))

    def log_network(self, network: str, numbers: Mapping[str, float]) -> None:
        """Log under the network's name, so that the curves of a run's many networks do not run together."""
        self.log(
            {name if name == "epoch" else f"networks/{network}/{name}": numbers[name] for name in numbers}
        )

    def log_mean_curves(self, curves: Sequence[Sequence[Mapping[str, float]]]) -> None:
        """Log the mean over several networks' epochs: one line a run, by which runs can be compared."""
        by_epoch: dict[float, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for epoch in (epoch for curve in curves for epoch in curve):
            for name, value in epoch.items():
                if name.startswith(("train/", "val/")):
                    by_epoch[epoch["epoch"]][name].append(value)
        for number, values in sorted(by_epoch.items()):
            self.log({"epoch": number, **{name: float(np.mean(each)) for name, each in values.items()}})

    def publish(
        self,
        summary: Mapping[str, Any],
        figures: Sequence[Path],
        predictions: Mapping[str, Any],
        decoder_files: Sequence[Path],
    ) -> None:
        """Give W&B the finished run's results, and end its run."""
        if self._run is None:
            return
        with self._mirroring(), self._staging_here():
            import wandb

            run = self._run
            media: dict[str, Any] = {f"figures/{path.stem}": wandb.Image(str(path)) for path in figures}
            columns, rows = _thinned(predictions, bool(summary["simulated"]))
            run.log(media | {"predictions": wandb.Table(columns=columns, data=rows)})
            run.summary.update(dict(summary))
            if decoder_files:
                name = re.sub(r"[^A-Za-z0-9_.-]+", "-", f"decoder-{run.name}")[:100]
                artifact = wandb.Artifact(f"{name}-{run.id}", type="model", metadata=dict(summary))
                for path in decoder_files:
                    artifact.add_file(str(path))
                run.log_artifact(artifact)
            run.finish()
        self._run = None

    def abandon(self) -> None:
        """End the run as failed, if it is still open."""
        if self._run is not None:
            with suppress(Exception):
                self._run.finish(exit_code=1)
        self._run = self.logger = None

    def _start(self, options: dict[str, Any], config: Mapping[str, Any], tags: Sequence[str]) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        for_lightning = {name: options.pop(name) for name in _FOR_LIGHTNING if name in options}
        if options.pop("offline", False):
            options["mode"] = "offline"
        run_id = options.pop("version", None) or options.get("id")
        if run_id is None and wandb.run is not None:
            run_id = secrets.token_hex(4)  # W&B's agent puts the id of the caller's run in the environment
        all_tags = dict.fromkeys(str(tag)[:_LONGEST_TAG] for tag in [*tags, *options["tags"]])
        settings = {
            **_PRIVATE,
            "x_disable_stats": options["mode"] == "offline",
            **options.get("settings", {}),
        }
        for name in ("project", "entity", "group", "name"):
            options[name] = None if options.get(name) is None else str(options[name])
        options.pop("save_dir", None)
        options |= {"id": run_id, "tags": list(all_tags), "dir": self._folder, "settings": settings}
        options["config"] = {**config, **options.get("config", {})}
        options["reinit"] = "create_new"
        self._run = wandb.init(**options)
        self.logger = WandbLogger(experiment=self._run, save_dir=self._folder, **for_lightning)
        # Without summary="none", the last value of every curve would become a column of the run table.
        for pattern, axis in _AXES.items():
            self._run.define_metric(axis, hidden=True, summary="none")
            self._run.define_metric(pattern, step_metric=axis, summary="none")

    @contextmanager
    def _mirroring(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever W&B raises
            self.abandon()
            notice(f"W&B failed, and the run goes on without it: {error}")

    @contextmanager
    def _staging_here(self) -> Iterator[None]:
        """Keep the copies that wait for `wandb sync` beside the log, and not in the home folder for ever."""
        if "WANDB_DATA_DIR" in os.environ:
            yield
            return
        os.environ["WANDB_DATA_DIR"] = str(self._folder / "wandb")
        try:
            yield
        finally:
            del os.environ["WANDB_DATA_DIR"]


def _thinned(predictions: Mapping[str, Any], simulated: bool) -> tuple[list[Any], list[list[Any]]]:
    """Return the columns and evenly spaced rows. `row` is each one's place in predictions.csv."""
    n_rows = len(next(iter(predictions.values())))
    columns = {"row": np.arange(1, n_rows + 1), **predictions}
    if simulated:
        columns["simulated"] = np.ones(n_rows, int)
    step = math.ceil(n_rows * len(columns) / _MOST_CELLS)
    rows = zip(*(np.asarray(values)[::step].tolist() for values in columns.values()), strict=True)
    return list(columns), [list(row) for row in rows]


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
