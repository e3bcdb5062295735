"""BrainFlow's tables, which have no header."""

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")


def saved(path, width, rate):
    table = np.random.default_rng(0).normal(0, 20, (2000, width)).round(6)
    table[:, 0] = np.arange(2000) % 256
    table[:, -2] = 1.7e9 + np.arange(2000) // 10 * 10 / rate  # stamped in bursts
    table[:, -1] = 0
    table[500, -1] = 2
    np.savetxt(path, table, "%.6f", "\t")
    return table


@pytest.mark.parametrize(
    ("width", "rate", "board", "n_inputs"),
    [(24, 250, None, 8), (32, 125, None, 16), (15, 200, None, 4), (12, 256, "CROWN_BOARD", 8)],
)
def test_a_board_is_told_or_named(tmp_path, width, rate, board, n_inputs):
    table = saved(tmp_path / "a.csv", width, rate)
    dataset = load_dataset(tmp_path / "a.csv", board=board)
    (segment,) = dataset.segments
    assert dataset.sfreq == rate
    np.testing.assert_allclose(segment.read(dataset.neural), 1e-6 * table[:, 1 : 1 + n_inputs])
    assert [(event.onset, event.label) for event in segment.events] == [(500 / rate, "Marker/2")]


@pytest.mark.parametrize(("board", "message"), [(None, "Name its board"), ("cyton", "has 12 columns")])
def test_a_board_in_doubt_is_asked_for(tmp_path, board, message):
    saved(tmp_path / "a.csv", 12, 250)
    with pytest.raises(cg.CortigraspError, match=message):
        load_dataset(tmp_path / "a.csv", board=board)
