"""What the headers of BrainVision, EDF and BDF files say of the samples' layout and of pauses."""

import edfio
import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

COUNTS = np.random.default_rng(0).integers(0, 40_000, (50, 3))


def brainvision(folder, stored, common="", binary="BinaryFormat=INT_32", names=("C3", "Cz", "C4")):
    channels = "".join(f"Ch{k + 1}={name},,0.5,uV\n" for k, name in enumerate(names))
    (folder / "a.eeg").write_bytes(stored)
    (folder / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\n"
        f"NumberOfChannels=3\nSamplingInterval=2000\n{common}\n[Binary Infos]\n{binary}\n"
        f"[Channel Infos]\n{channels}"
    )
    return folder / "a.vhdr"


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "vectorized"])
@pytest.mark.parametrize(
    ("binary", "dtype", "before", "after"),
    [
        ("BinaryFormat=UINT_16", "<u2", 0, 0),
        ("BinaryFormat=INT_32\nUseBigEndianOrder=YES", ">i4", 0, 0),
        ("BinaryFormat=IEEE_FLOAT_32\nDataOffset=25\nTrailerSize=36\nChannelOffset=0", "<f4", 25, 36),
    ],
)
def test_brainvision_layout_keys_are_honoured(tmp_path, orientation, binary, dtype, before, after):
    samples = COUNTS.astype(dtype).tobytes("C" if orientation == "MULTIPLEXED" else "F")
    header = brainvision(
        tmp_path, b"x" * before + samples + b"x" * after, f"DataOrientation={orientation}", binary
    )
    np.testing.assert_allclose(cg.read(header).get(["C4", "C3"], 7), COUNTS[7:, [2, 0]] * 0.5e-6)


@pytest.mark.parametrize(
    ("common", "binary", "key"),
    [
        ("", "BinaryFormat=INT_32\nSegmentHeaderSize=12", "SegmentHeaderSize"),
        ("", "BinaryFormat=INT_32\nChannelOffset=4", "ChannelOffset"),
        ("", "BinaryFormat=IEEE_FLOAT_32\nUseBigEndianOrder=YES", "UseBigEndianOrder"),
        ("", "BinaryFormat=INT_24", "BinaryFormat"),
        ("DataOrientation=BLOCKED", "BinaryFormat=INT_32", "DataOrientation"),
        ("DataType=TIMEDOMAIN_COMPLEX", "BinaryFormat=INT_32", "DataType"),
    ],
)
def test_brainvision_layout_that_is_not_read_is_refused_by_its_key(tmp_path, common, binary, key):
    with pytest.raises(cg.CortigraspError, match=f"{key}="):
        cg.read(brainvision(tmp_path, COUNTS.astype("<i4").tobytes(), common, binary))


def test_brainvision_repeated_names_are_numbered(tmp_path):
    recording = cg.read(brainvision(tmp_path, COUNTS.astype("<i4").tobytes(), names=("C3", "EMG", "EMG")))
    np.testing.assert_allclose(recording.get(["C3", "EMG", "EMG-2"]), COUNTS * 0.5e-6)


def bdf_with_status(path, status):
    limits = {"physical_range": (-(2**23), 2**23 - 1), "digital_range": (-(2**23), 2**23 - 1)}
    signals = {"C3": np.arange(len(status)), "Status": status}
    edfio.Bdf([edfio.BdfSignal(v.astype(float), 10, label=k, **limits) for k, v in signals.items()]).write(
        path
    )
    return path


def test_biosemi_pause_splits_the_recording(tmp_path, notices):
    status = np.full(3000, 1 << 20)
    for start in (0, 40, 2560):
        status[start : start + 10] |= 1 << 16
    status[70:75] |= 5
    dataset = load_dataset(bdf_with_status(tmp_path / "a.bdf", status))
    assert [segment.n_samples for segment in dataset.segments] == [40, 2520, 440]
    assert dataset.segments[1].events == [(3, 0.5, "Status/5")]
    assert "paused in 2 place(s)" in notices()


def test_negative_code_in_another_makers_status_is_no_pause(tmp_path):
    assert len(load_dataset(bdf_with_status(tmp_path / "a.bdf", np.repeat([0, -1, 0], 20))).segments) == 1


@pytest.mark.parametrize("kind", [b"EDF+D", b"EDF+C"])
def test_annotation_in_a_gap_is_told_of(tmp_path, write, notices, kind):
    notes = [(1.5, 0, "before"), (4, 0, "lost"), (6, 2, "hold"), (7, 0, "after")]
    path = write.edf(tmp_path / "a.edf", [("C3", "uV", 10, np.arange(40.0))], notes)
    stored = path.read_bytes().replace(b"EDF+C", kind)
    path.write_bytes(stored.replace(b"+2\x14\x14", b"+7\x14\x14").replace(b"+3\x14\x14", b"+8\x14\x14"))
    labels = [event.label for segment in load_dataset(path).segments for event in segment.events]
    assert labels == ["before", "hold", "after"]
    assert "left out: lost at 4 s" in notices()
    assert "moved to the gap's end: hold at 6 s" in notices()


@pytest.mark.parametrize("garbled", [".V", "?V", "xV", "__v", "counts"])
def test_data_unit_replaces_what_is_no_unit_and_leaves_real_ones(tmp_path, write, garbled):
    signals = [("C3", garbled, 10, np.arange(20.0)), ("Load", "N", 10, np.arange(20.0))]
    recording = cg.read(write.edf(tmp_path / "a.edf", signals), unit="uV")
    assert recording.units == {"C3": "V", "Load": "N"}
    np.testing.assert_allclose(recording.get(["C3", "Load"])[3], [3e-6, 3])
