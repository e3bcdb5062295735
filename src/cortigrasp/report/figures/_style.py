"""The figures' look, and a grid of panels."""

import math
import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortigrasp._typing import Indices

WIDTH = 9.6
MEASURED, DECODED, CHANCE, BASELINE, OTHER = "#333333", "#0072b2", "#b8b8b8", "#d55e00", "#009e73"
STYLE = {
    "figure.dpi": 110,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.parse_math": False,  # a channel's name is never a formula
    "text.usetex": False,
}


def panels(
    figure: Figure,
    count: int,
    columns: int,
    height: float,
    *,
    left: float = 0.7,
    below: float = 0.55,
    **options: Any,
) -> list[Axes]:
    """Lay out `count` axes, each `height` inches high, with room for a legend on top.

    Margins are fixed, in inches: Matplotlib's layout engines would take most of a report's time.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    top, between = 0.6, below + 0.25
    total = top + rows * height + (rows - 1) * between + below
    figure.set_size_inches(WIDTH, total)
    width = (WIDTH - 0.25) / columns - left
    spacing = {
        "left": left / WIDTH,
        "right": 1 - 0.25 / WIDTH,
        "top": 1 - top / total,
        "bottom": below / total,
    }
    grid = figure.add_gridspec(rows, columns, hspace=between / height, wspace=left / width, **spacing)
    axes = [figure.add_subplot(grid[divmod(index, columns)], **options) for index in range(count)]
    for ax in axes:
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return axes


def legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper left", ncols=min(len(labels), 7), bbox_to_anchor=(0.06, 1.0))


def name_ticks(ax: Axes, names: list[str]) -> None:
    """Label the x axis with names, thinned and turned as their number needs."""
    room = ax.get_position().width / len(names)
    step = math.ceil(1 / (room * 80))
    turned = sum(len(name) + 2 for name in names) > ax.get_position().width * 125
    shown = [short(name) for name in names[::step]]
    options: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 8} if turned else {}
    )
    if room < 0.025:
        shared = len(os.path.commonprefix(names).rstrip("0123456789"))  # noqa: RUF071
        shown, options = [short(name[shared:], 14) for name in names[::step]], {"rotation": 90, "size": 7}
    ax.set_xticks(np.arange(len(names))[::step], shown, **options)


def evenly(count: int, most: int) -> Indices:
    """Return up to `most` places out of `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def short(name: str, most: int = 22) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"
