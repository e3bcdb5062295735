"""The jobs of a sweep share the figures that show the same."""

import numpy as np

from cortigrasp.report.page import Plot
from cortigrasp.runs.finished import image_of


def test_a_figure_is_drawn_again_only_if_it_may_show_something_else():
    kept, drawn = {}, []

    def images(height):
        def plot(name, shows):
            return Plot(name, "", lambda figure: drawn.append(name) or figure.text(0.5, height, name), shows)

        drawn.clear()
        plots = [plot("same", np.ones(2)), plot("other", height), plot("any", None)]
        return [image_of(each, False, kept) for each in plots]

    first = images(0.2)
    assert images(0.2) == first and drawn == ["any"]
    assert images(0.8)[0] == first[0] and drawn == ["other", "any"]
