"""NWB files that lie in several, or state a wrong rate."""

import h5py
import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

VALUES = np.random.default_rng(0).normal(size=(500, 3))


def add_series(file, name, data, rate=100.0, kind="ElectricalSeries"):
    series = file.require_group("acquisition").create_group(name)
    series.attrs["neurodata_type"] = kind
    series["data"], series["starting_time"] = data, 0.0
    series["starting_time"].attrs["rate"] = rate


@pytest.mark.parametrize("linked", ["data", "series"])
def test_a_link_to_another_file_is_followed(tmp_path, notices, linked):
    with h5py.File(tmp_path / "raw.nwb", "w") as file:
        add_series(file, "wide", VALUES)
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        add_series(file, "wide", np.zeros((500, 3)))  # a namesake of what is linked to
        if linked == "data":
            add_series(file, "ECoG", h5py.ExternalLink("raw.nwb", "/acquisition/wide/data"))
        else:
            file["acquisition/ECoG"] = h5py.ExternalLink("raw.nwb", "/acquisition/wide")
    np.testing.assert_array_equal(cg.read(tmp_path / "a.nwb").get(["ECoG_1", "ECoG_2", "ECoG_3"]), VALUES)
    (tmp_path / "raw.nwb").unlink()
    assert "ECoG_1" not in cg.read(tmp_path / "a.nwb").channel_names
    assert "raw.nwb, which is missing" in notices()


@pytest.mark.parametrize(
    ("rates", "remedy"), [((100.0, 0.02), {"target_sfreq": 50}), ((0.01, 50.0), {"sfreq": 100})]
)
def test_a_period_in_place_of_a_rate_is_refused_until_a_setting_corrects_it(tmp_path, rates, remedy):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        add_series(file, "ECoG", VALUES, rates[0])
        add_series(file, "hand", np.arange(250) / 50, rates[1], "TimeSeries")
    with pytest.raises(cg.CortigraspError, match="a rate or a unit of time is probably wrong"):
        load_dataset(tmp_path / "a.nwb", neural="ECoG", targets="hand")
    (segment,) = load_dataset(tmp_path / "a.nwb", neural="ECoG", targets="hand", **remedy).segments
    np.testing.assert_allclose(segment.targets[:490, 0], np.arange(490) / 100, atol=1e-9)
