"""Values by channel, as rows of scalp maps, or a heat map where there are no positions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cortigrasp.report.figures._layout import ElectrodeLayout, draw_map
from cortigrasp.report.figures._style import (
    WIDTH,
    name_ticks,
    panels,
    short,
)


def draw_map_rows(
    figure: Figure,
    values: NDArray[np.float64],
    rows: Sequence[str],
    columns: Sequence[str],
    channels: Sequence[str],
    layout: ElectrodeLayout | None,
) -> None:
    """Draw `values` of (rows, columns, channels); each row has its own symmetric scale."""
    limits = np.maximum(np.nan_to_num(np.abs(values)).max(axis=(1, 2)), 1e-300)
    if layout is None:
        axes = panels(figure, len(rows), 1, 0.4 + 0.13 * len(columns), left=1.3, below=0.9)
        for ax, name, row, limit in zip(axes, rows, values, limits, strict=True):
            figure.colorbar(
                ax.imshow(row, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto"), ax=ax, fraction=0.03
            )
            ax.set_yticks(range(len(columns)), [short(label, 24) for label in columns], size=7)
            ax.set_title(name, loc="left")
            name_ticks(ax, list(channels))
        return
    side = min((WIDTH - 1.2) / len(columns), 1.7)
    height = side * len(rows) + 0.6
    figure.set_size_inches(WIDTH, height)
    for i, (name, row, limit) in enumerate(zip(rows, values, limits, strict=True)):
        bottom = (0.1 + side * (len(rows) - 1 - i)) / height
        figure.text(
            0.005, bottom + side / height / 2, f"{short(name, 15)}\n±{limit:.2g}", va="center", size=8
        )
        for j, label in enumerate(columns):
            ax = figure.add_axes(
                ((1.1 + j * side) / WIDTH, bottom, 0.95 * side / WIDTH, 0.95 * side / height)
            )
            draw_map(ax, layout, row[j], (-limit, limit), "RdBu_r")
            ax.set_title(short(label, 16) if i == 0 else "", size=8)
