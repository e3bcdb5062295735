"""Truncated, absurd and randomly damaged files."""

import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.io import limits as _limits
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.inspection.roles import judge
from cortigrasp.io.inspection.summary import describe_file
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.readers import open_file
from cortigrasp.io.tables.events import read_event_table

pytestmark = pytest.mark.usefixtures("notices")

VALUES = np.arange(2000.0).reshape(1000, 2)
ROWS = "".join(f"{k / 10},{k % 7}.5,{k * k}\n" for k in range(12))
TABLES = {
    "plain.csv": "Title\ntime,a,b\ns,uV,N\n" + ROWS,
    "dated.csv": "time;a\n" + "".join(f"2024-01-02 10:00:{k:02};{k},5\n" for k in range(12)),
    "openbci.txt": "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\n" + ROWS,
    "labchart.txt": ("Interval=,0.1 s\nChannelTitle=,a,b\nRange=,1 mV,1 V\n" + ROWS).replace(",", "\t") * 2,
    "vicon.csv": "Trajectories\n100\n,,thumb\nFrame,Sub Frame,X\n,,mm\n" + ROWS,
    "delsys.csv": "Application:, Trigno Discover\nA (mV), B (G), C (G)\n100 Hz, 50 Hz, -1 Hz\n" + ROWS,
    "emgworks.csv": "X[s],a,X[s],b\n" + "".join(f"{k / 10},{k},{k / 5},1\n" for k in range(12)),
    "muse.csv": "timestamps,TP9,AF7,AF8,TP10,Marker0\n" + ROWS.replace("\n", ",1,2,0\n"),
    "events.csv": "onset,duration,label\n" + ROWS,
}


def make(folder, write, name):
    path = folder / name
    if name in TABLES:
        path.write_text(TABLES[name])
    elif name == "a.dat":
        write.bci2000(path, VALUES, {"StimulusCode": (3, np.arange(1000) // 200)})
    elif name == "a.edf":
        write.edf(path, [("C3", "uV", 100, VALUES[:, 0]), ("C4", "uV", 100, VALUES[:, 1])], [(1, 1, "go")])
    elif name == "a.gdf":
        write.gdf(path, VALUES, ["C3", "C4"], 100, [(5, 1, 1)])
    elif name == "a.npy":
        np.save(path, VALUES)
    elif name == "a_raw.fif":
        mne.io.RawArray(VALUES.T, mne.create_info(2, 100, "eeg"), verbose="error").save(path, verbose="error")
    else:
        write.brainvision(
            path.with_suffix(".vhdr"), VALUES, ["C3", "C4"], 100, np.array([[100, 1], [950, 2]])
        )
    return path


def cut(path, n_bytes):
    path.write_bytes(path.read_bytes()[:-n_bytes])


@pytest.mark.parametrize(("name", "kept"), [("a.dat", 999), ("a.eeg", 999), ("a.edf", 900)])
def test_cut_in_mid_sample_opens_up_to_the_last_whole_one(tmp_path, write, notices, name, kept):
    cut(make(tmp_path, write, name), 3)
    dataset = load_dataset(tmp_path / name)
    np.testing.assert_allclose(dataset.segments[0].read(dataset.neural), VALUES[:kept] * 1e-6, atol=1e-9)
    assert "cut off" in notices()


@pytest.mark.parametrize("name", ["a.eeg", "a.edf", "a.gdf", "a.npy", "a_raw.fif"])
def test_file_that_promises_more_is_refused(tmp_path, write, name):
    cut(make(tmp_path, write, name), 3000)
    with pytest.raises(cg.CortigraspError, match="truncated"):
        load_dataset(tmp_path / name, sfreq=100)


def test_live_recording_opens_after_a_crash(tmp_path, write, notices):
    path = make(tmp_path, write, "a.vhdr")
    cut(path.with_suffix(".eeg"), 8 * 60 + 1)
    with path.with_suffix(".vmrk").open("ab") as markers:
        markers.write(b"Mk9=Comment,pin\xc3")
    (segment,) = load_dataset(path).segments
    assert (segment.n_samples, segment.events[0].onset) == (939, 1.0)
    assert "1 incomplete marker" in notices()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.dat", b"SourceCh= 2", b"SourceCh= 2000000000", "2,000,000,000 channels"),
        ("a.dat", b"HeaderLen=    ", b"HeaderLen=9999", "claims a header"),
        ("a.dat", b"500Hz", b"0.0Hz", "rate of 0"),
        ("a.dat", b"Code 3 0 0 0", b"Code 3 0 7 0", "does not fit"),
        ("a.vhdr", b"Channels=2", b"Channels=999999999", "999,999,999 channels"),
        ("a.vhdr", b"Channels=2", b"Channels=2\nDataPoints=99999999999", "promises 99,999,999,999"),
        ("a.edf", b"10      1       3   ", b"999999991       3   ", "promises 99,999,999"),
        ("a.edf", b"10      1       3   ", b"10      1       9999", "9999 signals"),
        ("a.npy", b"(1000, 2), }        ", b"(100000000000, 2), }", "truncated"),
    ],
)
def test_absurd_header_is_refused_before_anything_is_allocated(tmp_path, write, name, old, new, message):
    path = make(tmp_path, write, name)
    cg.read(path, sfreq=100 if name == "a.npy" else None)
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    tracemalloc.start()
    try:
        with pytest.raises(cg.CortigraspError, match=message):
            cg.read(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["plain.csv", "a.npy", "a.dat"])
def test_job_that_cannot_fit_in_memory_is_refused(tmp_path, write, monkeypatch, name):
    path = make(tmp_path, write, name)
    monkeypatch.setattr(_limits, "free_memory", lambda: 500)
    with pytest.raises(cg.CortigraspError, match="GB of memory"):
        load_dataset(path, targets="ch2")


def test_file_that_shrinks_after_opening_is_an_error(tmp_path, write):
    recording = cg.read(make(tmp_path, write, "a.dat"))
    cut(tmp_path / "a.dat", 500)
    with pytest.raises(cg.CortigraspError, match="become shorter"):
        recording.get(["ch1"])


PIECES = [
    b"",
    b"\0",
    b"\xff\xff",
    b"-",
    b"0",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\n",
    b",",
    b'"',
    b" ",
    b"=",
    b"\t",
    b"%",
]
DAMAGE = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([0, 1, 1, 2, 8, 40, 10**6]),
        st.sampled_from(PIECES) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", ["a.dat", "a.edf", "a.gdf", "a.npy", "a.vhdr", "a.vmrk", *TABLES])
def test_any_damage_gives_our_error_or_a_valid_recording(tmp_path, write, name):
    path = make(tmp_path, write, name)
    whole = path.read_bytes()
    reach = min(len(whole), {"a.dat": 350, "a.npy": 128}.get(name, 1500))

    @settings(max_examples=40)
    @given(DAMAGE, st.booleans())
    def check(damage, in_place):
        stored = whole
        for where, length, piece in damage:
            at = int(where * reach)
            stored = stored[:at] + piece + stored[at + (len(piece) if in_place else length) :]
        path.write_bytes(stored)
        try:
            if name == "events.csv":
                assert np.isfinite(
                    [event[:2] for event in read_event_table(path, LoadSettings()).events]
                ).all()
                return
            describe_file(judge(open_file(path, LoadSettings())))
            recording = cg.read(path, sfreq=100 if name == "a.npy" else None)
            values = recording.get(recording.channel_names)
            load_dataset(path, sfreq=recording.sfreq)
        except cg.CortigraspError:
            return
        assert values.shape == (recording.n_samples, len(set(recording.channel_names)))
        assert values.size
        assert 0 < recording.sfreq < np.inf

    check()


def test_matlab_element_of_unknown_type_never_reaches_scipy(tmp_path):
    savemat(tmp_path / "a.mat", {"x": VALUES})
    stored = bytearray((tmp_path / "a.mat").read_bytes())
    stored[-VALUES.nbytes - 8] = 200
    (tmp_path / "a.mat").write_bytes(stored)
    with pytest.raises(cg.CortigraspError, match="unknown type 200"):
        cg.read(tmp_path / "a.mat", sfreq=1)


def test_fif_tags_that_lead_in_a_circle_are_refused(tmp_path, write):
    path = make(tmp_path, write, "a_raw.fif")
    stored = bytearray(path.read_bytes())
    stored[88:92] = (56).to_bytes(4)  # the fourth tag's successor is the third
    path.write_bytes(stored)
    with pytest.raises(cg.CortigraspError, match="in a circle"):
        cg.read(path)


def test_an_event_of_absurd_length_ends_with_the_data(tmp_path):
    (tmp_path / "e.csv").write_text("onset,duration,label\n1,1e20,go\n")
    np.save(tmp_path / "a.npy", VALUES)
    assert cg.read(tmp_path / "a.npy", sfreq=100, events_path=tmp_path / "e.csv").events == [(1, 9, "go")]
