"""One run: settings in, and a finished run out, in memory or in a folder."""

import platform
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from cortigrasp._version import __version__
from cortigrasp.decoders._checks import choose_device
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.registry import added_versions
from cortigrasp.runs._cache import DiskCache
from cortigrasp.runs._inputs import InputLoader, Inputs
from cortigrasp.runs._mirror import public_scores, public_settings, publish, start_wandb
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs._objects import build_decoder, build_trainer_settings
from cortigrasp.runs.folder._finished import FinishedRun
from cortigrasp.runs.folder._folder import default_folder, drafting
from cortigrasp.study._job import Job, Progress, silent
from cortigrasp.study._run import run_study
from cortigrasp.study.settings._settings import Settings
from cortigrasp.training._log import RunLog
from cortigrasp.training._randomness import private_randomness
from cortigrasp.training._training import Training

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "mne", "scikit-learn")


@dataclass
class Runner:
    """`overrides` are recorded as the words that repeat the run. A sweep gives its `loader` and `device`.

    `objects` are the settings that were given as objects from Python, by dotted key.
    """

    settings: Settings
    overrides: Sequence[str] = ()
    progress: Progress = silent
    loader: InputLoader = field(default_factory=InputLoader)
    device: str | None = None
    shares_work: bool = False  # with later runs of the same loader
    objects: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.settings.search.trials:
            raise CortigraspError("search.trials makes many runs. Give it to `cortigrasp run -m`.")
        self._device = choose_device(self.device or self.settings.device) or torch.device("cpu")
        self._decoder = build_decoder(self.settings, self.objects)
        self._trainer = build_trainer_settings(self.settings, self.objects)
        self._log = RunLog(self._trainer.pop("logger"))

    def in_memory(self) -> FinishedRun:
        """Run the study, and write nothing."""
        with collecting_notices() as notices:
            training = self._training(None)
            return self._study(self._load(), training, notices)

    def into_folder(self) -> FinishedRun:
        """Run the study, and write the run folder that `out` names."""
        given = self.settings.out
        out = Path(str(given)).expanduser() if given else default_folder(self.settings.study)
        self.settings = replace(self.settings, out=str(out))
        with ExitStack() as ending:
            with drafting(out, self.settings.overwrite) as folder, collecting_notices() as notices:
                training, inputs = self._training(out), self._load()
                with ExitStack() as on_failure:
                    wandb = self._log.wandb = start_wandb(self.settings, inputs, out)
                    if wandb:
                        on_failure.callback(wandb.abandon)  # before the draft's clean-up removes its files
                    finished = self._study(inputs, training, notices)
                    self.progress("Writing the report", None)
                    images = self.loader.store.setdefault("images", {}) if self.shares_work else None
                    finished.write(folder, images)
                    ending.push(on_failure.pop_all())
            if wandb:
                publish(wandb, finished, out)
        return finished

    def _training(self, out: Path | None) -> Training:
        has_networks = getattr(self._decoder, "uses_descent", False)
        unused = [f"trainer.{key}" for key in ("callbacks", "optimizer", "scheduler") if self._trainer[key]]
        if unused and not has_networks:
            notice(f"{type(self._decoder).__name__} trains no network, so {listing(unused)} has no effect.")
        return Training(self._trainer, self._log, out, has_networks)

    def _load(self) -> Inputs:
        _notice_unused(self.settings, self.overrides)
        self.progress("Reading the data", None)
        return self.loader.load(self.settings)

    def _study(self, inputs: Inputs, training: Training, notices: list[str]) -> FinishedRun:
        settings, test = self.settings, inputs.test
        most_bytes = settings.cache.gigabytes * 1e9
        job = Job(
            settings,
            inputs.training.dataset,
            self._decoder,
            self._device,
            training,
            test=test.dataset if test else None,
            simulated=inputs.simulated,
            versions=_versions(),
            cache=DiskCache(inputs.training.cache_key, most_bytes),
            log=self._log.log,
            progress=self.progress,
            store=self.loader.store if self.shares_work else None,
        )
        with (
            self._log.open(public_settings(settings, inputs)),
            private_randomness(settings.seed, self._device),
        ):
            hashes = inputs.training.hashes, inputs.test_hashes
            finished = FinishedRun(run_study(job), notices, *hashes, self.overrides, self._log)
            if self._log.loggers:
                self._log.pass_on(public_scores(finished.metrics()))
        return finished


def _notice_unused(settings: Settings, overrides: Sequence[str]) -> None:
    given = [word.lstrip("+").partition("=")[0] for word in overrides]
    unused = settings.unused(given)
    if unused:
        notice(f"This {settings.task.kind} run does not use {listing(unused, 30)}, so that has no effect.")


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"cortigrasp": __version__, "python": platform.python_version(), **libraries, **added_versions()}
