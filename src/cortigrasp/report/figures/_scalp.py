"""Scalp maps, seen from above with the nose up. Lengths are in radii of the head.

MNE's `plot_topomap` needs its own axes and triangulation for each map, which is slow for a figure of dozens.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.interpolate import LinearNDInterpolator

from cortigrasp._typing import Array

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
