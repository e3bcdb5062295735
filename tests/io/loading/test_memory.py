"""MNE's objects give what the same data give as a FIF file, and stay as they are."""

import mne
import numpy as np
import pandas as pd
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset, load_dataset

pytestmark = pytest.mark.usefixtures("notices")

EVENTS = np.array([[50, 0, 1], [110, 0, 2], [180, 0, 1], [395, 0, 2]])


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).integers(-99, 99, (5, 400)).astype(float)
    values[4] = 0
    values[4, EVENTS[:, 0]] = EVENTS[:, 2]
    info = mne.create_info(["C3", "C4", "Cz", "force", "STI"], 10, ["eeg", "eeg", "eeg", "misc", "stim"])
    info["bads"] = ["C4"]
    made = mne.io.RawArray(values, info, verbose="error").set_meas_date(1.6e9)
    return made.set_annotations(mne.Annotations([7, 20], [1, 2], ["go", "BAD_move"])).crop(3)


def described(dataset):
    segments = [
        (s.read(dataset.neural), s.targets, s.bad, s.events, s.label, round(s.onset, 6))
        for s in dataset.segments
    ]
    return [dataset.neural, dataset.targets, dataset.types, dataset.units, dataset.cut, segments]


@pytest.mark.parametrize(
    "settings",
    [
        {"targets": "force"},
        {"event_channels": "STI"},
        {"events_path": "a-eve.fif"},
        {"target_path": "glove.csv"},
        {"neural": ["force", "C3"], "unit": "mV"},
        {"channel_names": ["F3", "F4", "Fz", "grip", "Status"], "sfreq": 10},
    ],
)
def test_raw_equals_its_fif_file_and_is_not_changed(raw, settings):
    raw.save("a_raw.fif", verbose="error")
    mne.write_events("a-eve.fif", EVENTS, verbose="error")
    pd.DataFrame({"index_mcp": np.sin(np.arange(370))}).to_csv("glove.csv", index=False)
    before = raw.copy()
    dataset = build_dataset([raw], **settings)
    np.testing.assert_equal(described(dataset), described(load_dataset("a_raw.fif", **settings)))
    assert all(path.is_file() for path in dataset.sources)
    dataset.segments[0].read(dataset.neural)[:] = 0
    np.testing.assert_array_equal(raw.get_data(), before.get_data())
    assert mne.utils.object_diff(dict(raw.info), dict(before.info)) == ""
    assert raw.annotations == before.annotations


def test_epochs_equal_their_fif_file_and_none_is_dropped_from_them(raw):
    metadata = pd.DataFrame({"object": ["cup", "key", "key", "cup"]})
    epochs = mne.Epochs(raw, EVENTS, {"a": 1, "b": 2}, -0.5, 1, None, metadata=metadata, verbose="error")
    epochs.copy().save("a-epo.fif", verbose="error")
    for settings, labels in [({}, ["a", "b", "a"]), ({"trial_labels": "object"}, ["cup", "key", "key"])]:
        dataset = build_dataset([epochs], **settings)
        assert [(s.label, s.onset) for s in dataset.segments] == [(label, 0.5) for label in labels]
        np.testing.assert_equal(described(dataset), described(load_dataset("a-epo.fif", **settings)))
    assert len(epochs.events) == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sheet": "a"}, "data.sheet .* in memory"),
        ({"sfreq": 20}, "does not resample"),
        ({"event_path": "a.csv"}, "Did you mean 'events_path'"),
    ],
)
def test_setting_that_cannot_apply_is_refused(raw, settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        build_dataset([raw], **settings)
