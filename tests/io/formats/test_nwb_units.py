"""Spike times of an NWB file as inputs."""

from datetime import UTC, datetime

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

SPIKES = [np.sort(np.random.default_rng(seed).uniform(0, 20, 900)) for seed in range(3)]


@pytest.fixture(scope="module")
def nwb(tmp_path_factory):
    import pynwb

    file = pynwb.NWBFile("test", "1", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_unit_column("quality", "as sorted")
    file.add_unit(id=4, spike_times=SPIKES[0], obs_intervals=[[0.0, 20.0]], quality="good")
    file.add_unit(id=7, spike_times=SPIKES[1], obs_intervals=[[0.0, 5.0], [6.0, 20.0]], quality="mua")
    file.add_unit(id=8, spike_times=SPIKES[2], obs_intervals=[[0.0, 20.0]], quality="noise")
    file.add_unit(id=9, spike_times=[0.15, 0.3], obs_intervals=[[0.0, 20.0]], quality="good")
    clock = np.arange(2100) / 100
    file.add_acquisition(pynwb.TimeSeries(name="hand_x", data=clock, unit="m", rate=100.0))
    path = tmp_path_factory.mktemp("nwb") / "units.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def test_counts_equal_numpys_histogram_and_hold_no_spike_from_the_future(nwb):
    dataset = load_dataset(nwb, spike_bin=0.05, targets="hand_x")
    assert (dataset.sfreq, dataset.neural) == (20, ["unit_4", "unit_7", "unit_9"])
    (segment,) = dataset.segments
    counts, edges = segment.read(dataset.neural), np.arange(401) / 20
    np.testing.assert_array_equal(counts[:, 0], np.histogram(SPIKES[0], edges)[0])
    np.testing.assert_array_equal(segment.read(["unit_4"], 33, 77), counts[33:77, :1])
    assert np.flatnonzero(np.isnan(counts[:, 1])).tolist() == list(range(100, 120))
    assert np.flatnonzero(counts[:, 2]).tolist() == [2, 5]
    # The target is the clock itself, and each bin is paired with its end.
    np.testing.assert_allclose(segment.targets[:, 0], edges[1:], atol=2e-3)


def test_units_are_pointed_out_and_the_setting_is_checked(nwb, notices, tmp_path):
    cg.read(nwb)
    assert "4 units" in notices()
    with pytest.raises(cg.CortigraspError, match="in seconds"):
        load_dataset(nwb, spike_bin=50)
    np.save(tmp_path / "a.npy", np.eye(9, 2))
    with pytest.raises(cg.CortigraspError, match="a.npy is none"):
        load_dataset(tmp_path / "a.npy", spike_bin=0.05)
