"""From a study's findings to the content and the files of a run folder."""

import hashlib
import os
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cortigrasp.chain.export import export
from cortigrasp.errors import CortigraspError, collecting_notices, notice
from cortigrasp.report.page import Image, Plot, Report, Section, draw_image, write_report, write_table
from cortigrasp.report.steps import inputs_in_words, leaks_in_words, trials_in_words
from cortigrasp.runs.compose import HOUSEKEEPING
from cortigrasp.runs.folder import FOLDER_FORMAT, PREDICTIONS, SETTINGS, as_json, write_metrics
from cortigrasp.runs.inputs import Inputs
from cortigrasp.storage import FILE_NAME, save
from cortigrasp.tasks.findings import Findings
from cortigrasp.training.log import RunLog


def metrics_of(
    findings: Findings, report: Report, inputs: Inputs, notices: Sequence[str], overrides: Sequence[str]
) -> dict[str, Any]:
    """Return the content of metrics.json."""
    text = [*report.conclusion.text, inputs_in_words(findings)]
    if findings.labels:
        text.append(trials_in_words(findings))
    metrics = {
        "format": FOLDER_FORMAT,
        "verdict": report.conclusion.headline,
        "verdict_text": text,
        **findings.metrics,
        "steps": list(report.steps),
        "saw_test_data": leaks_in_words(findings),
        "notices": list(notices),
        "inputs": inputs.training_hashes,
        "overrides": [word for word in overrides if not _is_housekeeping(word)],
    }
    if inputs.start_hash:
        metrics["start"] = metrics["start"] | {"sha256": next(iter(inputs.start_hash.values()))}
    if inputs.test_hashes:
        metrics["test_inputs"] = inputs.test_hashes
    return as_json(metrics)


def write_run(
    folder: Path,
    findings: Findings,
    report: Report,
    metrics: dict[str, Any],
    log: RunLog,
    images: dict[str, Image] | None = None,
) -> None:
    """Write every file. `images` keeps the figures that later runs may have in common with this one.

    What cannot be saved or exported is added to the notices of `metrics`.
    """
    settings, chain, simulated = findings.settings, findings.chain, findings.simulated
    log.write(folder)
    (folder / SETTINGS).write_text(OmegaConf.to_yaml(settings.as_dict()), encoding="utf-8")
    if settings.save.predictions:
        write_table(folder / PREDICTIONS, findings.predictions, simulated)
    writers = {FILE_NAME: save, "decoder.ts": export} if chain.causal else {FILE_NAME: save}
    with collecting_notices() as notices:
        for name, write in writers.items():
            try:
                write(chain, folder / name)
            except CortigraspError as error:  # the scores and the other file are still worth keeping
                notice(str(error).replace(f"{folder}{os.sep}", ""))
    metrics["notices"] = list(dict.fromkeys([*metrics["notices"], *notices]))
    *sections, provenance = report.sections
    if metrics["notices"]:
        sections.append(Section("Notices", items=metrics["notices"]))
    drawn = (image_of(plot, simulated, images) for section in sections for plot in section.plots)
    write_report(
        folder, report.title, report.conclusion, report.summary, [*sections, provenance], simulated, drawn
    )
    write_metrics(folder, metrics)


def image_of(plot: Plot, simulated: bool, kept: dict[str, Image] | None) -> Image:
    """Return the image. That of a plot that says what it shows is looked up in `kept`, or added to it."""
    if kept is None or plot.shows is None:
        return draw_image(plot, simulated=simulated)
    key = hashlib.sha256(pickle.dumps((plot.name, plot.shows, simulated))).hexdigest()
    if key not in kept:
        kept[key] = draw_image(plot, simulated=simulated)
    return kept[key]


def _is_housekeeping(word: str) -> bool:
    return word.partition("=")[0].split(".")[0] in HOUSEKEEPING
