import mne
import numpy as np
import pytest

import cortigrasp as cg

VALUES = np.arange(40.0).reshape(20, 2)


def test_mne_data_are_wrapped_with_events_from_the_first_sample():
    raw = mne.io.RawArray(VALUES.T, mne.create_info(["C3", "F"], 10, ["eeg", "misc"]), verbose="error")
    raw.set_annotations(mne.Annotations([1.5], [0.2], ["go"])).crop(1)
    recording = cg.Recording.from_mne(raw)
    assert recording.raw is raw
    assert recording.units == {"C3": "V", "F": ""}
    assert recording.events == [(0.5, pytest.approx(0.2), "go")]
    np.testing.assert_array_equal(recording.get(["F", "C3"], 2, 99), VALUES[12:, ::-1])
    with pytest.raises(cg.CortigraspError, match="Did you mean 'C3'"):
        recording.get(["c3"])


def test_epochs_become_labelled_trials():
    events, info = np.array([[0, 0, 2], [50, 0, 1]]), mne.create_info(2, 10, "eeg")
    info["bads"] = ["1"]
    data = VALUES.reshape(2, 10, 2).transpose(0, 2, 1)
    recording = cg.Recording.from_mne(
        mne.EpochsArray(data, info, events, event_id={"a": 1, "b": 2}, verbose="error")
    )
    assert recording.trials == ((0, 10, "b"), (10, 20, "a"))
    np.testing.assert_array_equal(recording.get(["0", "1"]), VALUES)


def test_arrays_are_continuous_and_lists_are_trials():
    assert cg.Recording.from_arrays(VALUES, 10).trials == ()
    assert cg.Recording.from_arrays(VALUES.tolist(), 10).n_samples == 20
    cut = cg.Recording.from_arrays([VALUES[:3], VALUES[3:]], 10, ["a", "b"], labels=[1, 2])
    assert cut.trials == ((0, 3, "1"), (3, 20, "2"))
    assert cut.units == {"a": "", "b": ""}
    np.testing.assert_array_equal(cut.get(["a", "b"]), VALUES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([VALUES, VALUES[:, :1]], 10), "same channels"),
        ((VALUES, 10, ["a"]), "1 entries for 2 channels"),
        ((VALUES, 10, ["a", "a"]), "repeats"),
        ((VALUES, 0), "sfreq"),
        (("text", 10), "no array of numbers"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(cg.CortigraspError, match=message):
        cg.Recording.from_arrays(*arguments)
