"""The components that ICA removed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.features._ica import EYE_CORRELATION, Cleaning
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._layout import ElectrodeLayout
from cortigrasp.report.figures._maps import draw_map_rows
from cortigrasp.report.figures._style import (
    MEASURED,
    panels,
)


def ica_section(cleaning: Cleaning, channels: Sequence[str], layout: ElectrodeLayout | None) -> Section:
    """Show the removed components, and the nearest that were kept."""
    likeliest = np.argsort(-cleaning.eye_correlation).tolist()
    shown = [*cleaning.removed, *(index for index in likeliest if index not in cleaning.removed)]
    shown = shown[: min(len(cleaning.removed) + 3, 8)]
    labels = [f"{index} ({'removed' if index in cleaning.removed else 'kept'})" for index in shown]
    patterns = (cleaning.patterns / np.abs(cleaning.patterns).max(axis=0)).T[None, shown]
    excerpt = cleaning.sources[: round(30 * cleaning.sfreq), shown]

    def sources(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 0.45 * len(shown), left=1.1)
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
            shows=(patterns, labels, channels, layout),
        ),
        Plot(
            "ica_sources",
            "Their time courses, over the first of the pieces that ICA was fitted on.",
            sources,
            shows=(excerpt, labels, cleaning.sfreq),
        ),
    ]
    columns = {
        "component": np.arange(len(likeliest)),
        "eye_correlation": cleaning.eye_correlation,
        "removed": [int(index in cleaning.removed) for index in range(len(likeliest))],
    }
    return Section("Eye components", text, plots=plots, tables=[Table("ica", "", columns)])
