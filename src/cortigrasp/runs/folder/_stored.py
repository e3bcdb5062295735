"""A run that is read from its folder."""

import base64
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cortigrasp.errors import CortigraspError
from cortigrasp.report._page import Conclusion, Table
from cortigrasp.runs.folder._folder import ENTRIES, PREDICTIONS, read_metrics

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
        from cortigrasp.storage._file import load  # loads torch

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
