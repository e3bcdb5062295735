"""One W&B run, through Lightning's logger."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import WandbLogger

_MOST_CELLS = 50_000  # W&B checks a table cell by cell, in Python


class WandbRun:
    """`options` are those of Lightning's `WandbLogger`. All files stay in `save_dir`/wandb."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        os.environ.setdefault("WANDB_SILENT", "true")
        offline = options["mode"] == "offline"
        settings = {"console": "off", "x_disable_stats": offline, "x_disable_meta": offline}
        self._folder = Path(options["save_dir"]).resolve()
        group = None if options["group"] is None else str(options["group"])
        self.logger = WandbLogger(
            **{"settings": settings, **options, "save_dir": self._folder, "group": group, "resume": None}
        )
        # Lightning always passes this, and W&B answers with a warning for every run.
        getattr(self.logger, "_wandb_init", {}).pop("anonymous", None)

    def add_results(
        self, summary: Mapping[str, Any], figures: Path, predictions: Mapping[str, Any], decoder: Path
    ) -> None:
        import wandb

        run = self.logger.experiment
        run.summary.update(dict(summary))
        with self._staging_here():
            media: dict[str, Any] = {
                f"figures/{path.stem}": wandb.Image(str(path)) for path in sorted(figures.glob("*.png"))
            }
            columns, rows = _thinned(predictions, bool(summary["simulated"]))
            media["predictions"] = wandb.Table(columns=columns, data=rows)
            self.logger.log_metrics(media)
            if not decoder.exists():  # it is of a kind that no file can hold
                return
            name = re.sub(r"[^A-Za-z0-9_.-]+", "-", f"decoder-{run.name}")[:100]
            facts = {key: summary[key] for key in ("study", "simulated", "causal")}
            artifact = wandb.Artifact(f"{name}-{run.id}", type="model", metadata=facts)
            artifact.add_file(str(decoder))
            run.log_artifact(artifact)

    def finish(self, succeeded: bool) -> None:
        import wandb

        wandb.finish(exit_code=int(not succeeded))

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
