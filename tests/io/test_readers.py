"""What every registered reader must do, and that a new one needs nothing but its line."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.data import Event
from cortigrasp.io import _readers
from cortigrasp.io._channels import make_channel
from cortigrasp.io._contents import ChannelGroup, Contents, Hints, InMemory
from cortigrasp.io._readers import FORMATS, TABLES, FileFormat, format_of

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
    "CSV and .xlsx": ("a.csv", _csv),
}


@pytest.mark.parametrize("file_format", [*FORMATS, TABLES], ids=lambda file_format: file_format.name)
def test_reader_keeps_the_contract(tmp_path, write, file_format):
    assert file_format.name in SAMPLES, "Add a sample of the new format to SAMPLES."
    name, save = SAMPLES[file_format.name]
    path = tmp_path / name
    save(path, write)
    stored = path.read_bytes()
    assert format_of(path) is file_format
    assert [other for other in FORMATS if other.fits(stored[:1024])] in ([], [file_format])

    contents = file_format.read(path, Hints())
    main = contents.streams[0]
    assert (contents.path, main.n_samples, main.sfreq) == (path, 300, pytest.approx(RATE))
    whole = main.read([0, 1])
    scale = {"V": 1e-6, "": 1}[main.channels[0].unit]
    np.testing.assert_allclose(whole, MICROVOLTS * scale, atol=1.01 * scale)  # pybv rounds towards zero
    np.testing.assert_array_equal(main.read([1, 0], 95, 205), whole[95:205, ::-1])
    assert path.read_bytes() == stored

    path.write_bytes(stored[:7])
    with pytest.raises(cg.CortigraspError, match=name):
        cg.read(path)


def read_toy(path, hints):
    """A line of names, and then rows of float64: the channels in microvolts, and a cue's code or 0."""
    header, _, body = path.read_bytes().partition(b"\n")
    names = header.decode().split()[1:]
    rows = np.frombuffer(body).reshape(-1, len(names) + 1)
    signals = ChannelGroup("", [make_channel(name, "uV") for name in names], len(rows), InMemory(rows), RATE)
    events = [Event(k / RATE, 0.0, f"cue {rows[k, -1]:g}") for k in np.flatnonzero(rows[:, -1])]
    return Contents(path, "Toy", [signals], events)


def test_new_reader_runs_a_study(tmp_path, monkeypatch):
    rows = np.c_[np.random.default_rng(0).standard_normal((13_000, 3)), np.zeros(13_000)]
    for k, cue in enumerate(range(500, 12_500, 500)):
        rows[cue : cue + 100, k % 2] += 10 * np.hanning(100)
        rows[cue, -1] = 1 + k % 2
    path = tmp_path / "session.toy"
    path.write_bytes(b"TOY C3 C4 Cz\n" + rows.tobytes())
    with pytest.raises(cg.CortigraspError):
        cg.read(path)

    monkeypatch.setattr(_readers, "FORMATS", [*FORMATS, FileFormat("Toy", read_toy, b"TOY ")])
    settings = {"cv.folds": 3, "task.step": 0.5, "chance.surrogates": 0, "cache.gigabytes": 0}
    scores = cg.run("grasp_type", path, settings).metrics["classification"]
    assert scores["classes"] == ["cue 1", "cue 2"]
    assert scores["peak"]["accuracy"] > 0.9
