"""Telling a person what is being done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

# Takes what is being done, and the share that is done where that is known.
Progress = Callable[[str, float | None], None]


def silent(*_: object) -> None:
    """Stand in for a progress display or a log that nobody wants."""


@contextmanager
def showing_progress(wanted: bool = True) -> Iterator[Progress]:
    """Show a bar on standard error, or where that is no terminal, one line a step."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    bar = progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    current = ""

    def update(label: str, share: float | None) -> None:
        nonlocal current
        if label != current:
            current = label
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(label, total=None)
            if not console.is_terminal:
                console.print(f"{label} ...")
        if share is not None:
            bar.update(bar.task_ids[0], total=1.0, completed=min(share, 0.999))

    if not (wanted and console.is_terminal):
        yield update if wanted else silent
        return
    with bar:
        yield update
