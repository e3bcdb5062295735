"""A linear filter's weights and patterns."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.evaluation.analyses._contributions import FilterMaps
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._layout import ElectrodeLayout
from cortigrasp.report.figures._maps import draw_map_rows
from cortigrasp.report.figures._style import (
    DECODED,
    MEASURED,
    OTHER,
    evenly,
    legend,
    panels,
)

_MOST_LAGS = 11


_LAGS_CAPTION = (
    "Left: each lag's share of the weights' and of the patterns' size. Right: the fit to the first target "
    "from each lag alone, on all data; its peak is the lag at which the signal leads."
)


def filter_section(
    maps: FilterMaps,
    lag_seconds: Array,
    features: Sequence[str],
    targets: Sequence[str],
    layout: ElectrodeLayout | None,
) -> Section:
    """Show the first target's maps; the table has those of every one in `targets`."""
    lags = evenly(len(lag_seconds), _MOST_LAGS)[::-1]
    labels = [f"{-1000 * lag_seconds[lag] + 0:.0f} ms" for lag in lags]
    values = np.stack([maps.weights[lags, :, 0], maps.patterns[lags, :, 0]])

    def shares(figure: Figure) -> None:
        ax, alone = panels(figure, 2, 2, 1.8)
        alone.plot(-1000 * lag_seconds, maps.lag_r, "o-", color=MEASURED)
        alone.set(xlabel="lag (ms)", ylabel="r of this lag alone")
        ax.plot(-1000 * lag_seconds, maps.weight_share, "o-", color=DECODED, label="weights")
        ax.plot(-1000 * lag_seconds, maps.pattern_share, "s-", color=OTHER, label="patterns")
        ax.set(xlabel="lag (ms)", ylabel="share (%)")
        legend(figure, ax)

    caption = f"Weights and Haufe patterns for {targets[0]}, by lag. Red is positive, blue negative."
    plots = [
        Plot(
            "maps",
            caption,
            lambda f: draw_map_rows(f, values, ["weights", "patterns"], labels, features, layout),
        )
    ]
    if len(lag_seconds) > 1:
        plots.append(Plot("lags", _LAGS_CAPTION, shares))
    lag, feature, target = np.indices((len(lag_seconds), len(features), len(targets))).reshape(3, -1)
    columns = {
        "lag_seconds": lag_seconds[lag],
        "feature": np.array(features)[feature],
        "target": np.array(targets)[target],
        "weight": maps.weights[lag, feature, target],
        "pattern": maps.patterns[lag, feature, target],
    }
    text = [
        "These describe the linear filter fitted on all data. Weights are not sources: they also cancel "
        "noise, and on a slow signal neighbouring lags are nearly alike, so weights drift to the first and "
        "last. A pattern is the signal's covariance with the decoder's output; read the patterns for where "
        "and when."
    ]
    return Section("Weights and patterns", text, plots=plots, tables=[Table("maps", "", columns)])
