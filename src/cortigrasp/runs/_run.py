"""One run: config in, run folder out."""

import platform
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from cortigrasp._version import __version__
from cortigrasp.decoders import choose_device
from cortigrasp.errors import CortigraspError
from cortigrasp.report import Table, Verdict
from cortigrasp.runs._classification import classify_trials
from cortigrasp.runs._continuous import decode_continuously
from cortigrasp.runs._job import Job
from cortigrasp.runs._movements import decode_movements
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs._progress import Progress, silent
from cortigrasp.runs._settings import Config
from cortigrasp.runs._source import Reader, is_simulated
from cortigrasp.runs.config._compose import flatten
from cortigrasp.runs.folder._folder import default_folder, drafting, read_metrics
from cortigrasp.runs.folder._record import headline_scores
from cortigrasp.runs.folder._results import write_results
from cortigrasp.storage import FILE_NAME
from cortigrasp.training import RunLog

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
            store = reader.store if reader else None
            simulated = config.data.path is None or is_simulated(source)
            with RunLog(folder, flatten(config), _wandb_options(config, out)) as log:
                ending.callback(log.abandon)
                job = Job(config, source, decoder, place, simulated, versions, log, progress, store)
                outcome = _TASKS[config.task.kind](job)
                progress("Writing the report", None)
                verdict = write_results(folder, job, outcome, notices, source.hashes, overrides)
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
