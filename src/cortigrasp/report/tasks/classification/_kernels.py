"""The weights that a multiple-kernel classifier gives its regions or bands."""

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._layout import ElectrodeLayout
from cortigrasp.report.figures._maps import draw_map_rows
from cortigrasp.report.figures._style import evenly
from cortigrasp.study.tasks.classification._details import ClassificationDetails

_MOST_HEADS = 9


def kernel_sections(details: ClassificationDetails, layout: ElectrodeLayout | None) -> list[Section]:
    kernels, names, times = details.kernels, details.kernel_names, details.kernel_times
    if not kernels:
        return []
    weights = kernels["kernel_weights"].mean(axis=1).sum(axis=2)
    labels = [f"{time:g} s" for time in times]

    def draw_by_time(figure: Figure) -> None:
        draw_map_rows(figure, weights.T[None], ["weight"], names, labels, None)

    def draw_heads(figure: Figure) -> None:
        places = np.arange(len(details.channels))
        member = np.array([np.isin(places, group) for group in (details.groups or {}).values()])
        shown = np.union1d(evenly(len(times), _MOST_HEADS), np.abs(times - details.decision.time).argmin())
        heads = (weights @ member / member.sum(axis=0).clip(1))[None, shown]
        draw_map_rows(figure, heads, ["weight"], [labels[index] for index in shown], details.channels, layout)

    caption = "Each group's kernel weight, summed over widths and averaged over folds."
    plots = [Plot("kernel_weights", caption, draw_by_time)]
    if layout and details.groups and list(details.groups) == names:
        plots.append(Plot("kernel_heads", "The same on the head.", draw_heads))
    converged = kernels["converged"]
    text = [
        "The weights always sum to one, so they mean little at times when accuracy is at chance. "
        f"{converged.sum()} of {converged.size} fits converged; the largest duality gap is "
        f"{kernels['gap'].max():.2g}."
    ]
    columns = {"seconds from the onset": times, **dict(zip(names, weights.T, strict=True))}
    return [Section("Kernel weights", text, plots=plots, tables=[Table("kernel_weights", "", columns)])]
