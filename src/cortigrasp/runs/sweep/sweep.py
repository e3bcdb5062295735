"""A sweep: do the jobs that its folder still lacks, and say how each ended."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice
from cortigrasp.runs.cache import digest
from cortigrasp.runs.compose import settings_that_count
from cortigrasp.runs.folder import METRICS, headline_scores, read_metrics, read_settings
from cortigrasp.runs.inputs import InputLoader, request, scenario, start_hash
from cortigrasp.runs.sweep.launch import Announce, Launcher, Status, loader_of
from cortigrasp.runs.sweep.plan import Plan, Planned, plan_sweep


@dataclass(frozen=True)
class Ended:
    """`scores` is empty for a job that failed."""

    folder: Path
    status: Status
    scores: dict[str, float]
    simulated: bool


class Sweep:
    """Runs jobs in folders under `out`, but for those that have finished before. `key` names its scratch.

    Leaving the `with` block gives the jobs' notices, each once.
    """

    def __init__(self, out: Path, key: str, launcher: Launcher, announce: Announce) -> None:
        self._scratch, self._launcher, self._announce = out / f".sweep-{key[:8]}", launcher, announce
        self._statuses: dict[str, Status] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        loader_of.cache_clear()
        if error:
            return
        if not any(self._scratch.name in status.reason for status in self._statuses.values()):
            shutil.rmtree(self._scratch, ignore_errors=True)  # no failure points to a log there
        _give_notices(self._statuses)

    def run(self, jobs: Sequence[Planned], *, tell_count: bool = False) -> list[Ended]:
        # Jobs that read the same data follow one another, and so share the reading.
        reads = {job.folder: digest(request(job.settings)) for job in jobs}
        turns = list(dict.fromkeys(reads.values()))
        ordered = sorted(jobs, key=lambda job: turns.index(reads[job.folder]))
        finished = [job for job in ordered if (job.folder / METRICS).exists() and not job.settings.overwrite]
        _check_unchanged(finished)
        statuses = {job.folder: Status("skipped") for job in finished}
        missing = [job for job in ordered if job.folder not in statuses]
        if missing:
            if tell_count:
                self._announce(
                    f"{len(missing)} of {len(jobs)} jobs in {self._scratch.parent}", Status("started")
                )
            self._scratch.mkdir(parents=True, exist_ok=True)
            statuses |= self._launcher.launch(missing, self._scratch, self._announce)
        self._statuses |= {job.folder.name: statuses[job.folder] for job in jobs}
        return [_ended(job.folder, statuses[job.folder]) for job in jobs]


def run_sweep(words: Sequence[str], announce: Announce) -> list[Ended]:
    """Run every combination of the words' values, each in a folder of its own under `out`."""
    plan = plan_sweep(words)
    launcher = Launcher(plan.launcher)
    jobs = _placed(plan)
    with Sweep(plan.out, digest(sorted(job.folder.name for job in jobs)), launcher, announce) as sweep:
        return sweep.run(jobs, tell_count=True)


def _placed(plan: Plan) -> list[Planned]:
    """Give a job the folder where it was done before, whose name is another if the grid has changed."""
    homes: dict[str, list[Path]] = {}
    for marker in sorted(plan.out.glob(f"[!.]*/{METRICS}")):
        with suppress(CortigraspError, TypeError):  # not ours; it matters only if a job wants its name
            homes.setdefault(digest(settings_that_count(read_settings(marker.parent))), []).append(
                marker.parent
            )
    wanted = {job.folder for job in plan.jobs}
    placed = []
    for job in plan.jobs:
        earlier = homes.get(digest(settings_that_count(job.settings)), [])
        elsewhere = sorted(set(earlier) - wanted)
        placed.append(job.moved(elsewhere[0]) if elsewhere and job.folder not in earlier else job)
    return placed


def _check_unchanged(finished: list[Planned]) -> None:
    loader = InputLoader()
    changes = {job.folder: _change(job, loader) for job in finished}
    changed = [f"{folder} ({change})" for folder, change in changes.items() if change]
    if changed:
        raise CortigraspError(
            f"Finished runs differ from the jobs that would take their place: {listing(changed, 4)}. No job "
            "was started. Choose another out, or add overwrite=true to run every job again."
        )


def _change(job: Planned, loader: InputLoader) -> str:
    """Say how the finished run in a job's folder differs from the job, if it does."""
    metrics = read_metrics(job.folder)
    inputs: dict[str, Any] = metrics.get("inputs", {}) | metrics.get("test_inputs", {})
    old, new = settings_that_count(read_settings(job.folder)), settings_that_count(job.settings)
    keys = [key for key in old | new if key not in old or key not in new or old[key] != new[key]]
    if keys:
        return listing((f"{key} was {old.get(key, 'not set')}" for key in keys), 3)
    if job.settings.start and metrics["start"]["sha256"] not in start_hash(job.settings).values():
        return "its start has changed"
    if scenario(job.settings):
        return ""
    from cortigrasp.runs.start import open_start  # loads torch

    # Only reading tells which files a pattern or a BIDS root means today, and which sidecars go with them.
    with collecting_notices(pass_on=False):
        loaded = loader.load(job.settings, job.settings.start and open_start(job.settings.start))
    now = loaded.training.hashes | loaded.test_hashes
    if list(now.values()) == list(inputs.values()):
        return ""
    names = [name for name in inputs | now if inputs.get(name) != now.get(name)]
    return f"its input has changed: {listing(names or now, 3)}"


def _give_notices(statuses: dict[str, Status]) -> None:
    """Give each notice once, with the jobs that it is about unless that is all."""
    by_message: dict[str, list[str]] = {}
    for name, status in statuses.items():
        for message in status.notices:
            by_message.setdefault(message, []).append(name)
    n_run = sum(status.state != "skipped" for status in statuses.values())
    for message, names in by_message.items():
        notice(message if len(names) == n_run else f"{message} (In {listing(names, 4)}.)")


def _ended(folder: Path, status: Status) -> Ended:
    if status.state == "failed":
        return Ended(folder, status, {}, False)
    metrics = read_metrics(folder)
    return Ended(folder, status, headline_scores(metrics), metrics["simulated"])
