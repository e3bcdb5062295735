"""Running a sweep's other channel sets side by side, once the first has done all that they share.

What is left of each is small fits, figures and text, which gain nothing from more threads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from cortigrasp.io import can_have_helpers, free_memory, with_helpers
from cortigrasp.runs.config._compose import settings_that_count
from cortigrasp.runs.sweep._plan import Planned

if TYPE_CHECKING:
    from cortigrasp.study import StudyResult

_WIDEST = 1500  # design columns of all channels; wider fits use every thread well, and need much memory
_MOST_AT_ONCE = 8


def other_channel_sets(job: Planned, result: StudyResult, later: Sequence[Planned]) -> list[Planned]:
    """Return the later jobs that differ from this finished one only in `channels`, if they will be light."""
    settings, decoder = job.settings, result.chain.decoder
    if settings.task.kind != "continuous" or result.device != "cpu" or settings.logger.kind == "wandb":
        return []
    if not decoder.is_closed_form or len(result.chain.front_end.feature_channels) * decoder.n_lags > _WIDEST:
        return []
    own = _but_channels(job)
    others = [other for other in later if other.settings.channels != settings.channels]
    return [other for other in others if _but_channels(other) == own]


def run_side_by_side(run: Callable[[Planned], object], jobs: Sequence[Planned]) -> None:
    """Run the jobs in this process and in forked children, or none of them if that would not help."""
    import torch

    from cortigrasp.solvers import one_thread

    if not can_have_helpers():
        return
    n_threads = torch.get_num_threads()
    n_helpers = min(min(n_threads, len(jobs), _MOST_AT_ONCE) - 1, _copies_that_fit())
    if n_helpers < 1:
        return

    def run_and_forget(job: Planned) -> None:
        run(job)

    # A child has none of its parent's threads.
    with one_thread(), with_helpers(run_and_forget, jobs, n_helpers, most_seconds=None) as results:
        list(results)


def _but_channels(job: Planned) -> dict[str, Any]:
    return settings_that_count(job.settings) | {"channels": None}


def _copies_that_fit() -> int:
    """Allow each child as much memory as this process has ever held."""
    import resource

    return (free_memory() or 0) // (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
