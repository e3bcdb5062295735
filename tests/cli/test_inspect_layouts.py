"""The command that `inspect` suggests is the right task for the field's layouts, and its data load."""

import json
import shlex

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from writers import xdf

from cortigrasp.features.trials import from_cuts, from_events
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.runs.compose import compose_config

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

NAMES = ["C3", "Cz", "C4", "F3", "F4", "Pz"]
N_SAMPLES, RATE = 12_800, 100
CUES = 300 + 500 * np.arange(24)
CLASSES = np.random.default_rng(0).permutation(np.arange(24) % 2) + 1


def noise(*shape):
    return np.random.default_rng(shape).normal(0, 10, shape).round(2)


def movement(width, n_samples=N_SAMPLES):
    return np.sin(np.arange(n_samples)[:, None] / (90 + 7 * np.arange(width))).round(5)


def held(codes=CLASSES, length=300):
    column = np.zeros(N_SAMPLES)
    for cue, code in zip(CUES, codes, strict=True):
        column[cue : cue + length] = code
    return column


def cells(items):
    array = np.empty((1, len(items)), object)
    array[0, :] = items
    return array


def part(names, rate, values):
    return {"sig": values, "names": cells(names), "samplingrate": rate}


def table(**columns):
    return pd.DataFrame(noise(N_SAMPLES, 6), columns=NAMES).assign(
        time=np.arange(N_SAMPLES) / RATE, **columns
    )


def openvibe():
    frame = table().drop(columns="time").assign(**{"Event Id": "", "Event Date": "", "Event Duration": ""})
    frame.insert(0, "Time:100Hz", np.arange(N_SAMPLES) / RATE)
    frame.insert(1, "Epoch", np.arange(N_SAMPLES) // 32)
    for cue, code in zip(CUES, CLASSES, strict=True):
        frame.iloc[cue, -3:] = [f"786:{768 + code}", f"{cue / RATE}:{cue / RATE}", "0:0"]
    return frame.to_csv(index=False)


def openbci(markers):
    columns = {"Sample Index": np.arange(N_SAMPLES) % 256}
    columns |= {f"EXG Channel {k}": values for k, values in enumerate(noise(4, N_SAMPLES))}
    columns |= {"Accel Channel 0": noise(N_SAMPLES) / 1e3, "Timestamp": 1.7e9 + np.arange(N_SAMPLES) / RATE}
    head = "%OpenBCI Raw EXG Data\n%Number of channels = 4\n%Sample Rate = 100 Hz\n"
    return head + pd.DataFrame(columns | {"Marker Channel": markers}).to_csv(index=False)


def openvibe_matlab():
    stims = [
        [cue / RATE - lead, code, 0]
        for cue, own in zip(CUES, CLASSES, strict=True)
        for lead, code in ((1, 768), (0, 768 + own))
    ]
    return {
        "samples": noise(N_SAMPLES, 6),
        "samplingFreq": RATE,
        "channelNames": cells(NAMES),
        "stims": stims,
    }


def muse():
    frame = pd.DataFrame(noise(N_SAMPLES, 5), columns=["TP9", "AF7", "AF8", "TP10", "Right AUX"])
    frame.insert(0, "timestamps", 1.7e9 + np.arange(N_SAMPLES) / 256)
    return frame.assign(Marker0=held(length=1))


def xdf_streams():
    eeg = "amplifier", "EEG", RATE, NAMES, "microvolts", np.arange(N_SAMPLES) / RATE, noise(N_SAMPLES, 6), 0
    return [eeg, ("task", "Events", 0, ["code"], "", CUES / RATE, CLASSES, 0)]


def raw():
    info = mne.create_info([*NAMES, "STI 014"], RATE, ["eeg"] * 6 + ["stim"])
    return mne.io.RawArray(np.c_[1e-6 * noise(N_SAMPLES, 6), held(length=1)].T, info, verbose="error")


def bnci_run():
    return {
        "X": noise(N_SAMPLES, 6),
        "trial": CUES,
        "y": CLASSES,
        "fs": RATE,
        "classes": cells(["hand", "feet"]),
    }


def berlin(labels):
    nfo = {"fs": RATE, "clab": cells(NAMES), "classes": cells(["left", "foot"]), "xpos": noise(6)}
    return {"cnt": noise(N_SAMPLES, 6).astype("i2"), "mrk": {"pos": CUES, "y": labels}, "nfo": nfo}


def way():
    eeg = part(NAMES, RATE, noise(N_SAMPLES, 6))
    emg = part(["Deltoid", "Flexor", "Extensor"], 8 * RATE, noise(8 * N_SAMPLES, 3))
    kin = part(["Px1 - position x", "FZ1 - force z", "FZ2 - force z"], RATE, movement(3))
    return {"hs": {"emg": emg, "eeg": eeg, "kin": kin}}


TWELVE_EACH = [12, 12]
# The files of a layout, the first being the one to inspect; the study; the number of inputs; and the targets
# or the number of trials of each class.
LAYOUTS = {
    "competition II, Graz": (
        lambda: {"a.mat": {"x_train": noise(400, 3, 24), "x_test": noise(400, 3, 30), "y_train": CLASSES}},
        *("motor_imagery", 3, TWELVE_EACH),
    ),
    "competition II, more trials than samples": (
        lambda: {"a.mat": {"x_train": noise(50, 6, 72), "y_train": np.tile(CLASSES, 3) - 1}},
        *("motor_imagery", 6, [36, 36]),
    ),
    "competition III-I": (
        lambda: {"a.mat": {"X": noise(24, 8, 300), "Y": 2 * CLASSES - 3}},
        *("motor_imagery", 8, TWELVE_EACH),
    ),
    "competition III-IVa": (
        lambda: {"a.mat": berlin(np.r_[np.tile([1, 2], 10), [np.nan] * 4])},
        *("motor_imagery", 6, [10, 10]),
    ),
    "competition III-V": (
        lambda: {
            "a.mat": {"X": noise(N_SAMPLES, 6), "Y": np.repeat(np.tile([2, 7], 16), 400), "nfo": {"fs": RATE}}
        },
        *("motor_imagery", 6, [16, 16]),
    ),
    "competition IV-1": (lambda: {"a.mat": berlin(2 * CLASSES - 3)}, "motor_imagery", 6, TWELVE_EACH),
    "true labels beside": (
        lambda: {"A01E.mat": berlin(CLASSES * np.nan), "A01E_labels.mat": {"classlabel": CLASSES}},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "competition IV-4": (
        lambda: {
            "a.mat": {"train_data": noise(N_SAMPLES, 8), "test_data": noise(6400, 8), "train_dg": movement(5)}
        },
        *("ecog_force", 8, [f"train_dg_{k}" for k in range(1, 6)]),
    ),
    "Miller, fingers": (
        lambda: {
            "a.mat": {"data": noise(N_SAMPLES, 8), "flex": movement(2), "cue": held(), "locs": noise(8, 3)}
        },
        *("ecog_force", 8, ["flex_1", "flex_2"]),
    ),
    "Miller, hand and tongue": (
        lambda: {"a.mat": {"data": noise(N_SAMPLES, 8), "stim": held(CLASSES + 10)}},
        *("motor_imagery", 8, TWELVE_EACH),
    ),
    "BNCI": (lambda: {"a.mat": {"data": cells([bnci_run(), bnci_run()])}}, "motor_imagery", 6, [24, 24]),
    "WAY-EEG-GAL": (lambda: {"a.mat": way()}, "eeg_kinematics", 6, ["FZ1 - force z", "FZ2 - force z"]),
    "grasp and lift, as CSV": (
        lambda: {
            "subj1_data.csv": table(),
            "subj1_events.csv": pd.DataFrame({"Start": held(CLASSES == 1), "LiftOff": held(CLASSES == 2)}),
            "subj2_events.csv": pd.DataFrame({"Wrong": held(), "Subject": held()}),
        },
        *("eeg_kinematics", 6, ["Start", "LiftOff"]),
    ),
    "MOABB": (
        lambda: {"a.npz": {"X": noise(24, 6, 400), "y": np.array(["", "left", "right"])[CLASSES]}},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "onsets and labels": (
        lambda: {"a.mat": {"eeg": noise(6, N_SAMPLES), "fs": RATE, "starts": CUES, "kind": CLASSES}},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "onsets alone": (
        lambda: {"a.npz": {"eeg": noise(N_SAMPLES, 6), "fs": RATE, "onsets": CUES}},
        "onset",
        6,
        [24],
    ),
    "no telling name": (
        lambda: {"a.npz": {"a": movement(2), "b": noise(N_SAMPLES, 6), "c": np.arange(N_SAMPLES) / 20}},
        *("features", 6, ["a_1", "a_2"]),
    ),
    "counter and trigger inside a matrix": (
        lambda: {"a.npz": {"m": np.c_[np.arange(N_SAMPLES), noise(N_SAMPLES, 12), held()], "fs": RATE}},
        *("motor_imagery", 12, TWELVE_EACH),
    ),
    "sparse counts": (
        lambda: {"a.npz": {"X": (noise(N_SAMPLES, 12) > 20) * 1, "y": movement(1), "fs": 100}},
        *("features", 12, ["y"]),
    ),
    "slower glove": (
        lambda: {"a.mat": {"ecog": noise(N_SAMPLES, 6), "fs": 800, "glove": movement(1, 400)}},
        *("ecog_force", 6, ["glove"]),
    ),
    "OpenViBE": (lambda: {"a.csv": openvibe()}, "motor_imagery", 6, TWELVE_EACH),
    "OpenBCI": (lambda: {"a.txt": openbci(held(length=1))}, "motor_imagery", 4, TWELVE_EACH),
    "headset": (
        lambda: {"a.csv": table(Trigger=held(length=1), AccX=noise(N_SAMPLES), Battery=90)},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "OpenViBE, as MATLAB": (lambda: {"a.mat": openvibe_matlab()}, "motor_imagery", 6, TWELVE_EACH),
    "Muse": (lambda: {"a.csv": muse()}, "motor_imagery", 4, TWELVE_EACH),
    "battery and quality": (
        lambda: {"a.csv": table(BatteryPercent=movement(1), CQ_C3=noise(N_SAMPLES), Marker=held(length=1))},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "a brain's mesh beside the signal": (
        lambda: {
            "a.mat": {"data": noise(N_SAMPLES, 8), "stim": held(), "cortex": {"vert": noise(50_000, 3)}}
        },
        *("motor_imagery", 8, TWELVE_EACH),
    ),
    "XDF with numbered events": (lambda: {"a.xdf": xdf_streams()}, "motor_imagery", 6, TWELVE_EACH),
    "FIF with a trigger channel": (lambda: {"a_raw.fif": raw()}, "motor_imagery", 6, TWELVE_EACH),
    "grasps by name": (
        lambda: {"a.csv": table(task=np.array(["", "pinch", "power"])[held().astype(int)])},
        *("grasp_type", 6, TWELVE_EACH),
    ),
    "a column of words": (
        lambda: {"a.csv": table(task=np.array(["", "left", "right"])[held().astype(int)])},
        *("motor_imagery", 6, TWELVE_EACH),
    ),
    "a column of labels": (lambda: {"a.csv": table(label=held())}, "motor_imagery", 6, TWELVE_EACH),
}


def write_layout(folder, files):
    for name, content in files.items():
        if name.endswith(".mat"):
            savemat(folder / name, content)
        elif name.endswith(".xdf"):
            xdf(folder / name, content)
        elif name.endswith(".fif"):
            content.save(folder / name, verbose="error")
        elif name.endswith(".npz"):
            np.savez(folder / name, **content)
        else:
            (folder / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return folder / next(iter(files))


def inspected(cli, path):
    status, out, err = cli("inspect", path, "--json")
    assert (status, err) == (0, "")
    return json.loads(out)


def task_of(command, rate=RATE):
    """Return the study, the number of inputs, and the targets or the number of trials of each class."""
    settings = compose_config(shlex.split(command.replace("RATE_IN_HZ", str(rate)))[2:])
    data = settings.data.as_dict()
    labels = data.pop("labels")
    dataset = load_dataset(**data)
    if dataset.targets:
        assert "decoder=auto" in command
        assert all(np.nanstd(target) > 0 for target in dataset.segments[0].targets.T)
        return settings.study, len(dataset.neural), dataset.targets
    trials = from_cuts(dataset, labels) if dataset.cut else from_events(dataset, labels, None)
    counts = np.unique([trial.label for trial in trials], return_counts=True)[1]
    assert counts.min() >= settings.cv.folds
    return settings.study, len(dataset.neural), counts.tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_public_layouts_get_the_right_task(cli, tmp_path, layout):
    files, *expected = LAYOUTS[layout]
    assert list(task_of(inspected(cli, write_layout(tmp_path, files()))["command"])) == expected


@pytest.mark.parametrize(
    ("path", "rate", "expected"),
    [
        ("bci2000-motor/eeg1_1.dat", None, ("motor_imagery", 64, [8, 7])),
        ("ecog-finger-features/patient1.npz", None, ("features", 248, [f"glove_{k}" for k in range(1, 6)])),
        ("ecog-fingers/subject1a.mat", 20, ("features", 62, [f"sub_1_glove_MA_{k}" for k in range(1, 6)])),
        ("ecog-fingers/subject1c.mat", 20, ("features", 62, [f"sub_1_glove_MA_{k}" for k in range(1, 6)])),
        ("ecog-force/features.csv", None, ("features", 42, ["MOV_RIGHT_CLEAN"])),
        ("ecog-force-raw", None, ("ecog_force", 6, ["MOV_RIGHT"])),
        ("eeg-emg/dorsiflexions.mat", None, ("eeg_kinematics", 9, ["emgData"])),
        ("eeg-imagery-days/B0101T.mat", 250, ("motor_imagery", 3, [60, 60])),
        ("eeg-movement-classes/S001R03.edf", None, ("motor_imagery", 64, [8, 7])),
        ("eeg-reach/eeg_leap_L2.mat", None, ("eeg_kinematics", 26, ["OUT.x_mm"])),
        ("spikes-reach/m1_stevenson_2011.mat", None, ("features", 171, ["handVel_1", "handVel_2"])),
        ("spikes-wrist-days/Day0.mat", None, ("features", 96, ["Force_x", "Force_y"])),
    ],
)
def test_real_sets_get_the_right_task_on_one_screen(cli, shared, path, rate, expected):
    lines = cli("inspect", shared / "data" / path)[1].splitlines()
    assert len(lines) < 60
    assert task_of(lines[lines.index("To start from") + 1], rate) == expected


@pytest.mark.parametrize(
    "name", ["X_R2G_bySubject.mat", "V_R2G_bySubject.mat", "t_R2G_SUBJECTbyOBJECT_raw.mat"]
)
def test_a_glove_alone_is_not_offered_as_a_brain(cli, shared, name):
    summary = inspected(cli, shared / "data/glove" / name)
    assert summary["command"] is None
    assert "no brain signal" in " ".join(summary["warnings"])


def test_a_headsets_accelerometer_is_not_the_first_target(cli, tmp_path):
    first, *others = inspected(cli, write_layout(tmp_path, {"a.txt": openbci(0)}))["commands"]
    assert "BEHAVIOUR_FILE" in first["command"]
    assert any("Accel" in other["command"] and "may not be on the hand" in other["why"] for other in others)


def test_behaviour_and_classes_are_both_offered_with_the_reason(cli, tmp_path):
    path = write_layout(tmp_path, {"a.csv": table(Force=movement(1), Trigger=held())})
    first, second, *_ = inspected(cli, path)["commands"]
    assert task_of(first["command"])[2] == ["Force"] and "Force" in first["why"]
    assert task_of(second["command"])[2] == TWELVE_EACH and "Trigger/1 (12)" in second["why"]


def test_events_that_frame_every_trial_are_no_classes(cli, tmp_path):
    codes = held(length=1)
    codes[CUES - 100], codes[CUES + 300] = 7, 9
    summary = inspected(cli, write_layout(tmp_path, {"a.csv": table(Trigger=codes)}))
    assert "data.labels=[Trigger/1,Trigger/2]" in summary["command"]
    assert "study=grasp_type" in summary["commands"][1]["command"]


def test_a_pattern_is_kept_and_all_lists_every_channel(cli, tmp_path):
    for run in (1, 2):
        np.savez(tmp_path / f"run{run}.npz", ecog=noise(400, 80), force=movement(1, 400), fs=20)
    assert "run*.npz" in inspected(cli, tmp_path / "run*.npz")["command"]
    assert "ecog_40 " not in cli("inspect", tmp_path / "run1.npz")[1]
    assert "ecog_40 " in cli("inspect", tmp_path / "run1.npz", "--all")[1]


def test_the_command_for_a_short_recording_runs_as_it_stands(cli, shared, tmp_path):
    words = shlex.split(inspected(cli, shared / "data/ecog-force-raw")["command"])[1:]
    quick = ["chance.surrogates=0", "decoder.effort=0", "analyses.electrodes=false", "save.figures=false"]
    assert cli(*words, *quick, f"out={tmp_path / 'run'}")[0] == 0
    assert list(json.loads((tmp_path / "run/metrics.json").read_text())["targets"]) == ["MOV_RIGHT"]


def test_an_electrode_is_never_offered_as_the_behaviour(cli, tmp_path):
    commands = inspected(cli, write_layout(tmp_path, {"a.csv": table()}))["commands"]
    assert all("BEHAVIOUR_FILE" in each["command"] for each in commands)
