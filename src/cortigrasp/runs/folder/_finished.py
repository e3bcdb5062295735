"""A run that has just ended, and the files of its folder."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import OmegaConf

from cortigrasp.chain._chain import Chain
from cortigrasp.chain._export import export
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.report._page import Conclusion, Report, Table, draw_png, write_report, write_table
from cortigrasp.report._report import make_report
from cortigrasp.report.sections._steps import inputs_in_words, leaks_in_words, trials_in_words
from cortigrasp.runs.config._compose import HOUSEKEEPING
from cortigrasp.runs.folder._figures import image_of
from cortigrasp.runs.folder._folder import FOLDER_FORMAT, PREDICTIONS, SETTINGS, as_json, write_metrics
from cortigrasp.storage._file import FILE_NAME, save
from cortigrasp.study._result import StudyResult
from cortigrasp.training._log import RunLog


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
