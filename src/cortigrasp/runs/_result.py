"""What a run gives to Python."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cortigrasp.report._page import cell, notebook_html
from cortigrasp.runs.folder._folder import drafting
from cortigrasp.runs.folder._stored import StoredRun

if TYPE_CHECKING:
    from cortigrasp.runs.folder._finished import FinishedRun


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
        from cortigrasp.chain._export import export  # loads torch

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
