"""A run's mirror in Weights & Biases."""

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
from pytorch_lightning.loggers import WandbLogger

from cortigrasp.errors import notice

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
