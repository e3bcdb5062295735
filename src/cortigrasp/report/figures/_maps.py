"""Values by channel, as rows of scalp maps, or a heat map where there are no positions."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.report.figures._layout import ElectrodeLayout, draw_map
from cortigrasp.report.figures._scalp import draw_heads, scalp_images, scalp_reach
from cortigrasp.report.figures._style import (
    WIDTH,
    name_ticks,
    panels,
    short,
)


def draw_map_rows(
    figure: Figure,
    values: Array,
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
    lefts = (1.1 + side * np.arange(len(columns))) / WIDTH
    bottoms = (0.1 + side * np.arange(len(rows))[::-1]) / height
    across, up = side / WIDTH, side / height
    for name, limit, bottom in zip(rows, limits, bottoms, strict=True):
        figure.text(0.005, bottom + up / 2, f"{short(name, 15)}\n±{limit:.2g}", va="center", size=8)
    for label, left in zip(columns, lefts, strict=True):
        figure.text(left + across / 2, bottoms[0] + up + 0.06 / height, short(label, 16), ha="center", size=8)
    scaled = np.nan_to_num(values) / limits[:, None, None]
    if layout.scalp:
        ax = figure.add_axes((lefts[0], bottoms[-1], across * len(columns), up * len(rows)))
        _draw_scalps(ax, layout, scaled)
        return
    for row, bottom in zip(scaled, bottoms, strict=True):
        for shown, left in zip(row, lefts, strict=True):
            ax = figure.add_axes((left + 0.025 * across, bottom, 0.95 * across, 0.95 * up))
            draw_map(ax, layout, shown, (-1, 1), "RdBu_r")


def _draw_scalps(ax: Axes, layout: ElectrodeLayout, values: Array) -> None:
    """Draw (rows, columns, channels), between -1 and 1, as one image."""
    n_rows, n_columns, _ = values.shape
    width = 2 * scalp_reach(layout.xy)
    images = scalp_images(layout.xy, values[::-1, :, layout.placed])
    colours = colormaps["RdBu_r"]((np.block([list(row) for row in images]) + 1) / 2, bytes=True)
    ax.imshow(
        colours, origin="lower", extent=(0, width * n_columns, 0, width * n_rows), interpolation="bilinear"
    )
    draw_heads(ax, width * (np.indices((n_columns, n_rows)).reshape(2, -1).T + 0.5))
