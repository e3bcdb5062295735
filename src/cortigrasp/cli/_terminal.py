"""Progress and results in the terminal."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box, progress
from rich.console import Console
from rich.table import Table as RichTable

if TYPE_CHECKING:
    from cortigrasp.report._page import Table
    from cortigrasp.study._job import Progress


@contextmanager
def showing_progress() -> Iterator[Progress]:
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

    if not console.is_terminal:
        yield update
        return
    with bar:
        yield update


def simulated_label(simulated: bool) -> str:
    return "SIMULATED DATA. " if simulated else ""


def print_table(table: Table, title: str | None = None, n_names: int = 1) -> None:
    """Print a table, in parts if the terminal is narrow. Each part repeats the first `n_names` columns."""
    from cortigrasp.report._page import cell

    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    cells = {name: list(map(cell, values)) for name, values in table.columns.items()}
    widths = {name: max(map(len, [name, *texts])) + 2 for name, texts in cells.items()}
    names, parts = list(cells)[:n_names], list[list[str]]([[]])
    for name in list(cells)[n_names:]:
        if len(parts[-1]) > 1 and sum(map(widths.__getitem__, [*names, *parts[-1], name])) > console.width:
            parts.append([])
        parts[-1].append(name)
    for part in parts:
        shown = RichTable(
            title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True
        )
        for name in names + part:
            shown.add_column(name, overflow="fold")
        for row in zip(*(cells[name] for name in names + part), strict=True):
            shown.add_row(*row)
        console.print(shown)
