"""Made-up files in the published layouts of the BCI Competitions and BNCI Horizon."""

import numpy as np
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.features.trials import from_cuts, from_events
from cortigrasp.io.events.codes import coded_events
from cortigrasp.io.loading.load import build_dataset, load_dataset

pytestmark = pytest.mark.usefixtures("notices")

RATE = 10
COUNTS = np.random.default_rng(0).integers(-99, 99, (400, 6))
NAMES = ["C3", "Cz", "C4", "CFC1", "CCP3", "EOGv"]
CUES = np.array([50, 110, 180, 240, 290, 330])
CODES = np.array([1, 2, 2, 1, 2, 1])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(items):
    made = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        made[0, k] = item
    return made


def planted(*names):
    return [(cue, names[code - 1]) for cue, code in zip(CUES.tolist(), CODES, strict=True)]


def trials(dataset):
    return [
        (dataset.segments[trial.segment].start + round(trial.onset * RATE), trial.label)
        for trial in from_events(dataset, None, None)
    ]


def graz(write, path, cues):
    starts = [(cue - 19, 768, 40) for cue in CUES]
    framing = [(1, 32766, 0), (1, 276, 20), (CUES[1] - 19, 1023, 40), (201, 32766, 0)]
    events = framing + starts + [(cue + 1, code, 12) for cue, code in zip(CUES, cues, strict=True)]
    return write.gdf(path, COUNTS[:, :3], ["EEG:C3", "EEG:C4", "EOG:ch01"], RATE, events)


def test_gdf_classes_are_the_cues_alone(tmp_path, write, notices):
    path = graz(write, tmp_path / "A01T.gdf", 768 + CODES)
    for dataset in (load_dataset(path), build_dataset([cg.read(path)])):
        assert trials(dataset) == planted("769", "770")
        assert dataset.neural == ["EEG:C3", "EEG:C4"]
    assert "The codes 276, 768, 1023 in A01T.gdf are no cues" in notices()


@pytest.mark.parametrize("settings", [{}, {"trial_labels": "classlabel"}])
def test_true_labels_get_the_codes_of_the_training_file(tmp_path, write, notices, settings):
    path = graz(write, tmp_path / "A01E.gdf", [783] * 6)
    assert trials(load_dataset(path)) == []
    assert "6 of 6 trials of A01E.gdf have no class" in notices()
    savemat("A01E.mat", {"classlabel": CODES[:, None].astype("u1")})
    assert trials(load_dataset(path, events_path="A01E.mat", **settings)) == planted("769", "770")


def test_true_labels_of_another_recording_are_refused(tmp_path, write):
    savemat("A02T.mat", {"classlabel": CODES[::-1]})
    with pytest.raises(cg.CortigraspError, match="contradicts 2 of the 6"):
        load_dataset(graz(write, tmp_path / "A01T.gdf", 768 + CODES), events_path="A02T.mat")


def test_end_codes_give_durations_and_other_high_codes_stay():
    events = coded_events([1, 2, 2.5, 3, 4], [769, 770, 769 + 0x8000, 33282, 770 + 0x8000], None)
    assert events == [(1, 1.5, "769"), (2, 2, "770"), (3, 0, "33282")]


def test_berlin_layout_with_its_true_labels():
    mrk = {"pos": CUES + 1, "y": [*CODES[:4], np.nan, np.nan], "className": cell(["right", "foot"])}
    savemat("aa.mat", {"cnt": COUNTS.astype("i2"), "mrk": mrk, "nfo": {"fs": RATE, "clab": cell(NAMES)}})
    dataset = load_dataset("aa.mat")
    assert (trials(dataset), dataset.neural) == (planted("right", "foot")[:4], NAMES[:5])
    np.testing.assert_allclose(dataset.segments[0].read(["Cz"])[:, 0], COUNTS[:, 1] * 1e-7)
    savemat("true.mat", {"true_y": CODES, "test_idx": [5, 6]})
    assert trials(load_dataset("aa.mat", events_path="true.mat")) == planted("right", "foot")
    named = load_dataset("aa.mat", neural="cnt", event_channels="mrk.pos", trial_labels="mrk.y")
    assert (trials(named), named.neural) == (planted("1", "2")[:4], NAMES[:5])


def test_berlin_layout_with_signs_and_with_a_label_for_each_sample():
    nfo = {"fs": RATE, "clab": cell(NAMES), "classes": cell(["left", "foot"])}
    savemat(
        "calib.mat", {"cnt": COUNTS.astype("i2"), "mrk": {"pos": CUES + 1, "y": 2 * CODES - 3}, "nfo": nfo}
    )
    assert trials(load_dataset("calib.mat")) == planted("left", "foot")
    truth = np.zeros(4000)
    for cue, code in zip(CUES, CODES, strict=True):
        truth[10 * cue : 10 * cue + 200] = 2 * code - 3
        truth[10 * cue + 200 : 10 * cue + 220] = np.nan
    savemat("eval.mat", {"cnt": COUNTS.astype("i2"), "nfo": nfo})
    savemat("true.mat", {"true_y": truth})
    assert trials(load_dataset("eval.mat", events_path="true.mat")) == planted("left", "foot")


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({}, ("left hand", "right hand")),
        ({"neural": "data.X", "event_channels": "data.trial", "trial_labels": "data.y"}, ("1", "2")),
    ],
)
def test_bnci_runs_with_one_that_has_no_trial(settings, names):
    def run(start, stop):
        own = (start <= CUES) & (stop > CUES)
        return {
            "X": COUNTS[start:stop] * 1.0,
            "trial": (CUES[own] - start + 1)[:, None],
            "y": CODES[own][:, None],
            "fs": RATE,
            "classes": cell(["left hand", "right hand"]),
            "artifacts": 0 * CODES[own][:, None],
        }

    savemat("B01T.mat", {"data": cell([run(0, 40), run(40, 100), run(100, 400)])})
    dataset = load_dataset("B01T.mat", **settings)
    assert trials(dataset) == planted(*names)
    assert (dataset.cut, [segment.n_samples for segment in dataset.segments]) == (False, [40, 60, 300])
    np.testing.assert_allclose(dataset.segments[2].read(dataset.neural), COUNTS[100:, :3] * 1e-6)


def test_struct_of_numbered_trials_is_not_taken_for_runs():
    pieces = [
        {"X": COUNTS[cue : cue + 30], "trial": k + 1, "y": CODES[k], "fs": RATE} for k, cue in enumerate(CUES)
    ]
    savemat("a.mat", {"data": cell(pieces)})
    dataset = load_dataset("a.mat", trial_labels="data.y")
    assert [cut.label for cut in from_cuts(dataset, None)] == list(map(str, CODES))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ({"EVENT": {"POS": [*CUES + 1, *CUES - 9], "TYP": [*CODES + 768, *[768] * 6]}}, ("769", "770")),
        ({"TRIG": CUES + 1, "Classlabel": CODES}, ("1", "2")),
    ],
)
def test_biosig_header_in_a_matlab_file(header, names):
    savemat("k3b.mat", {"s": COUNTS * 1.0, "HDR": {"SampleRate": RATE, "Label": cell(NAMES), **header}})
    dataset = load_dataset("k3b.mat")
    assert (trials(dataset), dataset.neural) == (planted(*names), NAMES[:5])


def test_one_cell_of_trials_for_each_class():
    blocks = np.random.default_rng(1).standard_normal((2, 5, 40, 3))
    savemat("S1.mat", {"training_data": cell(list(blocks)), "test_data": blocks[0], "Info": {"name": "S1"}})
    dataset = load_dataset("S1.mat", neural="training_data", sfreq=400)
    assert [segment.label for segment in dataset.segments] == ["1"] * 5 + ["2"] * 5
    np.testing.assert_array_equal(dataset.segments[6].read(dataset.neural), blocks[1, 1])
