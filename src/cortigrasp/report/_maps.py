"""Values by channel, as rows of scalp maps, or a heat map where there are no positions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cortigrasp.evaluation._contributions import FilterMaps
from cortigrasp.features._ica import EYE_CORRELATION, Cleaning
from cortigrasp.report._layout import Layout, draw_map
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report._style import DECODED, MEASURED, OTHER, WIDTH, legend, name_ticks, panels, short

_MOST_COLUMNS = 11
_LAGS_CAPTION = (
    "Left: each lag's share of the weights' and of the patterns' size. Right: the fit to the first target "
    "from each lag alone, on all data; its peak is the lag at which the signal leads."
)


def draw_map_rows(
    figure: Figure,
    values: NDArray[np.float64],
    rows: Sequence[str],
    columns: Sequence[str],
    channels: Sequence[str],
    layout: Layout | None,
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


def filter_section(
    maps: FilterMaps,
    lag_seconds: NDArray[np.float64],
    features: Sequence[str],
    targets: Sequence[str],
    layout: Layout | None,
) -> Section:
    """Show the first target's maps; the table has those of every one in `targets`."""
    lags = np.unique(np.linspace(0, len(lag_seconds) - 1, _MOST_COLUMNS).round().astype(int))[::-1]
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


def ica_section(cleaning: Cleaning, channels: Sequence[str], layout: Layout | None) -> Section:
    """Show the removed components, and the nearest that were kept."""
    likeliest = np.argsort(-cleaning.eye_correlation).tolist()
    shown = [*cleaning.removed, *(index for index in likeliest if index not in cleaning.removed)]
    shown = shown[: min(len(cleaning.removed) + 3, 8)]
    labels = [f"{index} ({'removed' if index in cleaning.removed else 'kept'})" for index in shown]
    patterns = (cleaning.patterns / np.abs(cleaning.patterns).max(axis=0)).T[None, shown]

    def sources(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 0.45 * len(shown), left=1.1)
        excerpt = cleaning.sources[: round(30 * cleaning.sfreq), shown]
        scaled = excerpt / np.ptp(excerpt, axis=0) - np.arange(len(shown))
        ax.plot(np.arange(len(excerpt)) / cleaning.sfreq, scaled, color=MEASURED, lw=0.6)
        ax.set_yticks(-np.arange(len(shown)), labels)
        ax.set_xlabel("seconds")

    text = [
        f"{len(cleaning.removed)} of {cleaning.patterns.shape[1]} components were removed. Unless "
        f"features.ica_exclude names them, those go that correlate above {EYE_CORRELATION} with "
        f"{' or '.join(cleaning.guides) or 'the eyes'}."
    ]
    plots = [
        Plot(
            "ica_patterns",
            "The components most like the eyes.",
            lambda f: draw_map_rows(f, patterns, ["pattern"], labels, channels, layout),
        ),
        Plot(
            "ica_sources", "Their time courses, over the first of the pieces that ICA was fitted on.", sources
        ),
    ]
    columns = {
        "component": np.arange(len(likeliest)),
        "eye_correlation": cleaning.eye_correlation,
        "removed": [int(index in cleaning.removed) for index in range(len(likeliest))],
    }
    return Section("Eye components", text, plots=plots, tables=[Table("ica", "", columns)])
