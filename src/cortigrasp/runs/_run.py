"""One run: settings in, and a finished run out, in memory or in a folder."""

import platform
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from cortigrasp._version import __version__
from cortigrasp.decoders import choose_device
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.runs._cache import DiskCache
from cortigrasp.runs._inputs import InputLoader, Inputs
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs.folder._finished import FinishedRun
from cortigrasp.runs.folder._folder import default_folder, drafting
from cortigrasp.runs.folder._record import headline_scores
from cortigrasp.storage import FILE_NAME
from cortigrasp.study import Job, Log, Progress, Settings, flatten, run_study, silent
from cortigrasp.training import RunLog, Training

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "mne", "scikit-learn")
_CHECKPOINTS = ".checkpoints"  # beside the draft, so that they outlive a killed run


@dataclass
class Runner:
    """`overrides` are recorded as the words that repeat the run. A sweep gives its `loader` and `device`."""

    settings: Settings
    overrides: Sequence[str] = ()
    progress: Progress = silent
    loader: InputLoader = field(default_factory=InputLoader)
    device: str | None = None
    shares_work: bool = False  # with later runs of the same loader

    def __post_init__(self) -> None:
        self._device = choose_device(self.device or self.settings.device) or torch.device("cpu")
        self._decoder = _build_decoder(self.settings.decoder)

    def in_memory(self) -> FinishedRun:
        """Run the study, and write nothing."""
        with collecting_notices() as notices:
            return self._study(self._load(), notices, silent, checkpoints=None)

    def into_folder(self) -> FinishedRun:
        """Run the study, and write the run folder that `out` names."""
        given = self.settings.out
        out = Path(str(given)).expanduser() if given else default_folder(self.settings.study)
        self.settings = replace(self.settings, out=str(out))
        with ExitStack() as ending:
            with drafting(out, self.settings.overwrite) as folder, collecting_notices() as notices:
                inputs = self._load()
                with RunLog(folder, flatten(self.settings.as_dict()), self._wandb_options(out)) as log:
                    ending.callback(log.abandon)
                    finished = self._study(inputs, notices, log.log, out / _CHECKPOINTS)
                    self.progress("Writing the report", None)
                    images = self.loader.store.setdefault("images", {}) if self.shares_work else None
                    finished.write(folder, images)
            # The run is safe on disk before W&B, which may hang on a network, is given its files.
            summary = _summary(finished.metrics())
            log.publish(summary, out / "figures", finished.result.predictions, out / FILE_NAME)
        return finished

    def _load(self) -> Inputs:
        _notice_unused(self.settings, self.overrides)
        self.progress("Reading the data", None)
        return self.loader.load(self.settings)

    def _study(self, inputs: Inputs, notices: list[str], log: Log, checkpoints: Path | None) -> FinishedRun:
        settings, test = self.settings, inputs.test
        logged: list[tuple[dict[str, float], int]] = []

        def keep_and_log(numbers: Mapping[str, float], step: int) -> None:
            logged.append((dict(numbers), step))
            log(numbers, step)

        most_bytes = settings.cache.gigabytes * 1e9
        job = Job(
            settings,
            inputs.training.dataset,
            self._decoder,
            self._device,
            Training(settings.trainer, self._device, checkpoints),
            test=test.dataset if test else None,
            simulated=inputs.simulated,
            versions=_versions(),
            cache=DiskCache(inputs.training.cache_key, most_bytes),
            log=keep_and_log,
            progress=self.progress,
            store=self.loader.store if self.shares_work else None,
        )
        torch.manual_seed(settings.seed)
        result = run_study(job)
        return FinishedRun(
            result, notices, inputs.training.hashes, inputs.test_hashes, self.overrides, logged
        )

    def _wandb_options(self, out: Path) -> dict[str, Any] | None:
        options = self.settings.logger.as_dict()
        if options.pop("kind") != "wandb":
            return None
        return {"name": out.resolve().name, **options, "save_dir": out}


def _build_decoder(arguments: Mapping[str, Any]) -> Any:
    try:
        return instantiate(dict(arguments), _convert_="all")
    except InstantiationException as error:
        raise CortigraspError(
            f"The decoder cannot be built: {error.__cause__ or error}. Check the decoder keys."
        ) from error


def _notice_unused(settings: Settings, overrides: Sequence[str]) -> None:
    given = [word.lstrip("+").partition("=")[0] for word in overrides]
    unused = settings.unused(given)
    if unused:
        notice(f"This {settings.task.kind} run does not use {listing(unused, 30)}, so that has no effect.")


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"cortigrasp": __version__, "python": platform.python_version(), **libraries}


def _summary(metrics: dict[str, Any]) -> dict[str, Any]:
    """Return the single values, with the scores that `compare` ranks by as score/NAME."""
    single = {key: value for key, value in flatten(metrics).items() if not isinstance(value, list)}
    return single | {f"score/{name}": value for name, value in headline_scores(metrics).items()}
