"""Electrodes on a flat page."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.linalg import orthogonal_procrustes

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Dataset
from cortigrasp.features._scalp import scalp_positions
from cortigrasp.report.figures._scalp import draw_heads, scalp_images, scalp_reach
from cortigrasp.study._result import InputSummary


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
