"""What is not brain is no input by default, and an input that is only a guess is flagged."""

import numpy as np
import pandas as pd
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset, load_dataset

pytestmark = pytest.mark.usefixtures("notices")

SCALP = ["Fz", "C3", "Cz", "C4", "FCC3h", "Pz", "M1"]
CAP = [f"{bank}{k}" for bank in "AB" for k in range(1, 9)]
GRID = [*(f"G{k}" for k in range(1, 9)), "ST1", "ST2"]
DEVICES = {
    "BioSemi": (CAP, ["EXG1", "EXG2", "EXG3", "EXG4", "GSR1", "Erg1", "Resp", "Plet", "Temp", "Status"]),
    "Emotiv": (SCALP, ["COUNTER", "INTERPOLATED", "RAW_CQ", "GYROX", "CQ_C3", "CQ_C4", "MarkerValueInt"]),
    "EmotivPRO": (["EEG.C3", "EEG.C4"], ["EEG.Counter", "EEG.Battery", "EEG.Interpolated", "MOT.Q0"]),
    "Unicorn": (["EEG 1", "EEG 2"], ["Accelerometer X", "Gyroscope Y", "Battery Level", "Validation"]),
    "LiveAmp": (SCALP, ["x_dir", "y_dir", "z_dir", "AUX_1"]),
    "Enobio": (SCALP, ["X", "Y", "Z", "EXT"]),
    "ANT": (SCALP, ["BIP1", "BIP2", "BIP3", "BIP4", "TRIGGER"]),
    "DSI": (SCALP, ["X1", "X2", "X3", "CM", "TRG"]),
    "clinic": (GRID, ["DC1", "EKGL", "OSAT", "Pleth", "Photic", "ACC1"]),
}


def noise(names):
    return np.random.default_rng(0).integers(-99, 99, (600, len(names))).astype(float)


def edf(write, folder, names, values=None):
    columns = (noise(names) if values is None else values).T
    return write.edf(folder / "a.edf", [(n, "uV", 100, x) for n, x in zip(names, columns, strict=True)])


@pytest.mark.parametrize("device", DEVICES)
def test_only_brain_channels_are_inputs(tmp_path, write, device):
    brain, others = DEVICES[device]
    assert load_dataset(edf(write, tmp_path, others[:1] + brain + others[1:])).neural == brain


@pytest.mark.parametrize("device", ["Emotiv", "EmotivPRO", "Unicorn", "LiveAmp", "ANT", "clinic"])
def test_the_same_holds_in_a_table_and_where_mne_calls_everything_eeg(tmp_path, device):
    brain, others = DEVICES[device]
    names = brain + others
    pd.DataFrame(noise(names), columns=names).to_csv(tmp_path / "a.csv", index=False)
    assert load_dataset(tmp_path / "a.csv", sfreq=100).neural == brain
    assert build_dataset([cg.Recording.from_arrays(noise(names), 100, names, types="eeg")]).neural == brain


def test_channel_that_is_set_aside_is_told_and_can_be_asked_for(tmp_path, write, notices):
    path = edf(write, tmp_path, [*SCALP, "EXG1"])
    assert load_dataset(path).unvouched == ()
    assert "as auxiliary channels: EXG1" in notices()
    asked = load_dataset(path, neural=["C3", "EXG1"])
    assert (asked.neural, asked.unvouched) == (["C3", "EXG1"], ("EXG1",))


def test_guessed_inputs_are_flagged_until_the_user_names_them(tmp_path, write, notices):
    names = ["EXG1", "EXG2", "EXG3"]
    path = edf(write, tmp_path, names)
    assert load_dataset(path).unvouched == tuple(names)
    assert "these 3 are inputs on a guess" in notices()
    assert load_dataset(path, neural="EXG*").unvouched == ()


def test_nameless_counter_is_no_input(tmp_path, write):
    names = ["ch1", "ch2", "ch3"]
    values = noise(names)
    values[:, 2] = np.arange(600) % 256
    assert load_dataset(edf(write, tmp_path, names, values)).neural == names[:2]


@pytest.mark.parametrize(
    ("path", "n_inputs"),
    [
        ("edf/test.bdf", 66),
        ("edf/test_edf_stim_channel.edf", 19),
        ("gdf/xdffileio_v2.gdf", 11),
        ("eeglab/test_raw_hdf5.set", 256),
    ],
)
def test_public_samples_keep_their_auxiliary_inputs_out(shared, path, n_inputs):
    neural = load_dataset(shared / "formats" / path).neural
    assert len(neural) == n_inputs
    assert not [name for name in neural if name.startswith(("EXG", "Erg", "TRI", "DIG", "IEOG"))]
