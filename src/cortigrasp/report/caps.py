"""The smallest cap: the score as it grows, and where its electrodes lie."""

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.report.maps import ElectrodeLayout, draw_heads
from cortigrasp.report.page import DECODED, Plot, Section, Table, name_ticks, panels, short
from cortigrasp.tasks.caps import CapFindings


def caps_section(caps: CapFindings, layout: ElectrodeLayout | None, measure: str) -> Section:
    """`layout` places the electrodes in the order of `caps.chosen`."""
    names, shares = list(caps.chosen), np.array(list(caps.chosen.values()))

    def draw_chosen(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 4.2 if layout else 2.2, below=0.2 if layout else 0.9)
        if layout is None:
            ax.bar(range(len(names)), shares, color=DECODED)
            ax.set_ylabel("share of the folds")
            name_ticks(ax, names)
            return
        dots = ax.scatter(
            layout.xy[:, 0],
            layout.xy[:, 1],
            150,
            shares[layout.placed],
            cmap="Blues",
            vmin=0,
            vmax=1,
            edgecolors="#555",
        )
        for place, xy in zip(layout.placed, layout.xy, strict=True):
            ax.annotate(short(names[place], 8), xy, (0, -15), textcoords="offset points", ha="center", size=7)
        ax.set_aspect("equal")
        ax.axis("off")
        if layout.scalp:
            draw_heads(ax, np.zeros((1, 2)))
            ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
        figure.colorbar(dots, cax=ax.inset_axes((1.05, 0.2, 0.04, 0.6)), label="share of the folds")

    def draw_curve(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 2.3)
        ax.plot(caps.sizes, caps.scores, "o-", color=DECODED)
        ax.set(xlabel="electrodes", ylabel=measure.replace("_", " "), xticks=caps.sizes)

    text = [
        f"On all training data, the best {caps.size} of {len(names)} electrodes are "
        f"{listing(caps.best[: caps.size], 64)}. Each fold ranks them on its own training data, and a cap "
        "is scored as if no other electrode had been recorded."
    ]
    plots = [Plot("electrodes", f"How often each was among a fold's best {caps.size}.", draw_chosen)]
    columns = {"electrode": caps.best, "share of the folds": [caps.chosen[name] for name in caps.best]}
    tables = [Table("electrodes", "", columns)]
    if caps.sizes:
        plots.insert(0, Plot("channel_curve", "Held-out scores of a linear decoder.", draw_curve))
        tables.append(Table("channel_curve", "", {"electrodes": caps.sizes, measure: caps.scores}))
    return Section("The smallest cap", text, plots=plots, tables=tables)
