"""Values by channel, as maps of the scalp or of a grid, or as a heat map where there are no positions.

A scalp is seen from above with the nose up, and lengths on it are in radii of the head.

Scalp maps, seen from above with the nose up. Lengths are in radii of the head.

MNE's `plot_topomap` needs its own axes and triangulation for each map, which is slow for a figure of dozens.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.interpolate import LinearNDInterpolator
from scipy.linalg import orthogonal_procrustes

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset
from cortigrasp.features.scalp import scalp_positions
from cortigrasp.report.page import WIDTH, name_ticks, panels, short
from cortigrasp.tasks.findings import InputSummary

PIXELS = 128  # across one map
_RIM_POINTS, _NEIGHBOURS = 32, 3
_MARGIN = 1.2  # room for the nose and the ears


def scalp_reach(xy: Array) -> float:
    """Return half the width of a map of these electrodes."""
    return max(_MARGIN, 1.04 * _radius(xy))


def scalp_images(xy: Array, values: Array) -> Array:
    """Take (..., electrodes) to (..., rows, columns), the lowest row first, with NaN beyond the map's rim.

    Values are linear between electrodes. Towards the rim they go to the mean of the nearest few.
    """
    radius, reach = _radius(xy), scalp_reach(xy)
    rim = 1.1 * radius * _circle(np.linspace(0, 2 * np.pi, _RIM_POINTS, endpoint=False))
    nearest = np.linalg.norm(rim[:, None] - xy, axis=2).argsort(axis=1)[:, :_NEIGHBOURS]
    by_point = np.moveaxis(np.concatenate([values, values[..., nearest].mean(-1)], axis=-1), -1, 0)
    centres = ((np.arange(PIXELS) + 0.5) / PIXELS * 2 - 1) * reach
    x, y = np.meshgrid(centres, centres)
    images = LinearNDInterpolator(np.concatenate([xy, rim]), by_point)(x, y)
    images[np.hypot(x, y) > radius] = np.nan
    return np.moveaxis(images, (0, 1), (-2, -1))


def draw_heads(ax: Axes, centres: Array) -> None:
    """Outline a head, with its nose and ears, around each of (heads, 2)."""
    nose = np.array([(-0.16, 0.987), (0, 1.14), (0.16, 0.987)])
    ear = (1, 0) + (0.1, 0.22) * _circle(np.linspace(-1.75, 1.75, 12))
    outline = [_circle(np.linspace(0, 2 * np.pi, 64)), nose, ear, -ear]
    lines = [line + centre for centre in centres for line in outline]
    ax.add_collection(LineCollection(lines, colors="k", linewidths=1), autolim=False)
    ax.axis("off")


def _radius(xy: Array) -> float:
    """Electrodes below the head's widest line lie outside its outline, and the map extends to them."""
    return max(1.0, 1.01 * float(np.linalg.norm(xy, axis=1).max()))


def _circle(angles: Array) -> Array:
    return np.c_[np.cos(angles), np.sin(angles)]


class ElectrodeLayout(NamedTuple):
    """`xy` is (placed, 2) for the channels at `placed`: in mm, or on the scalp as `_scalp` has it."""

    placed: list[int]
    xy: Array
    scalp: bool


def layout_in(dataset: Dataset | InputSummary, names: Sequence[str]) -> ElectrodeLayout | None:
    """Place scalp channels by name or else position, and a grid in its plane; None if most cannot be."""
    positions = dataset.positions
    intracranial = any(dataset.types.get(name) in ("ecog", "seeg", "dbs") for name in names)
    by_name = {} if intracranial else scalp_positions(names)
    known = by_name if len(by_name) > 0.75 * len(names) else positions
    placed = [index for index, name in enumerate(names) if name in known]
    points = np.array([known[names[index]] for index in placed])
    if len(placed) < max(3, len(names) / 2) or len(np.unique(points.round(6), axis=0)) < len(points):
        return None
    if intracranial or len(placed) < 6:
        centred = 1000 * (points - points.mean(axis=0))
        flat = centred @ np.linalg.svd(centred)[2][:2].T
        # Turn the plane to lie like the two axes that the electrodes spread along most.
        upright = centred[:, np.sort(centred.std(axis=0).argsort()[1:])]
        return ElectrodeLayout(placed, flat @ orthogonal_procrustes(flat, upright)[0], scalp=False)
    if known is positions:
        points = (
            points - np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1))[0][:3]
        )
    polar = np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2])
    azimuth = np.arctan2(points[:, 1], points[:, 0])
    radius = polar / (np.pi / 2)
    return ElectrodeLayout(placed, np.c_[radius * np.cos(azimuth), radius * np.sin(azimuth)], scalp=True)


def draw_map(
    ax: Axes, layout: ElectrodeLayout, values: Array, limits: tuple[float, float], colours: str
) -> Any:
    """Draw one value a channel; return what a colour bar needs."""
    shown = np.nan_to_num(values[layout.placed])
    if layout.scalp:
        reach = scalp_reach(layout.xy)
        image = ax.imshow(
            scalp_images(layout.xy, shown),
            colours,
            vmin=limits[0],
            vmax=limits[1],
            origin="lower",
            extent=(-reach, reach, -reach, reach),
        )
        draw_heads(ax, np.zeros((1, 2)))
        return image
    side = 72 * min(ax.bbox.width, ax.bbox.height) / ax.figure.dpi
    reach = np.ptp(layout.xy, axis=0).max()
    size = min(0.55 * side / len(shown) ** 0.5, 0.13 * side) ** 2
    dots = ax.scatter(
        layout.xy[:, 0],
        layout.xy[:, 1],
        size,
        shown,
        cmap=colours,
        vmin=limits[0],
        vmax=limits[1],
        edgecolors="#555",
        lw=0.5,
    )
    ax.set(aspect="equal", xlim=(-0.7 * reach, 0.7 * reach), ylim=(-0.7 * reach, 0.7 * reach))
    ax.axis("off")
    return dots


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
