"""A study's result as a report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

from cortigrasp.errors import listing
from cortigrasp.report._page import Report, Section, TaskReport
from cortigrasp.report.figures._layout import layout_in
from cortigrasp.report.sections._drift import drift_sections, pooling_caution
from cortigrasp.report.sections._ica import ica_section
from cortigrasp.report.sections._losses import loss_sections
from cortigrasp.report.sections._steps import inputs_in_words, leaks_in_words
from cortigrasp.report.tasks._continuous import report_continuous
from cortigrasp.report.tasks._movements import report_movements
from cortigrasp.report.tasks._onset import report_onset
from cortigrasp.report.tasks.classification._report import report_classification
from cortigrasp.study._result import StudyResult

_TASKS: dict[str, Callable[[StudyResult], TaskReport]] = {
    "continuous": report_continuous,
    "classification": report_classification,
    "movements": report_movements,
    "onset": report_onset,
}


def make_report(result: StudyResult, notices: Sequence[str], hashes: Mapping[str, str]) -> Report:
    """Word a result. `hashes` has each input's SHA-256. No figure is drawn until the report is written."""
    settings, chain = result.settings, result.chain
    task = _TASKS[settings.task.kind](result)
    verdict = replace(task.verdict, text=[*task.verdict.text, *_cautions(result)])
    sections = [*task.sections, *loss_sections(result), *drift_sections(result)]
    if result.cleaning:
        channels = chain.channel_names
        sections.append(ica_section(result.cleaning, channels, layout_in(result.inputs, channels)))
    if not settings.save.figures:
        sections = [replace(section, plots=()) for section in sections]

    steps = [inputs_in_words(result), *chain.front_end.steps, *task.steps]
    sections.append(Section("What was done to the data", items=steps))
    if notices:
        sections.append(Section("Notices", items=list(notices)))
    sections.append(_provenance(result, hashes))
    source = listing((PurePath(name).name for name in hashes), 1) if hashes else "a simulated recording"
    return Report(f"cortigrasp · {settings.study} · {source}", verdict, task.summary, sections)


def _cautions(result: StudyResult) -> list[str]:
    cautions = pooling_caution(result)
    if result.settings.search.part == "ranking":
        cautions.append(
            "This is one trial of a search. The best of many scores is optimistic, so report that of the run "
            "folder best beside this one."
        )
    elif result.settings.search.part:
        cautions.append(
            "A search chose these settings, and none of its trials saw the data that are scored here."
        )
    if result.leaks:
        steps = "; ".join(leaks_in_words(result))
        cautions.append(f"Published protocol, so optimistic. These steps saw test data: {steps}.")
    if not result.chain.causal:
        cautions.append(
            "The filters are zero-phase and see the future. For a decoder that can run live, set "
            "features.causal=true."
        )
    if not result.settings.save.figures:
        cautions.append("The figures were left out (save.figures=false).")
    return cautions


def _provenance(result: StudyResult, hashes: Mapping[str, str]) -> Section:
    settings = result.settings
    items = [
        f"Protocol {settings.protocol}, seed {settings.seed}, device {result.device}. config.yaml has every "
        "setting.",
        ", ".join(f"{name} {number}" for name, number in result.metrics["versions"].items()),
        *(f"{name}: SHA-256 {digest}" for name, digest in hashes.items()),
    ]
    return Section("Provenance", items=items)
