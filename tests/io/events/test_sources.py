"""Onsets and labels from columns, variables, channels and streams, against planted events."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.features.trials import from_cuts, from_events
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

RATE = 10
EEG = np.random.default_rng(0).standard_normal((400, 2)).round(3)
CUES = np.array([50, 110, 180, 240, 290, 330])
CODES = np.array([1, 2, 2, 1, 2, 1])
WORDS = np.array(["pinch", "power"])[CODES - 1]


def planted(labels=WORDS):
    return [(cue, str(label)) for cue, label in zip(CUES.tolist(), labels, strict=True)]


def trials(path, **settings):
    """Return the sample, in the whole recording, and the class of each trial that a classifier would get."""
    dataset = load_dataset(path, **settings)
    return [
        (dataset.segments[trial.segment].start + round(trial.onset * dataset.sfreq), trial.label)
        for trial in from_events(dataset, None, None)
    ]


def cell(items):
    made = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        made[0, k] = item
    return made


def sparse(values, blank=""):
    column = np.full(len(EEG), blank, object)
    column[CUES] = values
    return column


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_signals()


def save_signals(**columns):
    table = {"time": np.arange(len(EEG)) / RATE, "C3": EEG[:, 0], "C4": EEG[:, 1], **columns}
    pd.DataFrame(table).to_csv("eeg.csv", index=False)


def save_events(**columns):
    pd.DataFrame(columns).to_csv("events.csv", index=False)
    return {"events_path": "events.csv"}


def test_column_called_onset_wins_and_any_other_can_be_named(notices):
    beside = save_events(trial_start=CUES / RATE - 2, onset=CUES / RATE, go_ms=CUES * 100 + 500, label=WORDS)
    assert trials("eeg.csv", **beside) == planted()
    assert not notices()
    assert trials("eeg.csv", **beside, event_channels="go_ms") == [(k + 5, word) for k, word in planted()]


def test_choice_among_columns_of_onsets_is_told(notices):
    beside = save_events(trial_start=CUES / RATE - 2, cue_onset=CUES / RATE, label=WORDS)
    assert trials("eeg.csv", **beside) == planted()
    assert "those of 'cue_onset'. To take another column (trial_start)" in notices()


def test_table_with_no_known_names_opens_as_its_error_says():
    beside = save_events(when=CUES / RATE, number=np.arange(6), what=CODES)
    with pytest.raises(cg.CortigraspError, match="name it in data.event_channels"):
        trials("eeg.csv", **beside)
    assert trials("eeg.csv", **beside, event_channels="when", trial_labels="what") == planted(CODES)
    with pytest.raises(cg.CortigraspError, match="'waht'.*Did you mean 'what'"):
        trials("eeg.csv", **beside, event_channels="when", trial_labels="waht")


def test_constant_labels_point_to_the_column_that_varies(notices):
    beside = save_events(onset=CUES / RATE, trial_type="stimulus", value=WORDS)
    assert trials("eeg.csv", **beside) == planted(["stimulus"] * 6)
    assert "data.trial_labels=value" in notices()
    assert trials("eeg.csv", **beside, trial_labels="value") == planted()


@pytest.mark.parametrize("settings", [{}, {"trial_labels": "label"}])
def test_blank_label_is_no_class(notices, settings):
    beside = save_events(onset=CUES / RATE, label=[*CODES[:4], np.nan, np.nan])
    assert trials("eeg.csv", **beside, **settings) == planted(CODES)[:4]
    assert "2 of 6 trials of eeg.csv have no class" in notices()


@pytest.mark.parametrize("settings", [{}, {"event_channels": "marker"}, {"trial_labels": "Marker"}])
def test_marker_column_of_words(settings):
    save_signals(Marker=sparse(WORDS))
    assert trials("eeg.csv", **settings) == planted()


def test_no_cell_of_a_marker_column_is_dropped():
    save_signals(code=sparse(["769:786", "770", "rest", "769", "770", "769"], blank="0"))
    labels = [label for _, label in trials("eeg.csv", event_channels="code")]
    assert labels == ["code/769", "code/786", "code/770", "rest", "code/769", "code/770", "code/769"]


def test_zero_is_a_code_among_blanks():
    save_signals(Trigger=sparse(CODES - 1))
    assert trials("eeg.csv") == planted([f"Trigger/{code - 1}" for code in CODES])


@pytest.mark.parametrize("values", [CODES, WORDS])
def test_onsets_from_one_column_and_classes_from_another(values):
    held = values[np.maximum(np.searchsorted(CUES, np.arange(len(EEG)), "right") - 1, 0)]
    save_signals(pulse=sparse(5, blank=0), grasp=held)
    settings = {"event_channels": "pulse", "trial_labels": "grasp"}
    assert trials("eeg.csv", **settings) == planted(values)
    assert load_dataset("eeg.csv", **settings).neural == ["C3", "C4"]


def test_class_of_each_sample_gives_trials_without_the_pauses():
    state = np.zeros(len(EEG), int)
    for cue, code in zip(CUES, CODES, strict=True):
        state[cue : cue + 20] = code
    save_signals(state=state)
    assert trials("eeg.csv", trial_labels="state") == planted(CODES)


@pytest.mark.parametrize("text", ["1\n2\n2\n1\n2\n1\n", "label\n1\n2\n2\n1\n2\n1\n", "1 2 2 1 2 1\n"])
def test_file_of_labels_alone(tmp_path, text):
    save_signals(Trigger=sparse(7, blank=0))
    (tmp_path / "labels.txt").write_text(text)
    assert trials("eeg.csv", events_path="labels.txt") == planted(CODES)
    (tmp_path / "labels.txt").write_text("1\n2\n1\n")
    with pytest.raises(cg.CortigraspError, match=r"3 labels.*Trigger/7 \(6\)"):
        trials("eeg.csv", events_path="labels.txt")


@pytest.mark.parametrize(
    ("variables", "settings", "labels"),
    [
        ({"at": CUES + 1, "y": CODES}, {"event_channels": "at", "trial_labels": "y"}, CODES),
        ({"at": CUES + 1, "y": cell(WORDS)}, {"event_channels": "at", "trial_labels": "y"}, WORDS),
        ({"at": CUES + 1, "y": np.eye(2)[CODES - 1].T}, {"event_channels": "at", "trial_labels": "y"}, CODES),
        ({"m": np.c_[CUES + 1, CODES]}, {"event_channels": "m"}, CODES),
        ({"m": np.c_[CODES, CUES + 1]}, {"event_channels": "m_2", "trial_labels": "m_1"}, CODES),
        (
            {"e": cell([{"at": cue + 1, "is": word} for cue, word in planted()])},
            {"event_channels": "e.at", "trial_labels": "e.is"},
            WORDS,
        ),
        (
            {"e": {"at": CUES[::-1] + 1, "is": CODES[::-1], "fs": RATE}},
            {"event_channels": "e.at", "trial_labels": "e.is"},
            CODES,
        ),
    ],
)
def test_variables_in_the_recording_or_beside_it(variables, settings, labels):
    savemat("all.mat", {"eeg": EEG, "fs": RATE, **variables})
    assert trials("all.mat", **settings) == planted(labels)
    savemat("events.mat", variables)
    assert trials("eeg.csv", events_path="events.mat", **settings) == planted(labels)


def test_list_of_runs_keeps_each_onset_in_its_own_run(notices):
    runs = [
        {"eeg": EEG[:200], "at": [*CUES[:3] + 1, 230], "kind": [*CODES[:3], 1]},
        {"eeg": np.zeros((0, 0)), "at": [], "kind": []},
        {"eeg": EEG[200:], "at": CUES[3:] - 199, "kind": CODES[3:]},
    ]
    savemat("runs.mat", {"runs": cell(runs), "fs": RATE})
    settings = {"event_channels": "runs.at", "trial_labels": "runs.kind"}
    assert trials("runs.mat", **settings) == planted(CODES)
    assert [segment.n_samples for segment in load_dataset("runs.mat", **settings).segments] == [200, 200]
    assert "1 event(s) of runs.mat have no onset, or one outside their run" in notices()


def test_cut_trials_with_nan_labels_are_left_out_of_the_classes(notices):
    block = np.stack([EEG[cue : cue + 30] for cue in CUES], axis=2)
    savemat("cut.mat", {"eeg": block, "y": [1, 2, np.nan, 1, 2, np.nan], "fs": RATE})
    cuts = from_cuts(load_dataset("cut.mat", trial_labels="y"), None)
    assert [(cut.segment, cut.label) for cut in cuts] == [(0, "1"), (1, "2"), (3, "1"), (4, "2")]
    assert "2 of 6 trials of cut.mat have no class (NaN" in notices()
    beside = save_events(trial=np.arange(6), grasp=WORDS)
    labelled = load_dataset("cut.mat", **beside, trial_labels="grasp")
    assert [segment.label for segment in labelled.segments] == list(WORDS)


@pytest.mark.parametrize("column", ["trialinfo_2", "data.trialinfo_2", 2])
def test_fieldtrip_trials_keep_their_own_zero_and_any_column_labels_them(column):
    before = [10, 25, 14, 30, 0, 11]
    data = {
        "label": cell(["C3", "C4"]),
        "trial": cell([EEG[cue - n : cue + 20].T for cue, n in zip(CUES, before, strict=True)]),
        "time": cell([np.arange(-n, 20) / RATE for n in before]),
        "trialinfo": np.c_[np.arange(6), CODES],
    }
    savemat("ft.mat", {"data": data})
    segments = load_dataset("ft.mat", trial_labels=column).segments
    assert [segment.label for segment in segments] == list(map(str, CODES))
    at_zero = [segment.read(["C3"])[round(segment.onset * RATE), 0] for segment in segments]
    np.testing.assert_array_equal(at_zero, EEG[CUES, 0])


def test_fieldtrip_events_count_from_the_original_file():
    events = cell([{"type": "cue", "value": word, "sample": cue + 1001} for cue, word in planted()])
    data = {"label": cell(["C3", "C4"]), "trial": cell([EEG.T]), "time": cell([np.arange(400) / RATE])}
    savemat("ft.mat", {"data": {**data, "sampleinfo": [1001, 1400], "cfg": {"event": events}}})
    assert trials("ft.mat", trial_labels="value") == planted()


def test_any_field_of_eeglab_events_labels_them():
    events = cell([{"type": "cue", "latency": cue + 1, "object": word} for cue, word in planted()])
    eeg = {"data": EEG.T, "srate": RATE, "nbchan": 2, "pnts": 400, "trials": 1, "event": events}
    savemat("a.set", {"EEG": eeg}, appendmat=False)
    assert trials("a.set", trial_labels="object") == planted()


def test_any_column_of_an_nwb_trials_table():
    import h5py

    with h5py.File("a.nwb", "w") as file:
        file["acquisition/ecog/data"] = EEG
        file.create_dataset("acquisition/ecog/starting_time", data=0.0).attrs["rate"] = RATE
        columns = {"start_time": CUES / RATE - 1, "stop_time": CUES / RATE + 2, "go": CUES / RATE}
        for name, values in {**columns, "shape": WORDS.astype("S")}.items():
            file[f"intervals/trials/{name}"] = values
    assert trials("a.nwb", trial_labels="shape") == [(cue - 10, word) for cue, word in planted()]
    assert trials("a.nwb", trial_labels="shape", event_channels="go") == planted()
    assert load_dataset("a.nwb", event_channels="go").segments[0].events[0] == (5, 2, "trial")


def test_one_xdf_stream_gives_the_onsets_and_another_the_classes(tmp_path, write):
    streams = [
        ("amp", "EEG", RATE, ["C3", "C4"], "uV", 50 + np.arange(400) / RATE, EEG, 0),
        ("go", "Task", 0, ["go"], "", 50 + CUES / RATE, np.zeros(6), 0),
        ("object", "Markers", 0, ["object"], "", 49 + CUES / RATE, CODES, 0),
    ]
    path = write.xdf(tmp_path / "a.xdf", streams)
    assert trials(path, event_channels="go", trial_labels="object") == planted(CODES)


def cropped_raw(dated):
    raw = mne.io.RawArray(EEG.T, mne.create_info(["C3", "C4"], RATE, "eeg"), verbose="error")
    raw.set_meas_date(1.6e9 if dated else None)
    return raw.set_annotations(mne.Annotations(CUES / RATE, 0, WORDS)).crop(3)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a-annot.fif", "a-eve.fif", "a-eve.txt", "a.eve"])
def test_events_that_mne_saved_fit_its_cropped_recording(name, dated):
    raw = cropped_raw(dated)
    if "eve" in name:
        mne.write_events(name, mne.events_from_annotations(raw, verbose="error")[0], verbose="error")
    else:
        raw.annotations.save(name, verbose="error")
    raw.set_annotations(None).save("a_raw.fif", verbose="error")
    expected = planted(CODES if "eve" in name else WORDS)
    assert trials("a_raw.fif", events_path=name) == [(cue - 30, label) for cue, label in expected]


@pytest.mark.parametrize("seconds_later", [0, 3])
def test_plain_table_beside_a_cropped_recording_follows_its_annotations(notices, seconds_later):
    cropped_raw(True).save("a_raw.fif", verbose="error")
    beside = save_events(onset=CUES / RATE - 3 + seconds_later, label=CODES)
    assert trials("a_raw.fif", **beside) == [(cue - 30, label) for cue, label in planted(CODES)]
    assert "starts 3 s into a longer recording, and the onsets in events.csv" in notices()


def test_events_that_are_passed_over_are_told(tmp_path, write, notices):
    signals = [("C3", "uV", RATE, EEG[:, 0]), ("Status", "", RATE, sparse(CODES, blank=0).astype(float))]
    path = write.edf(tmp_path / "a.edf", signals, [(0.5, None, "begin")])
    assert trials(path) == [(5, "begin")]
    assert "the 6 in Status are not used. To use those, set data.event_channels=[Status]" in notices()
    assert trials(path, event_channels="Status") == planted([f"Status/{code}" for code in CODES])
    assert "replace those of a.edf itself: begin (1)" in notices()


def test_read_takes_the_settings_of_events_and_refuses_those_of_runs():
    beside = save_events(onset=CUES / RATE, trial_type="cue", grasp=WORDS)
    events = cg.read("eeg.csv", **beside, trial_labels="grasp").events
    assert [(round(event.onset * RATE), event.label) for event in events] == planted()
    with pytest.raises(cg.CortigraspError, match="target_path is a setting of runs only"):
        cg.read("eeg.csv", target_path="glove.csv")


@pytest.mark.parametrize("key", ["event_channels", "trial_labels"])
def test_markers_in_the_behaviour_file_follow_its_clock(key):
    pd.DataFrame({"flex": EEG[10:, 0], "cue": sparse(WORDS)[10:]}).to_csv("glove.csv", index=False)
    settings = {"target_path": "glove.csv", "target_sfreq": RATE, "target_offset": 1, key: "cue"}
    assert trials("eeg.csv", **settings) == planted()


def test_runs_with_a_class_for_each_sample():
    state = np.zeros(len(EEG))
    for cue, code in zip(CUES, CODES, strict=True):
        state[cue : cue + 15] = code
    runs = [{"eeg": EEG[part], "state": state[part]} for part in (slice(200), slice(200, None))]
    savemat("runs.mat", {"runs": cell(runs), "fs": RATE})
    assert trials("runs.mat", trial_labels="runs.state") == planted(CODES)


def test_event_in_a_gap_of_the_clock_is_not_moved_to_its_edge(notices):
    pd.read_csv("eeg.csv").drop(range(100, 120)).to_csv("eeg.csv", index=False)
    found = trials("eeg.csv", **save_events(onset=CUES / RATE, label=WORDS))
    assert found == planted()[:1] + [(cue - 20, word) for cue, word in planted()[2:]]
    assert "start in a gap of the recording, and are left out: power at 11 s" in notices()


def test_spellings_of_one_label_are_joined(notices):
    save_signals(Marker=sparse(["pin\u00e7a", "pinc\u0327a", "power", "Power", "power", "power"]))
    assert {label for _, label in trials("eeg.csv")} == {"pin\u00e7a", "power"}
    assert "are one: 'Power' as 'power'" in notices()
