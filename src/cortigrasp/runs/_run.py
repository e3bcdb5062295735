"""One run: config in, run folder out."""

import os
import platform
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import OmegaConf

from cortigrasp._version import __version__
from cortigrasp.decoders._arrays import choose_device
from cortigrasp.decoders._file import FILE_NAME, save
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.realtime._export import export
from cortigrasp.report._maps import ica_section
from cortigrasp.report._page import Section, Table, Verdict, write_report, write_table
from cortigrasp.runs._classification import classify_trials
from cortigrasp.runs._config import HOUSEKEEPING, flatten
from cortigrasp.runs._continuous import decode_continuously
from cortigrasp.runs._folder import SETTINGS, default_folder, drafting, read_metrics, write_metrics
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs._movements import decode_movements
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs._progress import Progress, silent
from cortigrasp.runs._record import describe_folds, headline_scores
from cortigrasp.runs._settings import Config
from cortigrasp.runs._source import Reader, is_simulated
from cortigrasp.training._log import RunLog

_TASKS = {"continuous": decode_continuously, "classification": classify_trials, "movements": decode_movements}
_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "mne", "scikit-learn")


@dataclass(frozen=True)
class Finished:
    folder: Path
    verdict: Verdict
    summary: Table
    simulated: bool


def run(
    config: Config,
    progress: Progress = silent,
    *,
    overrides: Sequence[str] = (),
    reader: Reader | None = None,
    device: str | None = None,
) -> Finished:
    """`overrides` are recorded as the words that repeat the run. A sweep gives its `reader` and `device`."""
    out = Path(str(config.out)).expanduser() if config.out else default_folder(config.study)
    config = Config({**config, "out": str(out)})
    place = choose_device(device or config.device) or torch.device("cpu")
    decoder = _decoder(config)
    torch.manual_seed(config.seed)
    versions = {"cortigrasp": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
    progress("Reading the data", None)
    with ExitStack() as ending:
        with drafting(out, config.overwrite) as folder, collecting_notices() as notices:
            source = (reader or Reader()).read(config)
            simulated = config.data.path is None or is_simulated(source)
            with RunLog(folder, flatten(config), _wandb_options(config, out)) as log:
                ending.callback(log.abandon)
                job = Job(config, source, decoder, place, simulated, versions, log, progress)
                outcome = _TASKS[config.task.kind](job)
                progress("Writing the report", None)
                verdict = _write(folder, job, outcome, notices, source.hashes, overrides)
        # The run is safe on disk before W&B, which may hang on a network, is given its files.
        log.publish(_summary(read_metrics(out)), out / "figures", outcome.predictions, out / FILE_NAME)
    return Finished(out, verdict, outcome.summary, simulated)


def _decoder(config: Config) -> Any:
    try:
        return instantiate(dict(config.decoder), _convert_="all")
    except InstantiationException as error:
        raise CortigraspError(
            f"The decoder cannot be built: {error.__cause__ or error}. Check the decoder keys."
        ) from error


def _wandb_options(config: Config, out: Path) -> dict[str, Any] | None:
    options = {key: value for key, value in config.logger.items() if key != "kind"}
    return {"name": out.resolve().name, **options, "save_dir": out} if config.logger.kind == "wandb" else None


def _summary(metrics: dict[str, Any]) -> dict[str, Any]:
    """Return the single values, with the scores that `compare` ranks by as score/NAME."""
    single = {key: value for key, value in flatten(metrics).items() if not isinstance(value, list)}
    return single | {f"score/{name}": value for name, value in headline_scores(metrics).items()}


def _write(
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
