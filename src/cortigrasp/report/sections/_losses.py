"""The networks' losses by epoch."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._style import BASELINE, DECODED, MEASURED, panels
from cortigrasp.study._result import StudyResult
from cortigrasp.training._plan import LossCurve

_FINAL = ("final",)
_OF_A_FOLD = {"train/loss": ("training", DECODED, ".-"), "val/loss": ("validation", BASELINE, ".-")}
_OF_THE_SAVED = {
    "train/loss": ("training of the saved decoder", MEASURED, ".-"),
    "val/loss": ("its validation", MEASURED, ".:"),
}


def loss_sections(result: StudyResult) -> list[Section]:
    """Return one section where the run has trained networks, else none."""
    curves = [curve for curve in result.losses if curve.epochs]
    if not curves:
        return []
    loss = "cross entropy" if result.settings.task.classifies else "mean squared error, standardised"
    caption = "One line a fit. The training loss is of augmented batches, and no loss here is a test score."
    rows = [(curve, epoch) for curve in curves for epoch in curve.epochs]
    columns = {
        "fit": [curve.fit[0] for curve, _ in rows],
        "network": [curve.network for curve, _ in rows],
        "epoch": [int(epoch["epoch"]) for _, epoch in rows],
        **{name: [epoch.get(name, np.nan) for _, epoch in rows] for name in ("train/loss", "val/loss")},
    }
    plot = Plot("losses", caption, lambda figure: _draw(figure, curves, loss))
    return [Section("Training", plots=[plot], tables=[Table("losses", "", columns)])]


def _draw(figure: Figure, curves: Sequence[LossCurve], loss: str) -> None:
    networks = list(dict.fromkeys(curve.network for curve in curves))
    axes = dict(zip(networks, panels(figure, len(networks), 3, 2.3), strict=True))
    lines = {}
    for curve in curves:
        ax, is_final = axes[curve.network], curve.fit == _FINAL
        for name, (label, colour, line) in (_OF_THE_SAVED if is_final else _OF_A_FOLD).items():
            points = [(epoch["epoch"], epoch[name]) for epoch in curve.epochs if name in epoch]
            if points:
                (lines[label],) = ax.plot(*np.transpose(points), line, color=colour, alpha=0.7, markersize=3)
    for network, ax in axes.items():
        ax.set(title=network, xlabel="epoch, from 0")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[networks[0]].set_ylabel(loss)
    figure.legend(lines.values(), lines.keys(), loc="upper left", ncols=4, bbox_to_anchor=(0.06, 1.0))
