"""Bands, electrodes and groups, each decoded alone."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.evaluation.analyses._contributions import Subsets
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._layout import ElectrodeLayout, draw_map
from cortigrasp.report.figures._style import DECODED, MEASURED, legend, name_ticks, panels, short

_MOST_TARGETS = 6
_MOST_COLUMNS = 2  # so few subsets read better as a table


def subsets_section(
    name: str,
    title: str,
    text: Sequence[str],
    subsets: Subsets,
    targets: Sequence[str],
    all_together: Sequence[float],
    layout: ElectrodeLayout | None = None,
) -> Section:
    """`all_together` is each target's r with the run's own inputs."""
    shown = targets[:_MOST_TARGETS]

    def title_of(index: int) -> str:
        best = int(np.nan_to_num(subsets.r[:, index], nan=-1).argmax())
        return f"{short(shown[index])}: best is {short(subsets.names[best])}"

    def bars(figure: Figure) -> None:
        many = len(subsets.names) > 8
        axes = panels(figure, len(shown), 1 if many else 2, 1.3 if many else 1.7, below=1.0)
        for index, ax in enumerate(axes):
            ax.bar(np.arange(len(subsets.names)), subsets.r[:, index], color=DECODED, label="alone")
            ax.axhline(all_together[index], color=MEASURED, ls="dashed", label="the run's own inputs")
            ax.set(ylabel="r", title=title_of(index))
            name_ticks(ax, subsets.names)
        legend(figure, axes[0])

    def maps(figure: Figure) -> None:
        assert layout is not None
        limits = (0.0, max(float(np.nanmax(subsets.r)), 0.1))
        for index, ax in enumerate(panels(figure, len(shown), 3, 2.9, left=0.4, below=0.1)):
            image = draw_map(ax, layout, subsets.r[:, index], limits, "viridis")
            figure.colorbar(image, ax=ax, shrink=0.7, label="r")
            ax.set_title(title_of(index))
            for place, (x, y) in (
                zip(layout.placed, layout.xy, strict=True) if len(layout.placed) <= 64 else []
            ):
                dark = subsets.r[place, index] < 0.6 * limits[1]
                label = (
                    subsets.names[place][-4:]
                    if layout.scalp
                    else re.sub(r".*?(\d+)\D*$", r"\1", subsets.names[place])[-4:]
                )
                ax.text(x, y, label, size=6, ha="center", va="center", color="w" if dark else "k")

    columns = {
        "subset": np.repeat(subsets.names, len(targets)),
        "target": np.tile(targets, len(subsets.names)),
        "r": subsets.r.ravel(),
        "fvaf": subsets.fvaf.ravel(),
    }
    if len(subsets.names) <= _MOST_COLUMNS:
        by_subset = dict(zip((f"{subset} alone" for subset in subsets.names), subsets.r, strict=True))
        side_by_side = {"target": targets, "the run's own inputs": all_together, **by_subset}
        table = Table(f"{name}_r", "Median r over the test folds.", side_by_side)
        return Section(title, text, tables=[table, Table(name, "", columns)])
    cut = ""
    if len(shown) < len(targets):
        cut = f" The first {len(shown)} targets are drawn; tables/{name}.csv has all."
    plots = [Plot(name, f"Median r over the test folds.{cut}", bars)]
    if layout:
        plots.insert(0, Plot(f"{name}_map", "Median r of each electrode, at its position.", maps))
    return Section(title, text, plots=plots, tables=[Table(name, "", columns)])
