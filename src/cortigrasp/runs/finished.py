"""A run that has just ended, and the files of its folder."""

import hashlib
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import OmegaConf

from cortigrasp.chain.chain import Chain
from cortigrasp.chain.export import export
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.report.page import Conclusion, Plot, Report, Table, draw_png, write_report, write_table
from cortigrasp.report.report import make_report
from cortigrasp.report.steps import inputs_in_words, leaks_in_words, trials_in_words
from cortigrasp.runs.compose import HOUSEKEEPING
from cortigrasp.runs.folder import FOLDER_FORMAT, PREDICTIONS, SETTINGS, as_json, write_metrics
from cortigrasp.storage import FILE_NAME, save
from cortigrasp.tasks.result import StudyResult
from cortigrasp.training.log import RunLog


def image_of(plot: Plot, simulated: bool, kept: dict[str, bytes] | None) -> bytes:
    """Return the PNG. That of a plot that says what it shows is looked up in `kept`, or added to it."""
    if kept is None or plot.shows is None:
        return draw_png(plot, simulated=simulated)
    key = hashlib.sha256(pickle.dumps((plot.name, plot.shows, simulated))).hexdigest()
    if key not in kept:
        kept[key] = draw_png(plot, simulated=simulated)
    return kept[key]


@dataclass(frozen=True)
class FinishedRun:
    """A study's result with the record of how it came about."""

    result: StudyResult
    notices: list[str]
    hashes: dict[str, str]
    test_hashes: dict[str, str]
    overrides: Sequence[str]
    log: RunLog

    def report(self) -> Report:
        tested = {f"{name} (test)": content for name, content in self.test_hashes.items()}
        return make_report(self.result, self.notices, self.hashes | tested)

    def metrics(self) -> dict[str, Any]:
        """Return the content of metrics.json."""
        verdict = self.overview()[0]
        metrics = {
            "format": FOLDER_FORMAT,
            "verdict": verdict.headline,
            "decoded": verdict.tone == "good",
            "verdict_text": verdict.text,
            **self.result.metrics,
            "saw_test_data": leaks_in_words(self.result),
            "notices": self.notices,
            "inputs": self.hashes,
            "overrides": [word for word in self.overrides if not _is_housekeeping(word)],
        }
        if self.test_hashes:
            metrics["test_inputs"] = self.test_hashes
        return as_json(metrics)

    def predictions(self) -> pd.DataFrame:
        table = pd.DataFrame(self.result.predictions)
        return table.assign(simulated=1) if self.result.simulated else table

    def decoder(self) -> Chain:
        return self.result.chain.eval()

    def overview(self) -> tuple[Conclusion, Table]:
        """Return the verdict, which also says what went in, and the table of scores."""
        report = self.report()
        text = [*report.verdict.text, inputs_in_words(self.result)]
        if self.result.labels:
            text.append(trials_in_words(self.result))
        return Conclusion(report.verdict.headline, report.verdict.tone, text), report.summary

    def main_figure(self) -> bytes | None:
        plots = [plot for section in self.report().sections for plot in section.plots]
        return draw_png(plots[0], self.result.simulated) if plots else None

    def copy_to(self, folder: Path) -> None:
        self.write(folder)

    def write(self, folder: Path, images: dict[str, bytes] | None = None) -> None:
        """Write every file. `images` keeps the figures that later runs may have in common with this."""
        self.log.write(folder)
        self._write_results(folder)
        report, simulated = self.report(), self.result.simulated  # with any notice of the export
        drawn = (image_of(plot, simulated, images) for section in report.sections for plot in section.plots)
        write_report(folder, report.title, report.verdict, report.summary, report.sections, simulated, drawn)
        write_metrics(folder, self.metrics())

    def _write_results(self, folder: Path) -> None:
        result, settings = self.result, self.result.settings
        (folder / SETTINGS).write_text(OmegaConf.to_yaml(settings.as_dict()), encoding="utf-8")
        if settings.save.predictions:
            write_table(folder / PREDICTIONS, result.predictions, result.simulated)
        writers = {FILE_NAME: save, "decoder.ts": export} if result.chain.causal else {FILE_NAME: save}
        for name, write in writers.items():
            try:
                write(result.chain, folder / name)
            except CortigraspError as error:  # the scores and the other file are still worth keeping
                notice(str(error).replace(f"{folder}{os.sep}", ""))


def _is_housekeeping(word: str) -> bool:
    return word.partition("=")[0].split(".")[0] in HOUSEKEEPING
