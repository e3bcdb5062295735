"""One run: config in, run folder out."""

import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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
from cortigrasp.errors import CortigraspError, CortigraspWarning, listing
from cortigrasp.realtime._export import export
from cortigrasp.report._maps import ica_section
from cortigrasp.report._page import Section, Table, Verdict, write_report, write_table
from cortigrasp.runs._classification import classify_trials
from cortigrasp.runs._config import flatten
from cortigrasp.runs._continuous import decode_continuously
from cortigrasp.runs._folder import as_json, default_folder, drafting, write_metrics
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs._movements import decode_movements
from cortigrasp.runs._progress import Progress, silent
from cortigrasp.runs._settings import Config
from cortigrasp.runs._source import input_hashes, is_simulated, opened
from cortigrasp.runs._targets import default_targets
from cortigrasp.training._log import RunLog

_TASKS = {"continuous": decode_continuously, "classification": classify_trials, "movements": decode_movements}
_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "mne", "scikit-learn")


@dataclass(frozen=True)
class Finished:
    folder: Path
    verdict: Verdict
    summary: Table
    simulated: bool


def run(config: Config, progress: Progress = silent) -> Finished:
    out = Path(str(config.out)).expanduser() if config.out else default_folder(config.study)
    config = Config({**config, "out": str(out)})
    device = choose_device(config.device) or torch.device("cpu")
    decoder = _decoder(config)
    torch.manual_seed(config.seed)
    versions = {"cortigrasp": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
    progress("Reading the data", None)
    with (
        drafting(out, config.overwrite) as folder,
        _notices() as notices,
        opened(config, default_targets(config.targets), config.task.kind != "classification") as dataset,
        _logging(folder, config) as log,
    ):
        job = Job(
            config,
            dataset,
            decoder,
            device,
            config.data.path is None or is_simulated(dataset),
            versions,
            log,
            progress,
        )
        outcome = _TASKS[config.task.kind](job)
        progress("Writing the report", None)
        verdict = _write(folder, job, outcome, notices)
    return Finished(out, verdict, outcome.summary, job.simulated)


def _decoder(config: Config) -> Any:
    try:
        return instantiate(dict(config.decoder), _convert_="all")
    except InstantiationException as error:
        raise CortigraspError(
            f"The decoder cannot be built: {error.__cause__ or error}. Check the decoder keys."
        ) from error


@contextmanager
def _notices() -> Iterator[list[str]]:
    """Collect each notice once for the report, and pass it on."""
    seen: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if issubclass(category, CortigraspWarning):
            if str(message) in seen:
                return
            seen.append(str(message))
        show(message, category, *place, **options)

    with warnings.catch_warnings(action="always", category=CortigraspWarning):
        warnings.showwarning = collect
        yield seen


@contextmanager
def _logging(folder: Path, config: Config) -> Iterator[RunLog]:
    options = {"name": Path(config.out).name} | {
        key: value for key, value in config.logger.items() if key != "kind"
    }
    log = RunLog(folder, flatten(config), options if config.logger.kind == "wandb" else None)
    succeeded = False
    try:
        yield log
        succeeded = True
    finally:
        log.close(succeeded)


def _write(folder: Path, job: Job, outcome: Outcome, notices: list[str]) -> Verdict:
    config, chain, extracted = job.config, outcome.chain.cpu(), outcome.extracted
    (folder / "config.yaml").write_text(OmegaConf.to_yaml(dict(config)), encoding="utf-8")
    write_table(folder / "predictions.csv", outcome.predictions, job.simulated)
    save(chain, folder / FILE_NAME)
    if chain.causal:
        export(chain, folder / "decoder.ts")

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
    hashes = input_hashes(job.dataset)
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
    }
    write_metrics(folder, metrics)
    job.log.summarise(
        {key: value for key, value in flatten(as_json(metrics)).items() if not isinstance(value, list)}
    )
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
