"""A task's outcome as the files of a run folder."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import OmegaConf

from cortigrasp.chain import export
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.report import Section, Verdict, ica_section, write_report, write_table
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs.config._compose import HOUSEKEEPING
from cortigrasp.runs.folder._folder import SETTINGS, write_metrics
from cortigrasp.runs.folder._record import describe_folds
from cortigrasp.storage import FILE_NAME, save


def write_results(
    folder: Path,
    job: Job,
    outcome: Outcome,
    notices: list[str],
    hashes: dict[str, str],
    overrides: Sequence[str],
) -> Verdict:
    config, chain, extracted = job.config, outcome.chain.cpu(), outcome.extracted
    (folder / SETTINGS).write_text(OmegaConf.to_yaml(dict(config)), encoding="utf-8")
    if config.save.predictions:
        write_table(folder / "predictions.csv", outcome.predictions, job.simulated)
    save(chain, folder / FILE_NAME)
    if chain.causal:
        try:
            export(chain, folder / "decoder.ts")
        except CortigraspError as error:  # the scores are still worth keeping
            notice(str(error).replace(f"{folder}{os.sep}", ""))

    cautions = []
    if outcome.leaks:
        cautions.append(
            f"Published protocol, so optimistic. These steps saw test data: {'; '.join(outcome.leaks)}."
        )
    if not chain.causal:
        cautions.append(
            "The filters are zero-phase and see the future. For a decoder that can run live, set "
            "features.causal=true."
        )
    verdict = replace(outcome.verdict, text=[*outcome.verdict.text, *cautions])
    sections = list(outcome.sections)
    if cleaning := extracted.cleaning:
        sections.append(ica_section(cleaning, chain.channel_names, job.layout(chain.channel_names)))
    if not config.save.figures:
        sections = [replace(section, plots=()) for section in sections]
        verdict = replace(verdict, text=[*verdict.text, "The figures were left out (save.figures=false)."])
    sections += _record(job, outcome, notices, hashes)
    source = listing((Path(name).name for name in hashes), 1) if hashes else "a simulated recording"
    write_report(
        folder, f"cortigrasp · {config.study} · {source}", verdict, outcome.summary, sections, job.simulated
    )

    metrics = {
        "study": config.study,
        "simulated": job.simulated,
        "protocol": config.protocol,
        "causal": chain.causal,
        "verdict": verdict.headline,
        **outcome.metrics,
        "samples_left_out": extracted.survey.left_out,
        "ica_removed": cleaning.removed if cleaning else None,
        "saw_test_data": outcome.leaks,
        "notices": notices,
        "seed": config.seed,
        "versions": job.versions,
        "inputs": hashes,
        "folds": describe_folds(outcome.predictions, job.dataset),
        "overrides": [word for word in overrides if word.partition("=")[0].split(".")[0] not in HOUSEKEEPING],
    }
    write_metrics(folder, metrics)
    return verdict


def _record(job: Job, outcome: Outcome, notices: list[str], hashes: dict[str, str]) -> list[Section]:
    dataset, channels = job.dataset, outcome.chain.channel_names
    seconds = sum(segment.n_samples for segment in dataset.segments) / dataset.sfreq
    read = f"{seconds:.0f} s at {dataset.sfreq:g} Hz. {len(channels)} inputs: {listing(channels)}."
    provenance = [
        f"Protocol {job.config.protocol}, seed {job.config.seed}, device {job.device}. config.yaml has every "
        "setting.",
        ", ".join(f"{name} {number}" for name, number in job.versions.items()),
        *(f"{name}: SHA-256 {digest}" for name, digest in hashes.items()),
    ]
    sections = [
        Section("What was done to the data", items=[read, *outcome.chain.front_end.steps, *outcome.steps])
    ]
    return (
        sections
        + [Section("Notices", items=list(notices))] * bool(notices)
        + [Section("Provenance", items=provenance)]
    )
