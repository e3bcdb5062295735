"""What every reader of ours must do."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.readers import READERS
from cortigrasp.testing import check_reader

pytestmark = pytest.mark.usefixtures("notices")

RATE, NAMES = 100, ["C3", "C4"]
MICROVOLTS = np.random.default_rng(0).integers(-99, 99, (300, 2)).astype(float)


def _fif(path, write):
    cg.Recording.from_arrays(MICROVOLTS * 1e-6, RATE, NAMES, types="eeg").raw.save(path, verbose="error")


def _nwb(path, write):
    with h5py.File(path, "w") as file:
        file.create_dataset("acquisition/eeg/data", data=MICROVOLTS).attrs["unit"] = "uV"
        file.create_dataset("acquisition/eeg/starting_time", data=0.0).attrs["rate"] = RATE


def _xdf(path, write):
    write.xdf(path, [("amp", "EEG", RATE, NAMES, "uV", np.arange(300) / RATE, MICROVOLTS, 0)])


def _edf(path, write):
    write.edf(path, [(name, "uV", RATE, values) for name, values in zip(NAMES, MICROVOLTS.T, strict=True)])


def _csv(path, write):
    np.savetxt(path, np.c_[np.arange(300) / RATE, MICROVOLTS], "%g", ",", header="time,C3,C4", comments="")


# For each format, a file's name and what writes the planted samples to it.
SAMPLES = {
    "BCI2000": ("a.dat", lambda path, write: write.bci2000(path, MICROVOLTS, rate="100Hz", names=NAMES)),
    "BrainVision": ("a.vhdr", lambda path, write: write.brainvision(path, MICROVOLTS, NAMES, RATE)),
    "EDF, BDF": ("a.edf", _edf),
    "GDF": ("a.gdf", lambda path, write: write.gdf(path, MICROVOLTS, NAMES, RATE)),
    "XDF": ("a.xdf", _xdf),
    "FIF": ("a_raw.fif", _fif),
    "MATLAB, EEGLAB": ("a.mat", lambda path, write: savemat(path, {"eeg": MICROVOLTS, "fs": RATE})),
    "NWB": ("a.nwb", _nwb),
    "NumPy": ("a.npz", lambda path, write: np.savez(path, eeg=MICROVOLTS, fs=RATE)),
    "others that MNE reads": ("a.lay", lambda path, write: write.persyst(path, MICROVOLTS, NAMES, RATE)),
    "CSV and .xlsx": ("a.csv", _csv),
}


@pytest.mark.parametrize("reader", READERS.values(), ids=list(READERS))
def test_reader_keeps_the_contract(tmp_path, write, reader):
    assert reader.name in SAMPLES, "Add a sample of the new format to SAMPLES."
    name, save = SAMPLES[reader.name]
    path = tmp_path / name
    save(path, write)
    stored = path.read_bytes()
    check_reader(reader, path)
    assert [other for other in READERS.values() if other().recognises(stored[:1024])] in ([], [reader])

    contents = reader().read(path, LoadSettings())
    main = contents.streams[0]
    assert (contents.path, main.n_samples, main.sfreq) == (path, 300, pytest.approx(RATE))
    whole = main.read([0, 1])
    scale = {"V": 1e-6, "": 1}[main.channels[0].unit]
    np.testing.assert_allclose(whole, MICROVOLTS * scale, atol=1.01 * scale)  # pybv rounds towards zero
    np.testing.assert_array_equal(main.read([1, 0], 95, 205), whole[95:205, ::-1])

    path.write_bytes(stored[:7])
    with pytest.raises(cg.CortigraspError, match=name):
        cg.read(path)
