"""Files go together by what their names say, and channels by what theirs mean."""

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset
from cortigrasp.io.loading.pairing import companions
from cortigrasp.io.matching import pair_names

pytestmark = pytest.mark.usefixtures("notices")


def touched(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("x\n1\n")
    return [folder / name for name in names]


@pytest.mark.parametrize(
    ("recording", "behaviour"),
    [
        ("sub-01_run-{0}_eeg.edf", "b/run{0}.csv"),
        ("S1R{0:02}.edf", "b/sub-1_run-{0}_glove.csv"),
        ("day{0}/eeg.edf", "b/glove_2024_{0:03}.csv"),
        ("{1}_eeg.edf", "b/glove-{1}.csv"),
    ],
)
def test_files_pair_by_name_in_any_order(tmp_path, recording, behaviour):
    keys = list(zip([1, 2, 10, 11, 3], ["pinch", "power", "key", "hook", "tripod"], strict=True))
    keys = [keys[k] for k in np.random.default_rng(0).permutation(5)]
    recordings = touched(tmp_path, [recording.format(*key) for key in keys])
    expected = touched(tmp_path, [behaviour.format(*key) for key in keys])
    assert companions(str(tmp_path / "b/*.csv"), "data.target_path", recordings) == expected


def test_files_whose_names_disagree_are_refused(tmp_path):
    recordings = touched(tmp_path, ["run1.edf", "run2.edf", "run3.edf"])
    others = touched(tmp_path, ["run1.csv", "run3.csv", "run4.csv"])
    with pytest.raises(cg.CortigraspError, match=r"do not go with run2\.edf"):
        companions(str(tmp_path / "*.csv"), "data.target_path", recordings)
    with pytest.raises(cg.CortigraspError, match="recordings' order"):
        companions(others[1::-1], "data.target_path", recordings[::2])
    assert companions(others, "data.target_path", recordings) == others  # a list is the user's word


@pytest.mark.parametrize(
    ("wanted", "offered", "pairs"),
    [
        (["T3", "T6", "Cz"], ["EEG Cz-REF", "P8", "t7."], {"T3": "t7.", "T6": "P8", "Cz": "EEG Cz-REF"}),
        (["T3", "T7"], ["T7", "T8"], {"T7": "T7"}),  # the contacts of a temporal strip
        (["c3"], ["C3", "C3 (uV)"], {}),
    ],
)
def test_channels_pair_by_what_their_names_mean(wanted, offered, pairs):
    assert pair_names(wanted, offered) == pairs


def test_pooled_recordings_match_old_names_and_refuse_another_scale():
    values = np.random.default_rng(0).normal(0, 1e-5, (2, 1000, 3))

    def recording(own, names):
        return cg.Recording.from_arrays(own, 100, names, types=["eeg"] * 3, units=["V"] * 3)

    first = recording(values[0], ["T7", "Cz", "T8"])
    second = build_dataset([first, recording(values[1], ["T4", "T3", "CZ"])]).segments[1]
    np.testing.assert_array_equal(second.read(["T7", "Cz", "T8"]), values[1][:, [1, 2, 0]])
    with pytest.raises(cg.CortigraspError, match="unit is probably another"):
        build_dataset([first, recording(1e6 * values[1], ["T7", "Cz", "T8"])])
