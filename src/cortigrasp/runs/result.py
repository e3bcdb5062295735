"""What a run gives to Python."""

from __future__ import annotations

import base64
import re
import shutil
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cortigrasp.errors import CortigraspError
from cortigrasp.report.page import Conclusion, Table, cell, notebook_html
from cortigrasp.runs.folder import ENTRIES, PREDICTIONS, drafting, read_metrics

if TYPE_CHECKING:
    from cortigrasp.runs.finished import FinishedRun

_TEXT_COLUMNS = ("label", "predicted", "file", "session", "subject", "target")
# What the CSV writer puts before text that a spreadsheet would take for a formula.
_ESCAPE = re.compile(r"^'(?=\s*[=+\-@]|[\t\r])")


@dataclass(frozen=True)
class StoredRun:
    folder: Path

    def metrics(self) -> dict[str, Any]:
        metrics = read_metrics(self.folder)
        if "study" not in metrics:
            raise CortigraspError(
                f"{self.folder} is a report over days, and no run. Give the `out` of a run."
            )
        return metrics

    def predictions(self) -> pd.DataFrame:
        if not (self.folder / PREDICTIONS).exists():
            raise CortigraspError(
                f"{self.folder} has no {PREDICTIONS}. Repeat the run with save.predictions=true."
            )
        return _read_table(self.folder / PREDICTIONS)

    def decoder(self) -> Any:
        from cortigrasp.storage import load  # loads torch

        return load(self.folder)

    def overview(self) -> tuple[Conclusion, Table]:
        scores = _read_table(self.folder / "tables" / "scores.csv").drop(columns="simulated", errors="ignore")
        metrics = self.metrics()
        verdict = Conclusion(metrics["verdict"], "none", metrics.get("verdict_text", []))
        return verdict, Table("scores", "", scores.to_dict("list"))

    def main_figure(self) -> bytes | None:
        page = (self.folder / "report.html").read_text(encoding="utf-8")
        first = re.search(r'src="data:image/png;base64,([A-Za-z0-9+/=]+)"', page)
        return base64.b64decode(first[1]) if first else None

    def copy_to(self, folder: Path) -> None:
        for name in ENTRIES:
            entry = self.folder / name
            if entry.is_dir():
                shutil.copytree(entry, folder / name)
            elif entry.exists():
                shutil.copy2(entry, folder / name)


def _read_table(path: Path) -> pd.DataFrame:
    """Read a table as it was before it was written. A class called NA or 1 stays text."""
    text = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
    for name in table.columns.intersection(_TEXT_COLUMNS):
        table[name] = table[name].fillna("").str.replace(_ESCAPE, "", regex=True)
    return table.rename(columns=lambda name: _ESCAPE.sub("", name))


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

    def __init__(self, source: FinishedRun | StoredRun) -> None:
        self._source = source
        self.metrics: dict[str, Any] = source.metrics()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The held-out predictions, as in ``predictions.csv``."""
        return self._source.predictions()

    @cached_property
    def decoder(self) -> Any:
        """The front end and the decoder as one module, fitted on all training data."""
        return self._source.decoder()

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
        with drafting(folder, overwrite) as draft:
            self._source.copy_to(draft)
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
        export(self.decoder, file)
        return file

    def __repr__(self) -> str:
        verdict, summary = self._source.overview()
        label = "SIMULATED DATA. " if self.metrics["simulated"] else ""
        cells = {name: list(map(cell, values)) for name, values in summary.columns.items()}
        table = pd.DataFrame(cells).to_string(index=False)
        return "\n".join([label + verdict.headline, *verdict.text, "", table])

    def _repr_html_(self) -> str:
        return notebook_html(*self._source.overview(), self._source.main_figure(), self.metrics["simulated"])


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
    return Result(StoredRun(Path(folder).expanduser().absolute()))
