"""Each reader against planted values, and all of them against one another."""

import sys
from datetime import UTC, datetime

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

NAMES, RATE = ["C3", "Cz", "C4", "force"], 100


@pytest.fixture(scope="module")
def microvolts():
    rng = np.random.default_rng(0)
    brain = rng.normal(0, 300, (1000, 3)).round()
    return np.column_stack([brain, (np.roll(brain, 1, 0) @ [1, -2, 0.5] + rng.normal(0, 400, 1000)).round()])


def cells(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


def write_nwb(path, microvolts):
    import pynwb

    file = pynwb.NWBFile("test", "1", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("grid", "", "M1", file.create_device("amplifier"))
    file.add_electrode_column("label", "name")
    for k, name in enumerate(NAMES[:3]):
        file.add_electrode(group=group, location="M1", label=name, x=10.0 * k, y=20.0, z=30.0)
    region = file.create_electrode_table_region([0, 1, 2], "all")
    common = {"rate": float(RATE), "starting_time": 7.0, "conversion": 1e-6}
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="ECoG", data=microvolts[:, :3], electrodes=region, **common)
    )
    file.add_acquisition(pynwb.TimeSeries(name="force", data=microvolts[:, 3], unit="V", **common))
    file.add_trial_column("condition", "class")
    file.add_trial(start_time=8.0, stop_time=9.5, condition="pinch")
    file.add_invalid_time_interval(start_time=10.0, stop_time=10.5)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.fixture(scope="module")
def every_format(tmp_path_factory, write, microvolts):
    folder, volts = tmp_path_factory.mktemp("formats"), microvolts * 1e-6
    signals = [(name, "uV", RATE, column) for name, column in zip(NAMES, microvolts.T, strict=True)]
    raw = mne.io.RawArray(volts.T, mne.create_info(NAMES, RATE, ["eeg"] * 3 + ["misc"]), verbose="error")
    raw.save(folder / "a_raw.fif", fmt="double", verbose="error")
    times = np.arange(len(volts)) / RATE
    frame = pd.DataFrame(volts, columns=NAMES).assign(time=times)
    frame.to_csv(folder / "a.csv", index=False)
    frame.to_excel(folder / "a.xlsx", index=False)
    savemat(folder / "a.mat", {"data": volts.T, "fs": RATE, "labels": cells(NAMES)})
    savemat(folder / "fieldtrip.mat", {"d": {"trial": volts.T, "time": times, "label": cells(NAMES)}})
    chanlocs = np.array([(name,) for name in NAMES], [("labels", object)])
    eeglab = {
        "data": microvolts.T,
        "srate": RATE,
        "nbchan": 4,
        "pnts": 1000,
        "trials": 1,
        "chanlocs": chanlocs,
    }
    savemat(folder / "a.set", {"EEG": eeglab})
    np.savez(folder / "a.npz", data=volts, sfreq=RATE, ch_names=NAMES)
    np.save(folder / "a.npy", np.rec.fromarrays([*volts.T, times], names=[*NAMES, "time"]))
    write.bci2000(folder / "a.dat", microvolts, rate="100", names=NAMES)
    write.brainvision(folder / "a.vhdr", microvolts, NAMES, RATE)
    write.edf(folder / "a.edf", signals)
    write.edf(folder / "a.bdf", signals, kind="Bdf")
    write.gdf(folder / "a.gdf", microvolts, NAMES, RATE)
    write.xdf(folder / "a.xdf", [("amp", "EEG", RATE, NAMES, "microvolts", times + 50, microvolts, 0.0)])
    write_nwb(folder / "a.nwb", microvolts)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "a_raw.fif",
        "a.csv",
        "a.xlsx",
        "a.mat",
        "fieldtrip.mat",
        "a.set",
        "a.npz",
        "a.npy",
        "a.dat",
        "a.vhdr",
        "a.eeg",
        "a.edf",
        "a.bdf",
        "a.gdf",
        "a.xdf",
        "a.nwb",
    ],
)
def test_one_recording_gives_the_same_score_in_every_format(every_format, microvolts, name):
    dataset = load_dataset(every_format / name, neural=NAMES[:3], targets="force")
    (segment,) = dataset.segments
    assert (dataset.sfreq, dataset.neural, dataset.targets) == (RATE, NAMES[:3], ["force"])
    np.testing.assert_allclose(segment.read(NAMES, 130, 777), microvolts[130:777] * 1e-6, atol=1e-10)

    def score(inputs, targets):
        return np.asarray(
            cg.cross_validate(cg.WienerFilter(n_lags=3, alpha=1.0), inputs, targets, n_folds=4).r
        )

    expected = score(microvolts[:, :3], microvolts[:, 3:])
    assert expected.min() > 0.7
    np.testing.assert_allclose(
        score(segment.read(dataset.neural) * 1e6, segment.targets * 1e6), expected, atol=1e-6
    )


@pytest.mark.parametrize("name", ["a.dat", "a.vhdr", "a.edf", "a.bdf", "a.gdf", "a.nwb", "a_raw.fif"])
def test_binary_formats_stay_on_disk_and_work_as_mne_data(every_format, microvolts, name, tmp_path):
    raw = cg.read(every_format / name).raw
    assert not raw.preload
    part = raw.copy().pick(["C4", "C3"]).crop(1, 2)
    part.save(tmp_path / "copy_raw.fif", fmt="double", verbose="error")
    again = mne.io.read_raw_fif(tmp_path / "copy_raw.fif", verbose="error")
    np.testing.assert_allclose(again.get_data().T, microvolts[100:201, [2, 0]] * 1e-6, atol=1e-10)


@pytest.mark.parametrize("name", ["a.dat", "a.edf", "a.gdf", "a.xdf", "a.mat", "a.nwb", "a_raw.fif", "a.csv"])
def test_format_is_told_by_content(every_format, microvolts, name, tmp_path):
    (tmp_path / "renamed.dat").write_bytes((every_format / name).read_bytes())
    np.testing.assert_allclose(
        cg.read(tmp_path / "renamed.dat").get(["Cz"])[:, 0] * 1e6, microvolts[:, 1], atol=1e-4
    )


@pytest.mark.parametrize("name", ["a.csv", "a.mat", "a.npz", "fieldtrip.mat"])
def test_unknown_unit_is_not_taken_for_volts(every_format, microvolts, name):
    assert cg.read(every_format / name).units["C3"] == ""
    stated = cg.read(every_format / name, unit="mV")
    assert stated.units["C3"] == "V"
    np.testing.assert_allclose(stated.get(["C3"])[:, 0], microvolts[:, 0] * 1e-9)


@pytest.mark.parametrize(("name", "module"), [("a.xdf", "pyxdf"), ("a.xlsx", "openpyxl")])
def test_missing_extra_names_its_install_command(every_format, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cg.CortigraspError, match=r"pip install '\.\[formats\]'"):
        cg.read(every_format / name)


@given(st.lists(st.integers(0, 48), min_size=1, max_size=6), st.sampled_from(["int16", "int32", "float32"]))
def test_bci2000_states_unpack_at_any_bit(tmp_path_factory, write, lengths, dtype):
    rng = np.random.default_rng(lengths)
    states = {f"S{k}": (bits, rng.integers(0, 2**bits, 30)) for k, bits in enumerate(lengths)}
    counts = rng.integers(-30000, 30000, (30, 2))
    path = tmp_path_factory.mktemp("bci") / "a.dat"
    write.bci2000(path, counts, states, gains=["0.5", "2e-3mV"], offsets=["10", "-4.5"], dtype=dtype)
    recording = cg.read(path)
    np.testing.assert_array_equal(recording.get(list(states)).T, [values for _, values in states.values()])
    np.testing.assert_allclose(recording.get(["ch1", "ch2"]), (counts - [10, -4.5]) * [0.5e-6, 2e-6])


def test_bci2000_states_are_targets_and_events(tmp_path, write):
    code, glove = np.repeat([0, 2, 2, 0, 1], 10), np.arange(50) * 7
    states = {"Feedback": (1, code == 0), "StimulusCode": (5, code), "Glove1": (12, glove)}
    path = write.bci2000(
        tmp_path / "a.dat", np.ones((50, 2)), states, rate="0.01kHz", names=["a%20b", "50%%"]
    )
    dataset = load_dataset(path, targets="Glove*")
    assert (dataset.neural, dataset.units["Glove1"]) == (["a b", "50%"], "")
    np.testing.assert_array_equal(dataset.segments[0].targets[:, 0], glove)
    assert dataset.segments[0].events == [(1, 2, "StimulusCode/2"), (4, 1, "StimulusCode/1")]
    assert load_dataset(path, event_channels="Feedback").segments[0].events == [
        (0, 1, "Feedback/1"),
        (3, 1, "Feedback/1"),
    ]


def test_edf_keeps_units_and_resamples_slow_signals_without_ringing(tmp_path, write):
    step = np.repeat([0.0, 100.0], 20)
    signals = [("C3", "nV", 100, np.arange(400.0)), ("load", "N", 10, step), ("Cz", "", 100, np.ones(400))]
    recording = cg.read(write.edf(tmp_path / "a.edf", signals, [(1.5, 0.25, "pinça")]))
    assert recording.units == {"C3": "V", "load": "N", "Cz": ""}
    assert recording.raw.get_channel_types() == ["eeg", "misc", "eeg"]
    assert recording.events == [(1.5, 0.25, "pinça")]
    np.testing.assert_allclose(recording.get(["C3"])[:, 0], np.arange(400) * 1e-9)
    load = recording.get(["load"])[:391, 0]
    np.testing.assert_allclose(load[::10], step, atol=1e-9)
    assert (np.diff(load) > -1e-9).all()


def test_discontinuous_edf_is_split_at_its_gap(tmp_path, write):
    path = write.edf(tmp_path / "a.edf", [("C3", "uV", 100, np.arange(400.0))], [(3.5, 0, "go")])
    stored = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+3.5\x15", b"+8.5\x15")
    path.write_bytes(stored.replace(b"+2\x14\x14", b"+7\x14\x14").replace(b"+3\x14\x14", b"+8\x14\x14"))
    first, second = load_dataset(path).segments
    assert (first.n_samples, second.n_samples, first.events) == (200, 200, [])
    assert second.events == [(pytest.approx(1.5), 0, "go")]


def test_gdf_events_equal_mne(tmp_path, write, microvolts):
    path = write.gdf(tmp_path / "a.gdf", microvolts, NAMES, RATE, [(101, 769, 50), (501, 770, 25)])
    assert cg.read(path).events == [(1, 0.5, "769"), (5, 0.25, "770")]
    assert list(mne.io.read_raw_gdf(path, verbose="error").annotations.onset) == [1, 5]


def test_xdf_behaviour_is_put_on_the_neural_clock(tmp_path, write):
    fast, slow = np.arange(2000) / 200, np.arange(300) / 30 + 2
    streams = [
        ("glove", "Mocap", 30, ["thumb"], "deg", slow + 900, np.sin(slow), -800.0),
        ("amp", "EEG", 200, ["C3"], "uV", fast + 100, fast, 0.0),
    ]
    dataset = load_dataset(write.xdf(tmp_path / "a.xdf", streams), targets="glove")
    thumb = dataset.segments[0].targets[:, 0]
    assert (dataset.neural, dataset.targets, dataset.sfreq) == (["C3"], ["thumb"], 200)
    assert np.isnan(thumb[:400]).all()
    np.testing.assert_allclose(thumb[400:], np.sin(fast[400:]), atol=1e-3)


def test_nwb_gives_trials_bad_spans_and_positions(every_format):
    dataset = load_dataset(every_format / "a.nwb")
    assert dataset.segments[0].events == [(1.0, 1.5, "pinch")]
    assert np.flatnonzero(dataset.segments[0].bad).tolist() == list(range(300, 350))
    np.testing.assert_allclose(dataset.positions["C4"], [0.02, 0.02, 0.03])


def test_other_hdf5_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = [1, 2]
    with pytest.raises(cg.CortigraspError, match="neither NWB nor MATLAB"):
        cg.read(tmp_path / "a.h5")


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", cells([Trap()]))
    with pytest.raises(cg.CortigraspError, match="never loaded"):
        cg.read(tmp_path / "a.npy", sfreq=1)
    np.savez(tmp_path / "a.npz", x=np.eye(9, 2), notes=cells([Trap()]))
    assert cg.read(tmp_path / "a.npz", sfreq=1).n_samples == 9
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("layout", ["struct", "cells", "cells of structs", "block"])
def test_matlab_trials(tmp_path, layout):
    rng = np.random.default_rng(1)
    lengths = [30] * 3 if layout == "block" else [30, 4, 41]
    eeg, x = [rng.normal(size=(5, n)) for n in lengths], [rng.normal(size=n) for n in lengths]
    rows = list(zip(eeg, x, ["a", "b", "a"], strict=True))
    stored = {
        "struct": lambda: np.array(rows, [(name, object) for name in ("eeg", "x", "grasp")]),
        "cells": lambda: {"eeg": cells(eeg), "x": cells(x), "grasp": cells("aba")},
        "cells of structs": lambda: cells([{"eeg": e, "x": y, "grasp": g} for e, y, g in rows]),
        "block": lambda: {"eeg": np.stack(eeg, axis=2), "x": np.stack(x, axis=1), "grasp": cells("aba")},
    }[layout]()
    savemat(tmp_path / "a.mat", {"S": stored})
    dataset = load_dataset(
        tmp_path / "a.mat", neural="S.eeg", targets="S.x", sfreq=10, trial_labels="S.grasp"
    )
    assert dataset.cut
    assert [segment.label for segment in dataset.segments] == ["a", "b", "a"]
    for segment, trial, target in zip(dataset.segments, eeg, x, strict=True):
        np.testing.assert_array_equal(segment.read(dataset.neural), trial.T)
        np.testing.assert_array_equal(segment.targets, target[:, None])


def test_matlab_rates_names_and_onsets(tmp_path):
    slow = np.arange(100) / 10
    stored = {"ecog": np.eye(1000, 2), "fs": 100, "glove": slow, "glove_fs": 10, "onsets": [101, 501]}
    savemat(tmp_path / "a.mat", {**stored, "channels": cells(["G1", "G2"]), "cue": np.arange(1000) >= 900})
    dataset = load_dataset(tmp_path / "a.mat", targets="glove", event_channels=["onsets", "cue"])
    (segment,) = dataset.segments
    assert (dataset.neural, dataset.sfreq) == (["G1", "G2"], 100)
    assert segment.events == [(1, 0, "onsets"), (5, 0, "onsets"), (9, 1, "cue/1")]
    np.testing.assert_allclose(segment.targets[:991, 0], np.arange(991) / 100, atol=1e-12)


def test_matlab_mistakes_name_the_remedy(tmp_path):
    savemat(
        tmp_path / "a.mat", {"left": np.eye(90, 3), "right": np.eye(90, 4), "y": np.ones(80), "note": "hi"}
    )
    for settings, message in [
        ({"sfreq": 10}, "several arrays.*data.neural=right"),
        ({"neural": "left"}, "no sampling rate.*data.sfreq"),
        ({"neural": "lefft"}, "Did you mean 'left'"),
        ({"neural": "note"}, "is no signal"),
        ({"neural": "left", "targets": "y", "sfreq": 10}, "80 samples.*90.*data.target_sfreq"),
        ({"neural": "left", "channel_names": ["a", "b"]}, "2 names.*3 channels"),
    ]:
        with pytest.raises(cg.CortigraspError, match=message):
            load_dataset(tmp_path / "a.mat", **settings)


def test_epochs_file_gives_labelled_trials(tmp_path):
    data = np.random.default_rng(0).normal(size=(3, 2, 20))
    events, info = np.array([[0, 0, 1], [50, 0, 2], [99, 0, 1]]), mne.create_info(["C3", "C4"], 10, "eeg")
    epochs = mne.EpochsArray(data, info, events, event_id={"pinch": 1, "power": 2}, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", fmt="double", verbose="error")
    segments = load_dataset(tmp_path / "a-epo.fif").segments
    assert [segment.label for segment in segments] == ["pinch", "power", "pinch"]
    np.testing.assert_array_equal([segment.read(["C3", "C4"]).T for segment in segments], data)


def test_compressed_matlab_file_is_sized_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", (10**7, 10**6), "f8", compression="gzip")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(cg.CortigraspError, match="160,000.0 GB of memory"):
        cg.read(tmp_path / "a.mat")


def test_cut_trials_keep_their_time_zero(tmp_path, write):
    trials, times = np.random.default_rng(0).normal(0, 9, (3, 4, 50)).round(), np.arange(-20, 30) / RATE
    sizes = {"srate": RATE, "nbchan": 4, "pnts": 50, "trials": 3}
    savemat(tmp_path / "a.set", {"EEG": {"data": trials.transpose(1, 2, 0), "xmin": -0.2, **sizes}})
    for name, axes in {"locked": [times] * 3, "running": [times + 5 * k for k in range(3)]}.items():
        savemat(
            tmp_path / f"{name}.mat",
            {"d": {"trial": cells(trials), "time": cells(axes), "label": cells(NAMES)}},
        )
    header = tmp_path / "a.vhdr"
    write.brainvision(header, np.hstack(trials).T, NAMES, RATE)
    segmented = "SegmentationType=MARKERBASED\nSegmentDataPoints=50\nDataFormat="
    header.write_text(header.read_text("utf-8").replace("DataFormat=", segmented), "utf-8")
    with header.with_suffix(".vmrk").open("a") as markers:
        markers.writelines(f"\nMk{k + 2}=Time 0,,{50 * k + 21},1,0" for k in range(3))
    onsets = [cg.read(tmp_path / name).onset for name in ("a.set", "locked.mat", "a.vhdr", "running.mat")]
    assert onsets == pytest.approx([0.2, 0.2, 0.2, 0])
