"""Predicted against measured."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array, Indices
from cortigrasp.report._page import Plot, Section
from cortigrasp.report.figures._style import DECODED, MEASURED, legend, panels, short

_MOST_TARGETS = 5


def traces_section(
    labels: Sequence[str],
    measured: Array,
    predicted: Array,
    rows: Indices,
    sfreq: float,
    seconds: float,
) -> Section:
    """Show the middle of the held-out data, whatever its score. `rows` jump where samples were not scored."""
    count = min(round(seconds * sfreq), len(rows))
    shown = slice((len(rows) - count) // 2, (len(rows) + count) // 2)
    jumps = np.flatnonzero(np.diff(rows[shown]) != 1) + 1
    time = np.insert(np.arange(len(rows))[shown] / sfreq, jumps, np.nan)

    def draw(figure: Figure) -> None:
        axes = panels(figure, min(len(labels), _MOST_TARGETS), 1, 1.5, left=0.8, below=0.45)
        for index, ax in enumerate(axes):
            for values, colour, label in (
                (measured, MEASURED, "measured"),
                (predicted, DECODED, "predicted"),
            ):
                ax.plot(time, np.insert(values[shown, index], jumps, np.nan), color=colour, label=label)
            ax.set_title(short(labels[index], 60), loc="left")
            ax.margins(x=0.005)
        axes[-1].set_xlabel("seconds of scored data")
        legend(figure, axes[0])

    caption = (
        f"The middle {count / sfreq:.0f} s of the held-out predictions, not picked for their score. Lines "
        "break between trials and folds. predictions.csv has every sample of every target."
    )
    return Section("Predicted against measured", plots=[Plot("traces", caption, draw)])
