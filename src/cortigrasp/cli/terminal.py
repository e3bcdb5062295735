"""Results in the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

if TYPE_CHECKING:
    from cortigrasp.report.page import Table


def simulated_label(simulated: bool) -> str:
    return "SIMULATED DATA. " if simulated else ""


def print_table(table: Table, title: str | None = None, n_names: int = 1) -> None:
    """Print a table, in parts if the terminal is narrow. Each part repeats the first `n_names` columns."""
    from cortigrasp.report.page import cell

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
