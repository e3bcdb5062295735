"""Classes made of codes, of files and of spellings."""

from collections import Counter

import mne
import numpy as np
import pytest
from made_up import Person, accuracy, run

import cortigrasp as cg
from cortigrasp.features.trials import from_cuts, from_events
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")


def save(path, labels, seconds=60):
    values = np.random.default_rng(len(str(path))).normal(0, 1e-5, (3, 100 * seconds))
    raw = mne.io.RawArray(values, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(1.0 + 5 * np.arange(len(labels)), 2, labels))
    raw.save(path, verbose="error")
    return path


def classes_by_file(dataset, labels=None):
    trials = from_cuts(dataset, labels) if dataset.cut else from_events(dataset, labels, None)
    return Counter((dataset.segments[trial.segment].origin.file[:3], trial.label) for trial in trials)


@pytest.fixture
def runs(tmp_path):
    return [save(tmp_path / f"R0{number}_raw.fif", ["T0", "T1", "T2", "T1"]) for number in (4, 6)]


def test_codes_are_merged_and_the_others_start_no_trial(tmp_path):
    files = [save(tmp_path / "one_raw.fif", ["T0", "T1", "T2"]), save(tmp_path / "two_raw.fif", ["769", "1"])]
    dataset = load_dataset(files, classes={"left": ["T1", 769], "right": ["T2", 770]})
    assert classes_by_file(dataset) == {("one", "left"): 1, ("one", "right"): 1, ("two", "left"): 1}


FISTS, FEET = {"left": "T1", "right": "T2"}, {"hands": "T1", "feet": "T2"}


@pytest.mark.parametrize(
    "classes", [[FISTS, FEET], {"R06": FEET, "r04": FISTS}, {"R0[48]": FISTS, "R06*fif": FEET}]
)
def test_a_code_may_be_another_class_in_another_file(runs, classes):
    found = classes_by_file(load_dataset(runs, classes=classes))
    assert found == {("R04", "left"): 2, ("R04", "right"): 1, ("R06", "hands"): 2, ("R06", "feet"): 1}


def test_classes_may_swap_their_names(runs):
    found = classes_by_file(load_dataset(runs[:1], classes={"T2": "T1", "T0": "T2"}))
    assert found == {("R04", "T2"): 2, ("R04", "T0"): 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"classes": {"left": "T1", "right": ["T1", "T2"]}}, "in both left and right"),
        ({"classes": {"left": "T7", "right": "T2"}}, "'T7', which the data lack"),
        ({"classes": [FISTS]}, "1 entries for 2"),
        ({"classes": {"R04": FISTS}}, "must fit R06"),
        ({"classes": {"R0": FISTS, "R06": FEET}}, "must fit R06_raw.fif, and these do: R0, R06"),
        ({"classes": FISTS, "file_labels": ["a", "b"]}, "only one"),
    ],
)
def test_classes_that_leave_doubt_are_refused(runs, settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        load_dataset(runs, **settings)


def test_a_short_file_is_one_trial_and_a_long_one_is_cut(tmp_path, runs):
    short = [save(tmp_path / f"{name}_raw.fif", [], 3) for name in ("L_1", "R_1", "L_2")]
    dataset = load_dataset(short, file_labels={"L_": "left", "R_": "right"})
    assert classes_by_file(dataset) == {("L_1", "left"): 1, ("R_1", "right"): 1, ("L_2", "left"): 1}
    assert classes_by_file(load_dataset(runs, file_labels=["a", "b"])) == {("R04", "a"): 15, ("R06", "b"): 15}


def test_spellings_are_one_class_and_single_letters_are_not(tmp_path):
    files = [
        save(tmp_path / "one_raw.fif", ["left", "Left", "a"]),
        save(tmp_path / "two_raw.fif", ["LEFT", "A"]),
    ]
    found = classes_by_file(load_dataset(files))
    assert found == {("one", "left"): 2, ("one", "a"): 1, ("two", "left"): 1, ("two", "A"): 1}


def test_a_bare_code_finds_its_one_label(tmp_path):
    path = save(
        tmp_path / "one_raw.fif", ["Stim Markers/1", "Stimulus/S  2", "Stim Markers/11", "Response/R  2"]
    )
    assert classes_by_file(load_dataset(path), ["1"]) == {("one", "Stim Markers/1"): 1}
    with pytest.raises(cg.CortigraspError, match="could be Response/R  2, Stimulus/S  2"):
        classes_by_file(load_dataset(path), ["2"])


def test_an_aborted_run_is_left_out_by_name(tmp_path, notices):
    for number in (1, 2, 3):
        marks = np.zeros(500)
        marks[[100, 300]] = (1, 2) if number != 2 else 0
        columns = np.c_[np.random.default_rng(number).normal(size=(500, 2)), marks]
        np.savetxt(tmp_path / f"r{number}.csv", columns, delimiter=",", header="C3,C4,cue", comments="")
    dataset = load_dataset(tmp_path / "r*.csv", sfreq=100, event_channels="cue")
    assert [segment.origin.file for segment in dataset.segments] == ["r1.csv", "r3.csv"]
    assert "none of the events that were named: r2.csv" in notices()


def test_a_whole_run_merges_its_test_files_codes_too():
    training = Person(mu=0.4, names=("C3", "Cz", "C4")).raw
    test = Person(("left",) * 9 + ("right",) * 9, mu=0.4, names=("C3", "Cz", "C4"), seed=1).raw
    test.annotations.rename({"left": "769", "right": "770"})
    result = run("motor_imagery", training, test, data__classes={"L": ["left", 769], "R": ["Right", 770]})
    assert result.metrics["classification"]["classes"] == ["L", "R"]
    assert accuracy(result) > 0.9


def test_spellings_of_file_labels_are_one_class(runs):
    assert set(load_dataset(runs, file_labels=["left", "Left"]).labels) == {"left"}


def test_a_run_names_the_recording_that_gave_no_trial():
    raws = [Person(mu=0.4, names=("C3", "Cz", "C4"), seed=seed).raw for seed in range(2)]
    classes = [{"a": "left", "b": "right"}, {"a": 769, "b": 770}]
    result = run("motor_imagery", [raws[0], raws[1].set_annotations(None)], data__classes=classes)
    assert "Left out, as they have no trial: recording 2." in result.metrics["notices"]
