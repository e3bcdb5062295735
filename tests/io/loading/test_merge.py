"""Several recordings in one data set: where each comes from, and how their channels are matched."""

from pathlib import Path

import numpy as np
import pytest
from scipy import constants

import cortigrasp as cg
from cortigrasp.data.dataset import Origin
from cortigrasp.io.channels import unit_factor
from cortigrasp.io.loading.load import build_dataset, entity_in, load_dataset, unique_names, without_repeats
from cortigrasp.io.loading.merge import match_datasets
from cortigrasp.io.tables.write import write_csv

pytestmark = pytest.mark.usefixtures("notices")

NAMES = ["C3", "C4", "Cz", "Pz", "x"]
COLUMNS = dict(zip(NAMES, np.random.default_rng(0).normal(size=(5, 2000)), strict=True))


def recording(columns=COLUMNS, sfreq=100, neural_unit="V", target_unit="m"):
    is_target = [name.lower() == "x" for name in columns]
    return cg.Recording.from_arrays(
        np.column_stack(list(columns.values())),
        sfreq,
        list(columns),
        types=["misc" if target else "eeg" for target in is_target],
        units=[target_unit if target else neural_unit for target in is_target],
    )


def without(*names):
    return {name: values for name, values in COLUMNS.items() if name not in names}


def origins(dataset):
    return [segment.origin for segment in dataset.segments]


def test_files_of_one_name_are_told_apart_and_labelled_by_their_paths(tmp_path):
    files = [tmp_path / name for name in ("sub-a/ses-1/r.csv", "sub-b/ses-1/r.csv", "sub-b/ses-2_r.csv")]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_csv(file, {"C3": [1.5, 2.5]})
    assert origins(load_dataset(files, sfreq=1)) == [
        Origin("r.csv (1)", "1", "a"),
        Origin("r.csv (2)", "1", "b"),
        Origin("ses-2_r.csv", "2", "b"),
    ]
    given = origins(load_dataset(files, sfreq=1, sessions=[7, "late", None], subjects="P"))
    assert [origin[1:] for origin in given] == [("7", "P"), ("late", "P"), ("2", "P")]
    assert origins(build_dataset([cg.read(files[0], sfreq=1)])) == [Origin("r.csv", "1", "a")]
    with pytest.raises(cg.CortigraspError, match=r"data.sessions has 2 label\(s\) for 3"):
        load_dataset(files, sfreq=1, sessions=[1, 2])


def test_recordings_in_memory_take_labels():
    dataset = build_dataset([recording(), recording()], sessions=["mon", "tue"])
    assert origins(dataset) == [Origin("recording 1", "mon"), Origin("recording 2", "tue")]


def test_names_are_unique_for_any_paths():
    rng = np.random.default_rng(0)
    for _ in range(200):
        paths = [Path("/", *rng.choice(["a", "b"], rng.integers(1, 5))) for _ in range(6)]
        assert len(set(unique_names([*paths, None]))) == 7


def test_an_entity_is_not_found_inside_a_word():
    assert entity_in(Path("/analyses-2/classes-3.edf"), "ses") is None


@pytest.mark.parametrize("neural", [None, ["C3", "C4", "Cz", "Pz"]])
def test_missing_channel_is_told_and_left_out(notices, neural):
    dataset = build_dataset([recording(), recording(without("C4"))], neural=neural, targets="x")
    assert dataset.neural == ["C3", "Cz", "Pz"]
    assert "C4 (missing in recording 2)" in notices()
    np.testing.assert_array_equal(dataset.segments[1].read(dataset.neural)[:, 1], COLUMNS["Cz"])
    with pytest.raises(cg.CortigraspError, match="No channel matches 'Oz'"):
        build_dataset([recording(), recording(without("C4"))], neural=["C3", "Oz"])


def test_dead_channel_is_left_out_but_one_that_wakes_late_is_kept(notices):
    late = np.r_[np.zeros(1999), 1.0]
    later = recording(COLUMNS | {"C3": np.zeros(2000), "C4": late})
    assert build_dataset([recording(), later], targets="x").neural == ["C4", "Cz", "Pz"]
    assert "C3 in recording 2" in notices()


def test_too_few_shared_inputs_are_refused_and_the_remedy_works():
    other = recording({"C3": COLUMNS["C3"], "F3": COLUMNS["C4"], "F4": COLUMNS["Cz"]})
    with pytest.raises(cg.CortigraspError, match="share only 1 of their 6.*data.neural: C3"):
        build_dataset([recording(), other])
    assert build_dataset([recording(), other], neural=["C3"]).neural == ["C3"]


def test_unnamed_columns_are_not_matched_across_widths_and_the_remedy_works(tmp_path):
    values = np.column_stack(list(COLUMNS.values()))[:, :4]
    np.savez(tmp_path / "a.npz", eeg=values, fs=100)
    np.savez(tmp_path / "b.npz", eeg=values[:, 1:], fs=100)
    with pytest.raises(cg.CortigraspError, match="4 channels in a.npz and 3 in b.npz"):
        load_dataset(tmp_path / "*.npz")
    np.savez(tmp_path / "a.npz", eeg=values, fs=100, channel_names=NAMES[:4])
    np.savez(tmp_path / "b.npz", eeg=values[:, 1:], fs=100, channel_names=NAMES[1:4])
    assert load_dataset(tmp_path / "*.npz").neural == NAMES[1:4]


def test_names_and_units_become_the_first_recordings(notices):
    scaled = {name.upper(): values * (1e3 if name == "x" else 1e6) for name, values in COLUMNS.items()}
    second = recording(dict(reversed(scaled.items())), neural_unit="uV", target_unit="mm")
    dataset = build_dataset([recording(), second], targets="x")
    first, converted = dataset.segments
    np.testing.assert_allclose(converted.read(NAMES), first.read(NAMES))
    np.testing.assert_allclose(converted.targets, first.targets)
    assert "converted from mm to m" in notices()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"sfreq": 200}, "rates differ.*100 Hz.*200 Hz"),
        ({"target_unit": "N"}, "cannot be converted"),
        ({"neural_unit": ""}, "data.unit=uV"),
    ],
)
def test_what_cannot_be_matched_is_refused_with_the_cause(other, message):
    with pytest.raises(cg.CortigraspError, match=message):
        build_dataset([recording(), recording(**other)], targets="x")


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("deg/s", "rad/s", constants.degree),
        ("lbf", "mN", constants.lbf * 1e3),
        ("cm/s²", "m/s^2", 0.01),
        ("µV^2/Hz", "V^2/Hz", 1e-12),
        ("Newtons", "N", 1),
        ("Nm", "nm", None),
        ("m/s", "m", None),
        ("a.u.", "N", None),
    ],
)
def test_unit_factors(source, target, factor):
    assert unit_factor(source, target) == pytest.approx(factor)


def test_test_arrays_take_the_names_of_the_training_arrays(tmp_path):
    train, test = np.random.default_rng(1).normal(size=(2, 300, 4))
    file = tmp_path / "a.npz"
    np.savez(file, x_train=train[:, :3], y_train=train[:, 3], x_test=test[:, :3], y_test=test[:, 3], fs=10)
    parts = [load_dataset(file, neural=f"x_{part}", targets=f"y_{part}") for part in ("train", "test")]
    first, second = match_datasets(parts, ["the training data", "the test data"])
    assert (second.neural, second.targets) == (first.neural, ["y_train"])
    np.testing.assert_array_equal(second.segments[0].read(second.neural), test[:, :3])
    np.testing.assert_array_equal(second.segments[0].targets[:, 0], test[:, 3])


def test_what_holds_for_every_file_is_told_once(tmp_path, notices):
    for k in range(6):
        np.save(tmp_path / f"run{k}.npy", np.random.default_rng(k).normal(size=(10 + k, 200, 3)))
    load_dataset(tmp_path / "run*.npy", sfreq=100)
    told = notices().splitlines()
    assert len(told) == 2
    assert all(
        "run0.npy" in line and "run1.npy, run2.npy, run3.npy, run4.npy and 1 more" in line for line in told
    )


def test_notices_that_say_different_things_all_stay():
    messages = ["C3 in a.edf is flat.", "C4 in b.edf is flat.", "2 events of a.edf.", "3 events of b.edf."]
    assert without_repeats(messages, ["a.edf", "b.edf"]) == messages
