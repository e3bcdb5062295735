"""Drawing a report's figures, of which the runs of a sweep may have some in common."""

import hashlib
import pickle

from cortigrasp.report._page import Plot, draw_png


def image_of(plot: Plot, simulated: bool, kept: dict[str, bytes] | None) -> bytes:
    """Return the PNG. That of a plot that says what it shows is looked up in `kept`, or added to it."""
    if kept is None or plot.shows is None:
        return draw_png(plot, simulated=simulated)
    key = hashlib.sha256(pickle.dumps((plot.name, plot.shows, simulated))).hexdigest()
    if key not in kept:
        kept[key] = draw_png(plot, simulated=simulated)
    return kept[key]
