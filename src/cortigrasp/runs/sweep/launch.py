"""Handing a sweep's jobs to one of Hydra's launchers, each with its GPU, and recovering when one dies."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout
from hydra import compose
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from cortigrasp.errors import (
    CortigraspError,
    OutOfDeviceMemory,
    collecting_notices,
    listing,
    notice,
    require,
    suggest,
)
from cortigrasp.runs.compose import own_hydra, quoted, settings_that_count
from cortigrasp.runs.folder import METRICS, read_settings
from cortigrasp.runs.inputs import InputLoader
from cortigrasp.runs.sweep.plan import Planned

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_LEAST_SHARE = 4 * 2**30  # bytes of a GPU for each job; further jobs wait for their turn
_SECONDS_BETWEEN_TRIES = 0.2
_PLUGINS = {
    "joblib": "hydra_plugins.hydra_joblib_launcher",
    "submitit_local": "hydra_plugins.hydra_submitit_launcher",
    "submitit_slurm": "hydra_plugins.hydra_submitit_launcher",
}
# Runs keep their own record, so Hydra is to write none and to leave logging alone.
_QUIET = [
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "hydra.output_subdir=null",
    "hydra.sweep.subdir=.",
    "hydra.job.name=cortigrasp",
]
_MOST_TRIALS_AT_ONCE = 10
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def visible_gpus() -> dict[str, str | None]:
    """Return the variable that says which GPUs this process may use. None means that it is not set."""
    return {_VISIBLE: os.environ.get(_VISIBLE)}


def show_gpus(variables: Mapping[str, str | None]) -> None:
    """Let this process see what `visible_gpus` gave in another. It must not have used CUDA yet."""
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def claimed_device(name: str, folder: Path, n_at_once: int) -> Iterator[str]:
    """Deal the `n_at_once` jobs of this machine over its GPUs, by locks in `folder`, and yield this one's."""
    import torch

    from cortigrasp.decoders.inputs import choose_device
    from cortigrasp.solvers.devices import sharing_gpu

    device = choose_device(name)
    if device is None or device.type != "cuda" or n_at_once == 1:
        yield name
        return
    gpus = range(torch.cuda.device_count()) if name in ("auto", "cuda") else [device.index]
    wanted = math.ceil(n_at_once / len(gpus))
    n_places = {
        gpu: min(wanted, max(torch.cuda.get_device_properties(gpu).total_memory // _LEAST_SHARE, 1))
        for gpu in gpus
    }
    places = [(gpu, place) for place in range(wanted) for gpu in gpus if place < n_places[gpu]]
    with ExitStack() as held:
        gpu = _first_free(places, folder, held)
        torch.cuda.set_device(gpu)  # or this process would take memory on the first GPU too
        held.enter_context(sharing_gpu(torch.device("cuda", gpu), n_places[gpu]))
        yield f"cuda:{gpu}"


def _first_free(places: list[tuple[int, int]], folder: Path, held: ExitStack) -> int:
    """Wait for a place on a GPU, hold it, and return that GPU."""
    while True:
        for gpu, place in places:
            with suppress(Timeout):
                held.enter_context(FileLock(folder / f"gpu-{gpu}-place-{place}.lock", timeout=0))
                return gpu
        time.sleep(_SECONDS_BETWEEN_TRIES)


@dataclass(frozen=True)
class Status:
    state: Literal["started", "done", "skipped", "failed"]
    seconds: float | None = None
    reason: str = ""
    notices: list[str] = field(default_factory=list)
    lacked_gpu_memory: bool = False


# Is told a job's name as it starts and as it ends. It travels to other processes, so it must pickle.
Announce = Callable[[str, Status], None]


@dataclass(frozen=True)
class SweepTask:
    """Hydra's task function. Statuses go to files in `folder`, which outlive a process that is killed.

    `folder` belongs to one launch, and its parent to all launches of these jobs. `n_at_once` jobs share one
    machine. `visible_gpus` has the command's variable for that, where the launcher would change it.
    """

    jobs: list[Planned]
    folder: Path
    announce: Announce
    n_at_once: int = 1
    visible_gpus: dict[str, str | None] = field(default_factory=dict)
    directory: Path = field(default_factory=Path.cwd)

    def __call__(self, _: object) -> None:
        os.chdir(self.directory)  # a worker may be left from a sweep that began elsewhere
        show_gpus(self.visible_gpus)
        job = self.jobs[HydraConfig.get().job.num]
        self._tell(job, Status("started"))
        began = time.perf_counter()
        state: Literal["done", "skipped", "failed"] = "failed"
        reason, lacked_memory = "", False
        with collecting_notices(pass_on=False) as notices:
            try:
                state = self._run(job)
            except (CortigraspError, OSError) as error:
                reason, lacked_memory = str(error), isinstance(error, OutOfDeviceMemory)
            except Exception as error:  # a fault in one job must not stop the others
                log = self.folder / f"{job.folder.name}.log"
                log.write_text(traceback.format_exc(), encoding="utf-8")
                reason = f"{type(error).__name__}: {error} (the traceback is in {log})"
        self._tell(job, Status(state, time.perf_counter() - began, reason, notices, lacked_memory))

    def status(self, job: Planned) -> Status | None:
        try:
            return Status(**json.loads(self._status_file(job).read_text(encoding="utf-8")))
        except FileNotFoundError:
            return None

    def _status_file(self, job: Planned) -> Path:
        return self.folder / f"{job.folder.name}.json"

    def _tell(self, job: Planned, status: Status) -> None:
        part = self._status_file(job).with_suffix(".part")
        part.write_text(json.dumps(vars(status)), encoding="utf-8")
        part.replace(self._status_file(job))
        self.announce(job.folder.name, status)

    def _run(self, job: Planned) -> Literal["done", "skipped"]:
        from cortigrasp.runs.run import Runner  # loads torch, which the process that only launches need not

        loader = loader_of(self.folder.parent)
        with ExitStack() as held:
            # A sweep that was killed may have left this job running on a worker or in Slurm's queue.
            with suppress(NotImplementedError):  # a file system without locks
                held.enter_context(FileLock(self.folder.parent / f"{job.folder.name}.lock"))
            if not job.settings.overwrite and _is_finished(job):
                return "skipped"
            device = held.enter_context(claimed_device(job.settings.device, self.folder, self.n_at_once))
            runner = Runner(job.settings, job.overrides, loader=loader, device=device, shares_work=True)
            runner.into_folder()
        return "done"


@lru_cache(maxsize=1)
def loader_of(sweep: Path) -> InputLoader:
    """The jobs of one sweep that run in one process share a loader."""
    return InputLoader()


def _is_finished(job: Planned) -> bool:
    if not (job.folder / METRICS).exists():
        return False
    return settings_that_count(read_settings(job.folder)) == settings_that_count(job.settings)


class Launcher:
    """Built before any job starts, so that a mistake in the launcher's settings shows at once."""

    def __init__(self, overrides: Sequence[str]) -> None:
        chosen = [word.partition("=")[2] for word in overrides if word.startswith("hydra/launcher=")]
        self.name = chosen[-1] if chosen else "basic"
        if self.name in _PLUGINS:
            require(_PLUGINS[self.name], "sweeps", f"hydra/launcher={self.name}")
        with own_hydra():
            self._loader = GlobalHydra.instance().config_loader()
            known = self._loader.get_group_options("hydra/launcher")
            if self.name not in known:
                raise CortigraspError(
                    f"There is no launcher {self.name!r}.{suggest(self.name, known)} Choose from "
                    f"{listing(known)}."
                )
        self._words = [*_QUIET, *overrides]
        self._settings = self._compose([]).hydra.launcher
        if self._settings.get("n_jobs") == 0:
            raise CortigraspError("hydra.launcher.n_jobs is 0. Give a count, or -1 for one job a core.")

    @property
    def batch_size(self) -> int:
        """How many trials a search hands over at a time. It learns nothing from them until all have ended."""
        if self.name == "submitit_slurm":
            return min(self._settings.array_parallelism, _MOST_TRIALS_AT_ONCE)
        if self.name == "submitit_local":
            return min(os.cpu_count() or 1, _MOST_TRIALS_AT_ONCE)
        return self._at_once(sys.maxsize)

    def launch(self, jobs: list[Planned], scratch: Path, announce: Announce) -> dict[Path, Status]:
        """Run the jobs, and return the status of each by its folder."""
        self._n_at_once = self._at_once(len(jobs))
        statuses: dict[Path, Status] = {}
        batches = [jobs]
        while batches:
            batch = batches.pop(0)
            folder = Path(tempfile.mkdtemp(prefix="launch-", dir=scratch)).resolve()
            # submitit's local executor would hide the GPUs, or name others than the command was given.
            gpus = visible_gpus() if self.name == "submitit_local" else {}
            task = SweepTask(batch, folder, announce, self._at_once(len(batch)), gpus)
            error = self._attempt(task)
            found = {job.folder: task.status(job) for job in batch}
            if not any(found.values()):
                raise CortigraspError(
                    f"The launcher {self.name} started no job: {error} Check the hydra.launcher settings."
                )
            statuses |= {folder: status for folder, status in found.items() if status}
            if task.n_at_once > 1:  # alone, a job has all of a GPU
                batches += [[job] for job in batch if (own := found[job.folder]) and own.lacked_gpu_memory]
            cut_short = [job for job in batch if found[job.folder] == Status("started")]
            waiting = [job for job in batch if not found[job.folder]]
            if self.name == "joblib":
                # One worker's death ends them all. Alone, a job can take no other with it.
                if waiting:
                    batches.append(waiting)
                waiting = []
                if len(cut_short) > 1:
                    batches += [[job] for job in cut_short]
                    cut_short = []
            for job in cut_short + waiting:
                reason = f"Its process ended early, perhaps for lack of memory or time. {error}"
                statuses[job.folder] = Status("failed", reason=reason)
                announce(job.folder.name, statuses[job.folder])
        return statuses

    def _attempt(self, task: SweepTask) -> str:
        """Launch once, wait for the jobs, and return what the launcher complained of."""
        workers = [f"hydra.launcher.n_jobs={self._n_at_once}"] if self.name == "joblib" else []
        config = self._compose(
            [f"hydra.sweep.dir={quoted(str(task.folder))}", *workers, *self._gpu_request(task.jobs)]
        )
        # Hydra builds a launcher only from its own plugins, but would build callbacks from anything.
        context = HydraContext(config_loader=self._loader, callbacks=Callbacks())
        try:
            launcher = Plugins.instance().instantiate_launcher(context, task, config)
            with env_override(self._threads()):
                # The task holds each job's checked config, which Hydra need not compose a second time.
                for result in launcher.launch([[] for _ in task.jobs], 0):
                    result.return_value  # noqa: B018 - raises what the task raised
        except Exception as error:  # each launcher has its own
            self._wait_for_the_rest(task.folder)
            logs = task.folder / ".submitit"
            pointer = f" Its logs are in {logs}." if logs.is_dir() else ""
            return f"{' '.join(str(error).strip().splitlines()[:2])}{pointer}"
        return ""

    def _gpu_request(self, jobs: list[Planned]) -> list[str]:
        """Ask Slurm for the GPU that the jobs need, unless the user has asked for any."""
        asked = {**self._settings, **(self._settings.get("additional_parameters") or {})}
        if self.name != "submitit_slurm" or any(
            asked[key] for key in asked if re.match("gpus|gres", str(key))
        ):
            return []
        devices = {job.settings.device.partition(":")[0] for job in jobs}
        if "cuda" in devices:
            return ["hydra.launcher.gpus_per_node=1"]
        if "auto" in devices:
            notice(
                "Slurm was not asked for a GPU, so the jobs run on the CPU. For a GPU each, set device=cuda."
            )
        return []

    def _compose(self, words: list[str]) -> DictConfig:
        try:
            with own_hydra():
                return compose(None, [*self._words, *words], return_hydra_config=True)
        except (HydraException, OmegaConfBaseException) as error:
            reason = " ".join(str(error).splitlines()[:1] + str(error.__cause__ or "").splitlines()[:1])
            raise CortigraspError(
                f"The launcher {self.name} refuses a setting: {reason}. See docs/sweeps.md."
            ) from error

    def _at_once(self, n_jobs: int) -> int:
        """How many jobs share this machine."""
        if self.name != "joblib":
            return n_jobs if self.name == "submitit_local" else 1
        from joblib import effective_n_jobs

        return min(effective_n_jobs(self._settings.n_jobs), n_jobs)

    def _threads(self) -> dict[str, str]:
        """Give each job its share of the cores, unless the user has said how many."""
        if self.name not in _PLUGINS or any(name in os.environ for name in _THREADS):
            return {}
        from joblib import cpu_count

        share = 1 if self.name == "submitit_slurm" else max(cpu_count() // self._n_at_once, 1)
        return dict.fromkeys(_THREADS, str(self._settings.get("cpus_per_task") or share))

    def _wait_for_the_rest(self, folder: Path) -> None:
        """The submitit launchers give up at the first job that dies, while the others still run."""
        for submitted in folder.glob(".submitit/*/*_submitted.pkl"):
            job_id = submitted.parent.name
            if self.name == "submitit_slurm":
                from submitit import SlurmJob

                SlurmJob(submitted.parent, job_id).wait()
            else:
                with suppress(ChildProcessError):
                    os.waitpid(int(job_id), 0)  # a local job's number is its process's
