"""One run: settings in, and a finished run out, in memory or in a folder."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from sklearn.base import clone

from cortigrasp._version import __version__
from cortigrasp.decoders.inputs import choose_device
from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice
from cortigrasp.io.loading.load import unique_names
from cortigrasp.progress import Progress, silent
from cortigrasp.registry import added_versions
from cortigrasp.report.page import Report
from cortigrasp.report.report import make_report
from cortigrasp.runs.cache import DiskCache
from cortigrasp.runs.callables import check_targets
from cortigrasp.runs.finished import metrics_of, write_run
from cortigrasp.runs.folder import RUN_FOLDER, default_folder
from cortigrasp.runs.inputs import InputLoader, Inputs
from cortigrasp.runs.mirror import public_scores, public_settings, publish, start_wandb
from cortigrasp.runs.outputs import drafting
from cortigrasp.runs.result import Result
from cortigrasp.runs.start import open_start, refuse_to_replace_start
from cortigrasp.settings.run import Settings
from cortigrasp.tasks.driver import run_study
from cortigrasp.tasks.findings import Findings
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.start import Continued
from cortigrasp.training.log import RunLog
from cortigrasp.training.plan import private_randomness
from cortigrasp.training.trainer import Training

_LISTS = ("callbacks", "logger")
_REMEDY = (
    "Check its arguments, and that its _target_ is a whole name, such as torch.optim.Adam or "
    "pytorch_lightning.callbacks.Timer."
)
_MAKERS = ("optimizer", "scheduler")  # each network builds its own
_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "mne", "scikit-learn")


def build_decoder(settings: Settings, objects: Mapping[str, Any]) -> Any:
    """Return the unfitted decoder. `objects` are the settings that were given from Python, by dotted key."""
    arguments = {key.partition(".")[2]: value for key, value in objects.items() if key.startswith("decoder.")}
    if "_target_" not in settings.decoder:
        raise CortigraspError(
            "The decoder's file names no class. Add one, as _target_: cortigrasp.WienerFilter."
        )
    if "decoder" not in objects:
        plain = {key: value for key, value in settings.decoder.items() if key not in arguments}
        make = _built({**plain, "_partial_": True}, "The decoder", "Check the decoder keys.")
    else:
        make = clone(objects["decoder"]).set_params
        given = objects["decoder"].get_params(deep=False) | arguments
        arguments |= {key: value.item() for key, value in given.items() if isinstance(value, np.generic)}
    try:
        return make(**arguments)
    except (TypeError, ValueError) as error:
        raise CortigraspError(f"The decoder cannot be built: {error}. Check the decoder keys.") from error


def build_trainer_settings(settings: Settings, objects: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `trainer` settings with objects in place of `_target_` entries. Two become lists."""
    built = {}
    for key, value in settings.trainer.as_dict().items():
        value = objects.get(f"trainer.{key}", value)
        what, remedy = f"trainer.{key}", _REMEDY
        if key in _LISTS:
            built[key] = [_built(entry, what, remedy) for entry in _entries(value)]
        elif key in _MAKERS and isinstance(value, Mapping | str):
            entry = {"_target_": value} if isinstance(value, str) else value
            built[key] = _built({**entry, "_partial_": True}, what, remedy)
        else:
            built[key] = _built(value, what, remedy)
    return built


def _entries(value: Any) -> list[Any]:
    """Take one entry, a list of them, or as Hydra's users often write it, a mapping of named ones."""
    if isinstance(value, Mapping) and "_target_" not in value and all(map(_is_entry, value.values())):
        value = list(value.values())
    entries = value if isinstance(value, list | tuple) else [value]
    return [{"_target_": entry} if isinstance(entry, str) else entry for entry in entries if entry]


def _is_entry(value: Any) -> bool:
    return not isinstance(value, str | int | float)


def _built(entry: Any, what: str, remedy: str) -> Any:
    if not (isinstance(entry, Mapping) and "_target_" in entry):
        return entry
    check_targets(entry, what)
    try:
        return instantiate(dict(entry), _convert_="all")
    except InstantiationException as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2]).rstrip(".")
        raise CortigraspError(f"{what} cannot be built: {reason}. {remedy}") from error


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
        if self.settings.each:
            raise CortigraspError("each makes many runs. Give it to `cortigrasp run -m`, or use cg.run_each.")
        self._device = choose_device(self.device or self.settings.device) or torch.device("cpu")
        self._start = None
        if self.settings.start is None:
            self._decoder = build_decoder(self.settings, self.objects)
        else:
            self._start = open_start(self.settings.start).to(self._device)
            refuse_to_replace_start(self.settings)
            self._decoder = self._start.decoder
        self._trainer = build_trainer_settings(self.settings, self.objects)
        self._log = RunLog(self._trainer.pop("logger"))

    def in_memory(self) -> Result:
        """Run the study, and write nothing."""
        with collecting_notices() as notices:
            training = self._training(None)
            findings, report, metrics = self._study(self._load(), training, notices)
        return Result(metrics, (findings, report, self._log))

    def into_folder(self) -> Result:
        """Run the study, and write the run folder that `out` names."""
        given = self.settings.out
        out = Path(str(given)).expanduser() if given else default_folder(self.settings.study)
        self.settings = replace(self.settings, out=str(out))
        with ExitStack() as ending, self._keeping_the_result() as kept:
            with (
                drafting(out, self.settings.overwrite, RUN_FOLDER) as folder,
                collecting_notices() as notices,
            ):
                training, inputs = self._training(out), self._load()
                with ExitStack() as on_failure:
                    wandb = self._log.wandb = start_wandb(self.settings, inputs, out)
                    if wandb:
                        on_failure.callback(wandb.abandon)  # before the draft's clean-up removes its files
                    findings, report, metrics = self._study(inputs, training, notices)
                    kept.append(Result(metrics, (findings, report, self._log)))
                    self.progress("Writing the report", None)
                    images = self.loader.store.setdefault("images", {}) if self.shares_work else None
                    write_run(folder, findings, report, metrics, self._log, images)
                    ending.push(on_failure.pop_all())
            if wandb:
                publish(wandb, findings, metrics, out)
        return kept[0]

    @contextmanager
    def _keeping_the_result(self) -> Iterator[list[Result]]:
        """A full disk must not cost the work, so its error carries what is put into the list."""
        kept: list[Result] = []
        try:
            yield kept
        except OSError as error:
            if kept:
                error.result = kept[0]  # type: ignore[attr-defined]
                error.add_note("The run is this error's `result`. Its `save` can write it elsewhere.")
            raise

    def _training(self, out: Path | None) -> Training:
        has_networks = getattr(self._decoder, "uses_descent", False)
        unused = [f"trainer.{key}" for key in ("callbacks", "optimizer", "scheduler") if self._trainer[key]]
        if unused and not has_networks:
            notice(f"{type(self._decoder).__name__} trains no network, so {listing(unused)} has no effect.")
        return Training(self._trainer, self._log, out, has_networks)

    def _load(self) -> Inputs:
        if unused := self.settings.unused([word.lstrip("+").partition("=")[0] for word in self.overrides]):
            notice(
                f"This {self.settings.task.kind} run does not use {listing(unused, 30)}, so that has no "
                "effect."
            )
        self.progress("Reading the data", None)
        with _within_memory():
            return self.loader.load(self.settings, self._start)

    def _study(
        self, inputs: Inputs, training: Training, notices: list[str]
    ) -> tuple[Findings, Report, dict[str, Any]]:
        settings, test = self.settings, inputs.test
        most_bytes = settings.cache.gigabytes * 1e9
        start, decoder = self._start, self._decoder
        if start and (settings.adapt == "supervised" or not inputs.only_tests):
            start.decoder.remembered()  # before the work, and not after it
        if start and start.kind != "classifier":
            decoder = Continued(start, updates=not inputs.only_tests)
        job = Job(
            settings,
            inputs.training.dataset,
            decoder,
            self._device,
            training,
            test=test.dataset if test else None,
            simulated=inputs.simulated,
            versions=_versions(),
            cache=DiskCache(inputs.training.cache_key, most_bytes),
            log=self._log.log,
            progress=self.progress,
            store=self.loader.store if self.shares_work else None,
            start=start,
            is_fresh=start is None,
            only_scores=inputs.only_tests,
        )
        with (
            self._log.open(public_settings(settings, inputs)),
            private_randomness(settings.seed, self._device),
            _within_memory(),
        ):
            findings = run_study(job)
            tested = {f"{name} (test)": content for name, content in _by_name(inputs.test_hashes).items()}
            report = make_report(
                findings, _by_name(inputs.training_hashes) | tested | _by_name(inputs.start_hash)
            )
            metrics = metrics_of(findings, report, inputs, notices, self.overrides)
            if self._log.loggers:
                self._log.pass_on(public_scores(metrics))
        return findings, report, metrics


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):
            raise
        raise CortigraspError(
            "These settings need more memory than there is. Check that times are in seconds, and use fewer "
            "channels, lags or surrogates, or a lower rate."
        ) from error


def _by_name(hashes: Mapping[str, str]) -> dict[str, str]:
    """A report is passed on, and folders are named for patients."""
    return dict(zip(unique_names(list(map(Path, hashes))), hashes.values(), strict=True))


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"cortigrasp": __version__, "python": platform.python_version(), **libraries, **added_versions()}
