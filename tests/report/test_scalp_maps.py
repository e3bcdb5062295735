import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cortigrasp.report.maps import PIXELS, ElectrodeLayout, draw_map_rows, scalp_images, scalp_reach

XY = np.array([(x, y) for x in (-0.6, 0, 0.6) for y in (-0.6, 0, 0.6)])


def test_a_plane_stays_a_plane_between_the_electrodes_and_nothing_lies_outside_the_head():
    image = scalp_images(XY, XY @ [2.0, -1.0])
    x, y = np.meshgrid(*[((np.arange(PIXELS) + 0.5) / PIXELS * 2 - 1) * scalp_reach(XY)] * 2)
    inside = (np.abs(x) < 0.6) & (np.abs(y) < 0.6)
    np.testing.assert_allclose(image[inside], (2 * x - y)[inside], atol=1e-12)
    np.testing.assert_array_equal(np.isnan(image), np.hypot(x, y) > 1)


def test_each_map_has_its_place_in_the_figure_with_the_nose_up():
    values = np.zeros((2, 3, len(XY)))
    values[0, 2, XY.tolist().index([-0.6, 0.6])] = 1  # the first row's last map, in front on the left
    figure, layout = Figure(), ElectrodeLayout(list(range(len(XY))), XY, scalp=True)
    draw_map_rows(figure, values, ["upper", "lower"], list("abc"), list("123456789"), layout)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    distance = np.linalg.norm(pixels - colormaps["RdBu_r"](1.0)[:3], axis=2)
    row, column = np.unravel_index(distance.argmin(), distance.shape)
    box, share = figure.axes[0].bbox, 0.3 / scalp_reach(XY)
    place = (column - box.x0) / box.width * 3, (row - box.y0) / box.height * 2
    np.testing.assert_allclose(place, (2.5 - share, 1.5 + share), atol=0.03)
