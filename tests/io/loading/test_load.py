"""The choice of files, inputs and targets."""

import json
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset, load_dataset

pytestmark = pytest.mark.usefixtures("notices")

NAMES = ["G2", "G1", "G10", "Cz", "EOG", "Force"]
TYPES = ["ecog", "ecog", "ecog", "eeg", "eog", "misc"]
VALUES = np.arange(600.0).reshape(100, 6)


def recording(names=NAMES, sfreq=10, bads=()):
    order = [NAMES.index(name) for name in names]
    made = cg.Recording.from_arrays(VALUES[:, order], sfreq, names, types=[TYPES[k] for k in order])
    made.raw.info["bads"] = list(bads)
    return made


@pytest.mark.parametrize(
    ("neural", "expected"),
    [
        (None, ["G2", "G1", "G10"]),
        (["Cz", "G1*"], ["Cz", "G1", "G10"]),
        (["eeg", "g2", "G?"], ["Cz", "G2", "G1"]),
        ("*", NAMES[:5]),
    ],
)
def test_inputs_follow_the_request_and_never_hold_a_target(neural, expected):
    dataset = build_dataset([recording()], neural=neural, targets="force")
    assert (dataset.neural, dataset.targets) == (expected, ["Force"])
    np.testing.assert_array_equal(dataset.segments[0].targets, VALUES[:, 5:])


def test_unknown_name_suggests_the_nearest():
    with pytest.raises(cg.CortigraspError, match="'Froce'.*Did you mean 'Force'.*data.targets"):
        build_dataset([recording()], targets=["Froce"])


def test_files_are_matched_by_name_and_a_bad_channel_leaves_all(notices):
    dataset = build_dataset([recording(), recording(NAMES[::-1], bads=["G1"])], targets=["Force", "EOG"])
    assert dataset.neural == ["G2", "G10"]
    assert "marked bad" in notices()
    for segment in dataset.segments:
        np.testing.assert_array_equal(segment.read(dataset.neural), VALUES[:, [0, 2]])
        np.testing.assert_array_equal(segment.targets, VALUES[:, [5, 4]])


def test_joins_split_and_bad_spans_are_marked():
    first, second = recording().raw, recording().raw.crop(1)
    second.set_annotations(mne.Annotations([2, 4], [0.5, 1], ["go", "BAD_move"]))
    dataset = build_dataset([cg.Recording.from_mne(mne.concatenate_raws([first, second], verbose="error"))])
    assert [(s.n_samples, s.events, s.targets.shape[1]) for s in dataset.segments] == [
        (100, [], 0),
        (90, [(2, 0.5, "go")], 0),
    ]
    assert np.flatnonzero(dataset.segments[1].bad).tolist() == list(range(40, 50))


def test_triggers_stand_in_for_missing_events():
    codes = np.repeat([0, 3, 0, 5], 25)
    made = cg.Recording.from_arrays(np.c_[VALUES[:, 0], codes], 10, ["C3", "STI"], types=["eeg", "stim"])
    assert build_dataset([made]).segments[0].events == [(2.5, 2.5, "STI/3"), (7.5, 2.5, "STI/5")]


def test_paths_are_literal_before_they_are_patterns(tmp_path):
    folder = tmp_path / "día [1], a=b"
    folder.mkdir()
    for k, name in enumerate(["run10.csv", "run2.csv", "run[2].csv"]):
        pd.DataFrame({"Fc5." if k else "FC5": [k, k + 0.5]}).to_csv(folder / name, index=False)

    def firsts(path):
        dataset = load_dataset(path, sfreq=1)
        return [segment.read(dataset.neural)[0, 0] for segment in dataset.segments]

    assert firsts(folder / "run[2].csv") == [2]
    assert firsts(folder / "run[0-9]*.csv") == [1, 0]
    with pytest.raises(cg.CortigraspError, match="twice"):
        firsts([folder / "run2.csv", folder / "run?.csv"])
    with pytest.raises(cg.CortigraspError, match="no file.*Did you mean 'run10.csv'"):
        firsts(folder / "run100.csv")


def test_copy_of_a_target_is_no_input(tmp_path):
    (tmp_path / "a.csv").write_text("x,force,force\n1,2,2\n3,1,1\n")
    (tmp_path / "b.csv").write_text("force\n5\n4\n")
    assert load_dataset(tmp_path / "a.csv", sfreq=1, targets="force").neural == ["x"]
    dataset = load_dataset(tmp_path / "a.csv", sfreq=1, target_path=tmp_path / "b.csv")
    assert (dataset.neural, dataset.targets) == (["x"], ["force"])
    np.testing.assert_array_equal(dataset.segments[0].targets[:, 0], [5, 4])


@pytest.fixture
def bids(tmp_path, write):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "task-grip_ieeg.json").write_text('{"PowerLineFrequency": 50}')
    for subject, run in [("01", 1), ("01", 2), ("02", 1)]:
        folder = tmp_path / f"sub-{subject}" / "ieeg"
        folder.mkdir(parents=True, exist_ok=True)
        stem = f"sub-{subject}_task-grip_run-0{run}"
        write.brainvision(folder / f"{stem}_ieeg.vhdr", VALUES[:, :3] + run, ["1", "2", "F"], 10)
        for name, content in {
            f"{stem}_channels.tsv": "name\ttype\tstatus\n1\tECOG\tgood\n2\tECOG\tbad\nF\tMISC\tgood\n",
            f"{stem}_events.tsv": f"onset\tduration\ttrial_type\n{run}\t2\tpinch\n",
            f"sub-{subject}_space-ACPC_electrodes.tsv": "name\tx\ty\tz\n1\t10\t20\t30\n2\tn/a\tn/a\tn/a\n",
            f"sub-{subject}_space-ACPC_coordsystem.json": '{"iEEGCoordinateUnits": "mm"}',
            f"{stem}_physio.tsv": "".join(f"{k / 5}\n" for k in range(40)),
            f"{stem}_physio.json": json.dumps({"SamplingFrequency": 5, "StartTime": -1, "Columns": ["grip"]}),
        }.items():
            (folder / name).write_text(content)
    return tmp_path


def test_bids_root_gives_runs_with_their_sidecars(bids):
    dataset = load_dataset(bids, subject=1, target_path=bids / "sub-01/ieeg/*physio.tsv")
    assert (dataset.neural, dataset.types["1"], dataset.line_freq) == (["1"], "ecog", 50)
    assert [segment.events for segment in dataset.segments] == [[(1, 2, "pinch")], [(2, 2, "pinch")]]
    np.testing.assert_allclose(dataset.positions["1"], [0.01, 0.02, 0.03])
    np.testing.assert_allclose(dataset.segments[1].targets[:60, 0], 1 + np.arange(60) / 10)
    read = set((bids / "sub-01").rglob("*.*")) | {bids / "task-grip_ieeg.json"}
    assert set(dataset.sources) == read
    assert len(load_dataset(bids, subject="01", run=2).segments) == 1


def test_bids_choice_is_never_guessed(bids):
    with pytest.raises(cg.CortigraspError, match="several subjects: 01, 02. Set data.subject"):
        load_dataset(bids)
    with pytest.raises(cg.CortigraspError, match="no task 'rest'"):
        load_dataset(bids, subject=2, task="rest")


@pytest.mark.parametrize("root", ["tiny_bids", "gripforce_ieeg", "emg_TwoWristbands"])
def test_bids_types_and_events_equal_mne_bids(shared, root):
    import mne_bids

    ours = cg.read(shared / "formats/bids" / root)
    theirs = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(ours.sources[0]), verbose="error")
    assert ours.raw.get_channel_types() == theirs.get_channel_types()
    assert ours.raw.info["line_freq"] == theirs.info["line_freq"]
    assert [event.label for event in ours.events] == list(theirs.annotations.description)


@pytest.mark.parametrize(
    ("path", "settings", "expected"),
    [
        (
            "ecog-force/features.csv",
            {"neural": ["ECOG*"], "targets": "MOV_RIGHT_CLEAN"},
            (1, 10, 42, 1, 2810),
        ),
        ("ecog-force/features.csv", {"targets": "MOV_RIGHT_CLEAN", "sfreq": 10}, (1, 10, 63, 1, 2810)),
        ("ecog-force-raw", {"targets": "MOV_RIGHT"}, (1, 1000, 6, 1, 19001)),
        ("ecog-fingers/*a.mat", {"target_path": "ecog-fingers/*c.mat", "sfreq": 20}, (1, 20, 62, 5, 6200)),
        ("eeg-reach/*.mat", {"neural": "OUT.EEG", "targets": ["OUT.x_mm"]}, (120, 100, 26, 1, 236)),
        ("eeg-emg/*.mat", {"targets": "emgData"}, (1, 250, 9, 1, 137420)),
        ("eeg-movement-classes/S001*.edf", {}, (6, 160, 64, 0, 20000)),
        ("glove/X_R2G_bySubject.mat", {"sfreq": 100}, (7, 100, 23, 0, 4000)),
        ("glove/X_R2G_SUBJECTbyOBJECT_raw.mat", {"sfreq": 32}, (35, 32, 23, 0, 1506)),
    ],
)
def test_real_data_have_their_published_shape(shared, monkeypatch, path, settings, expected):
    monkeypatch.chdir(shared / "data")
    dataset = load_dataset(path, **settings)
    counts = len(dataset.segments), dataset.sfreq, len(dataset.neural), len(dataset.targets)
    assert (*counts, dataset.segments[0].n_samples) == expected


def test_input_never_imports_torch():
    code = (
        "import pkgutil, sys, importlib, cortigrasp.io as io, cortigrasp.cli.inspect\n"
        "for m in pkgutil.walk_packages(io.__path__, 'cortigrasp.io.'): importlib.import_module(m.name)\n"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_description_of_a_fif_file_is_kept(tmp_path):
    raw = recording().raw
    raw.info["description"] = "pilot"
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert load_dataset(tmp_path / "a_raw.fif").segments[0].recording.raw.info["description"] == "pilot"


def test_bids_motion_is_aligned_by_the_scans_table_and_its_latencies(bids):
    stem, folder = "sub-02_task-grip_tracksys-glove", bids / "sub-02" / "motion"
    folder.mkdir()
    times = np.arange(30) / 5.1
    (folder / f"{stem}_motion.tsv").write_text("".join(f"{(t + 1.5) * 1000}\t{t}\n" for t in times))
    (folder / f"{stem}_motion.json").write_text('{"SamplingFrequency": 5}')
    (folder / f"{stem}_channels.tsv").write_text("name\ttype\tunits\nx\tPOS\tmm\nlag\tLATENCY\ts\n")
    (folder.parent / "sub-02_scans.tsv").write_text(
        "filename\tacq_time\nieeg/sub-02_task-grip_run-01_ieeg.vhdr\t2020-01-01T10:00:00\n"
        f"motion/{stem}_motion.tsv\t2020-01-01T10:00:01.5\n"
    )
    dataset = load_dataset(bids, subject=2, target_path=folder / "*motion.tsv")
    assert (dataset.targets, dataset.units["x"]) == (["x"], "m")
    np.testing.assert_allclose(dataset.segments[0].targets[15:70, 0], np.arange(15, 70) / 10)


@pytest.mark.parametrize(
    "key", ["sfreq", "time", "time_unit", "axes", "unit", "decimal", "target_path", "channel_names"]
)
@pytest.mark.parametrize("value", [-3, "word"])
def test_setting_of_the_wrong_kind_is_a_plain_error(tmp_path, key, value):
    np.savez(tmp_path / "a.npz", x=VALUES, time=np.arange(100) / 10)
    (tmp_path / "a.csv").write_text("time,a,b\n0,1,2\n0.1,2,1\n")
    with pytest.raises(cg.CortigraspError, match=f"data.{key}"):
        load_dataset(tmp_path / ("a.npz" if key == "axes" else "a.csv"), **{key: value})


def test_trigger_stored_as_a_voltage_counts_from_its_resting_level(tmp_path, write):
    line = np.repeat([7.0, 12, 7, 7], 25)
    path = write.edf(tmp_path / "a.edf", [("C3", "uV", 10, VALUES[:, 0]), ("Trigger", "uV", 10, line)])
    assert load_dataset(path).segments[0].events == [(2.5, 2.5, "Trigger/5")]
