"""One job of a sweep, in whichever process a launcher gives it."""

from __future__ import annotations

import json
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Literal

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig

from cortigrasp.errors import CortigraspError, OutOfDeviceMemory
from cortigrasp.runs._inputs import InputLoader
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs.config._compose import settings_that_count
from cortigrasp.runs.folder._folder import METRICS, read_settings
from cortigrasp.runs.sweep._gpus import claimed_device, show_gpus
from cortigrasp.runs.sweep._plan import Planned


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

    def __call__(self, _: object) -> None:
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
        from cortigrasp.runs._run import Runner  # loads torch, which the process that only launches need not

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
