"""What a run gives to Python."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cortigrasp.errors import CortigraspError
from cortigrasp.report.page import Conclusion, Report, Table, cell, draw_image, notebook_html
from cortigrasp.runs.folder import (
    ENTRIES,
    METRICS,
    ONE_AT_A_TIME,
    PREDICTIONS,
    RUN_FOLDER,
    check_intact,
    read_metrics,
)
from cortigrasp.runs.outputs import MANIFEST, content_hash, drafting, read_manifest

if TYPE_CHECKING:
    from cortigrasp.tasks.findings import Findings
    from cortigrasp.training.log import RunLog

_MAIN_FIGURES = ("traces", "time_course", "movements")  # each task's first
_TEXT_COLUMNS = ("label", "predicted", "file", "session", "subject", "target")
# What the CSV writer puts before text that a spreadsheet would take for a formula.
_ESCAPE = re.compile(r"^'(?=\s*[=+\-@]|[\t\r])")


class Result:
    """The scores, predictions and decoder of one run.

    `run` and `open_run` return it. In a notebook it shows its verdict, its scores and its main figure.

    Attributes
    ----------
    metrics : dict
        The content of ``metrics.json``. A score that is undefined is None.
    predictions : pandas.DataFrame
        The held-out predictions, as in ``predictions.csv``.
    decoder : torch.nn.Module
        The front end and the decoder, fitted on all training data, as `load` gives them for a run folder.

    Examples
    --------
    >>> import cortigrasp as cg
    >>> result = cg.run("features", settings={"simulation.duration": 60}, progress=False)
    >>> list(result.metrics["targets"])
    ['Force']
    >>> result.decoder.target_names
    ['Force']
    """

    def __init__(self, metrics: dict[str, Any], source: Path | tuple[Findings, Report, RunLog]) -> None:
        self.metrics = metrics
        self._source = source  # a run folder, or what one is written from
        self._opened = _identity(source) if isinstance(source, Path) else None

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The held-out predictions, as in ``predictions.csv``."""
        if not isinstance(self._source, Path):
            table = pd.DataFrame(self._source[0].predictions)
            return table.assign(simulated=1) if self.metrics["simulated"] else table
        if not (self._source / PREDICTIONS).exists():
            raise CortigraspError(
                f"{self._source} has no {PREDICTIONS}. Repeat the run with save.predictions=true."
            )
        with self._reading(PREDICTIONS) as path:
            return _read_table(path)

    @cached_property
    def decoder(self) -> Any:
        """The front end and the decoder as one module, fitted on all training data."""
        from cortigrasp.storage import load  # loads torch

        if not isinstance(self._source, Path):
            return self._source[0].chain.eval()
        with self._reading("") as folder:  # the file has a checksum of its own
            return load(folder)

    def overview(self) -> tuple[Conclusion, Table]:
        """Return the verdict in words, and the table of scores."""
        metrics = self.metrics
        tone = "good" if metrics.get("decoded") else "none"
        conclusion = Conclusion(metrics["verdict"], tone, metrics.get("verdict_text", []))
        if not isinstance(self._source, Path):
            return conclusion, self._source[1].summary
        with self._reading(_scores_table(self._source)) as path:
            scores = _read_table(path).drop(columns="simulated", errors="ignore")
        return conclusion, Table("scores", "", scores.to_dict("list"))

    def save(self, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a run folder, with its report.

        Parameters
        ----------
        out : path
            The folder. It is made if it does not exist.
        overwrite : bool
            Whether a finished run in that folder may be replaced.

        Returns
        -------
        pathlib.Path
            The folder.
        """
        folder = Path(out).expanduser()
        with ONE_AT_A_TIME, drafting(folder, overwrite, RUN_FOLDER) as draft:
            self._copy_to(draft)
        if isinstance(self._source, Path) and folder.samefile(self._source):
            self._opened = _identity(folder)
        return folder

    def export(self, path: str | PathLike[str]) -> Path:
        """Write the decoder as a streaming step that needs only torch, and check it against the offline one.

        Parameters
        ----------
        path : path
            The file: ``.ts`` for TorchScript, or ``.pt2`` for ``torch.export``. The run must be causal.

        Returns
        -------
        pathlib.Path
            The file.
        """
        from cortigrasp.chain.export import export  # loads torch

        file = Path(path).expanduser()
        with ONE_AT_A_TIME:
            export(self.decoder, file)
        return file

    def __repr__(self) -> str:
        verdict, summary = self.overview()
        label = "SIMULATED DATA. " if self.metrics["simulated"] else ""
        cells = {name: list(map(cell, values)) for name, values in summary.columns.items()}
        table = pd.DataFrame(cells).to_string(index=False)
        return "\n".join([label + verdict.headline, *verdict.text, "", table])

    def _repr_html_(self) -> str:
        return notebook_html(*self.overview(), self._main_figure(), self.metrics["simulated"])

    def _copy_to(self, folder: Path) -> None:
        if not isinstance(self._source, Path):
            from cortigrasp.runs.finished import write_run  # loads torch

            findings, report, log = self._source
            return write_run(folder, findings, report, self.metrics, log)
        for name in ENTRIES:
            with self._reading(name) as entry:
                if entry.exists():
                    (shutil.copytree if entry.is_dir() else shutil.copy2)(entry, folder / name)

    @contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        """Yield a file of the run folder, and raise if by the end of the block that holds another run."""
        assert isinstance(self._source, Path)
        try:
            check_intact(self._source, name)
            yield self._source / name
        finally:
            if _identity(self._source) != self._opened:
                raise CortigraspError(f"{self._source} has changed since it was opened. Open it again.")

    def _main_figure(self) -> bytes | None:
        if isinstance(self._source, Path):
            with self._reading("figures") as folder:
                found = (folder / f"{name}.png" for name in _MAIN_FIGURES)
                return next((path.read_bytes() for path in found if path.exists()), None)
        plots = (plot for section in self._source[1].sections for plot in section.plots)
        return next((draw_image(plot, self.metrics["simulated"]).png for plot in plots), None)


def open_run(folder: str | PathLike[str]) -> Result:
    """Open a finished run, from this release or an earlier one.

    Parameters
    ----------
    folder : path
        The run folder: the ``out`` of ``cortigrasp run`` or of `run`.

    Returns
    -------
    Result
        The same kind of result as `run` gives. Its predictions and decoder are read when they are first used.

    Examples
    --------
    >>> import tempfile
    >>> import cortigrasp as cg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = cg.run("features", settings={"simulation.duration": 60}, out=folder, progress=False)
    ...     cg.open_run(folder).metrics == first.metrics
    True
    """
    path = Path(folder).expanduser().absolute()
    metrics = read_metrics(path)
    if "study" not in metrics:
        raise CortigraspError(f"{path} is a report over days, and no run. Give the `out` of a run.")
    return Result(metrics, path)


def _scores_table(folder: Path) -> str:
    """It has another name where the user had edited an earlier run's."""
    own = (name for name in read_manifest(folder) if re.fullmatch(r"tables/scores(-\d+)?\.csv", name))
    return next(own, "tables/scores.csv")


def _identity(folder: Path) -> list[str | None]:
    return [content_hash(path) if path.exists() else None for path in (folder / METRICS, folder / MANIFEST)]


def _read_table(path: Path) -> pd.DataFrame:
    """Read a table as it was before it was written. A class called NA or 1 stays text."""
    text = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
    for name in table.columns.intersection(_TEXT_COLUMNS):
        table[name] = table[name].fillna("").str.replace(_ESCAPE, "", regex=True)
    return table.rename(columns=lambda name: _ESCAPE.sub("", name))
