"""The channel curve."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.errors import listing
from cortigrasp.evaluation.analyses._peak import Peak
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._style import BASELINE, CHANCE, DECODED, MEASURED, OTHER, legend, panels, short


def curve_section(
    peak: Peak,
    chance: Mapping[str, Array],
    baseline: Sequence[float],
    targets: Sequence[str],
    n_shown: int,
    ranking: Sequence[str],
    published: bool,
) -> Section:
    """`chance` gives each method's surrogate curves, (N, surrogates, targets)."""
    counts = np.arange(1, len(peak.curve) + 1)

    def draw(figure: Figure) -> None:
        axes = panels(figure, n_shown, 3, 2.3)
        for index, ax in enumerate(axes):
            for (method, curves), colour in zip(chance.items(), (CHANCE, OTHER, "#cc79a7"), strict=False):
                band = np.percentile(curves[:, :, index], [5, 95], axis=1)
                ax.fill_between(
                    counts, *band, color=colour, alpha=0.45, lw=0, label=f"chance: {method.replace('_', ' ')}"
                )
            ax.axhline(baseline[index], color=BASELINE, ls="dashed", label="baseline")
            ax.plot(counts, peak.curve[:, index], ".", color=DECODED, label="median r")
            ax.plot(counts, peak.fit[:, index], color=DECODED, lw=0.8, label="fit")
            ax.plot(peak.n_channels[index], peak.r[index], "*", ms=10, color=MEASURED, label="peak")
            ax.set(title=short(targets[index], 40), xlabel="best N channels", ylabel="r")
        legend(figure, axes[0])

    how = (
        "As published, channels were ranked on all data and the peak is read off the fit to the test curve. "
        "Both inflate it."
        if published
        else "Each fold ranks the channels on its training data and picks N on its validation data; "
        "the peak is the test score at that N."
    )
    text = [
        f"A linear filter with the best N channels, for every N. {how}",
        f"Best first, over the folds: {listing(ranking, 10)}.",
    ]
    curve = {"n_channels": np.repeat(counts, len(targets)), "target": np.tile(targets, len(counts))}
    tables = [
        Table(
            "peaks",
            "Each target's peak.",
            {"target": targets, "N": [f"{n:g}" for n in peak.n_channels], "r": peak.r},
        ),
        Table("channel_curve", "", {**curve, "r": peak.curve.ravel(), "fit": peak.fit.ravel()}),
        Table("channel_ranking", "", {"rank": counts, "channel": ranking}),
    ]
    caption = "The line is a double exponential. Bands span the surrogates' 5th to 95th percentile."
    return Section("Channel curve", text, plots=[Plot("channel_curve", caption, draw)], tables=tables)
