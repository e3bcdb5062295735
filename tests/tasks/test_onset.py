import json
from pathlib import Path

import mne
import numpy as np
import pytest
import torch

import cortigrasp as cg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
SFREQ = 100
STORED = Path(__file__).parents[1] / "stored"


def recording(seed, wave=3.0, rhythm=0.0, offset=0.0):
    """At each onset C3 dips and its 10 Hz rhythm fades, and the force rises. Rest is marked too."""
    rng = np.random.default_rng(seed)
    onsets = 5 + rng.uniform(5, 9, 24).cumsum().round(2)
    time = np.arange(round((onsets[-1] + 5) * SFREQ)) / SFREQ
    since = time[:, None] - onsets
    moving = ((since >= 0) & (since < 1)).any(axis=1)
    eeg = rng.standard_normal((4, len(time))) + offset
    eeg[0] += rhythm * np.sin(2 * np.pi * 10 * time) * ~moving - wave * moving
    info = mne.create_info(["C3", "Cz", "C4", "Pz", "force"], SFREQ, ["eeg"] * 4 + ["misc"])
    raw = mne.io.RawArray(np.vstack([1e-5 * eeg, 7 + 5.0 * moving]), info, verbose="error")
    return raw.set_annotations(
        mne.Annotations(np.r_[onsets, onsets + 3], 0, ["grasp"] * 24 + ["Cue/rest"] * 24)
    )


def run(data, settings=(), **options):
    return cg.run("onset", data, {"cv.folds": 3, **dict(settings)}, progress=False, **options)


@pytest.mark.parametrize(
    ("planted", "settings"),
    [
        ({}, {}),
        ({}, {"data.targets": ["force"], "decoder": "lda", "channels": ["C3"]}),
        ({"wave": 0, "rhythm": 5}, {"features": "rhythms", "decoder": "cascade"}),
    ],
)
def test_planted_onsets_are_detected_and_counted_as_the_predictions_say(planted, settings):
    result = run(recording(0, **planted), settings)
    detection, table = result.metrics["detection"], result.predictions
    assert detection["n_onsets"] == table["onset"].sum() == 24
    assert detection["hit_rate"] > 0.75
    assert 0 < detection["latency"] < 0.7
    assert detection["chance"]["p"] < 0.01
    assert ("onsets are cues" in repr(result)) == ("data.targets" not in settings)

    onsets = [event["onset"] for event in recording(0).annotations if event["description"] == "grasp"]
    delays = table["time"][table["detected"] == 1].to_numpy()[:, None] - onsets
    n_hits = ((delays >= -0.5) & (delays <= 1)).any(axis=0).sum()
    assert detection["hit_rate"] == n_hits / 24
    assert detection["false_per_minute"] == pytest.approx((len(delays) - n_hits) / (len(table) / 600))


def test_onsets_at_unrelated_times_are_not_detected():
    p = [run(recording(seed, wave=0)).metrics["detection"]["chance"]["p"] for seed in range(3)]
    assert min(p) > 0.05


def test_a_folds_detections_do_not_depend_on_its_own_onsets():
    raw = recording(0, wave=0.5)
    moved = raw.copy()
    moved.annotations.onset[:4] += 1.5
    before, after = (run(each).predictions for each in (raw, moved))
    own = before["fold"] == 1
    assert np.allclose(before["p(onset)"][own], after["p(onset)"][own])
    assert before["detected"][own].equals(after["detected"][own])
    assert not np.allclose(before["p(onset)"][~own], after["p(onset)"][~own])


@pytest.mark.parametrize(("adapt", "suffix"), [("none", ".pt2"), ("running", ".ts")])
def test_the_exported_step_gives_the_detections_that_were_scored(tmp_path, adapt, suffix):
    from cortigrasp.chain.streaming import open_decoder

    later = recording(1, wave=1)
    result = run(recording(0, wave=1), {"adapt": adapt}, test=later, out=tmp_path / "run")
    assert ("frozen" in result.metrics["detection"]) == (adapt == "running")
    step = open_decoder(cg.open_run(tmp_path / "run").export(tmp_path / f"detector{suffix}"))
    assert (step.kind, list(step.target_names)) == ("detector", ["rest", "onset", "detected"])
    state, outputs = step.initial_state(), []
    for chunk in np.split(later.get_data("eeg").T, [0, 3, 50, 51, 4000]):
        output, state = step(torch.from_numpy(chunk), state)
        outputs.append(output.numpy())
    streamed, table = np.concatenate(outputs), result.predictions
    assert streamed[:, 2].tolist() == table["detected"].tolist()
    assert np.allclose(streamed[:, 1], table["p(onset)"])
    assert result.metrics["detection"]["hit_rate"] > 0.8


def test_files_are_held_out_and_runs_compared(cli, tmp_path):
    data = [recording(0), recording(1)]
    for name in ("C3", "Pz"):
        settings = {
            "cv.by": "file",
            "channels": name,
            "features.average_reference": False,
            "save.figures": False,
        }
        result = run(data, settings, out=tmp_path / name)
    assert result.metrics["detection"]["n_onsets_folds"] == [24, 24]
    status, printed, err = cli("compare", tmp_path, "--out", tmp_path / "compared")
    assert status == 0, err
    assert "hit rate" in printed
    assert printed.index("C3") < printed.index("Pz")


def test_cut_trials_and_too_few_onsets_are_refused():
    raw = recording(0)
    epochs = mne.Epochs(raw, tmin=-1, tmax=1, baseline=None, verbose="error")
    with pytest.raises(cg.CortigraspError, match="study=motor_imagery"):
        run(epochs)
    with pytest.raises(cg.CortigraspError, match="needs at least 5"):
        run(raw.crop(0, 45))


def test_a_stored_detector_opens_and_fires_as_it_did():
    detector = cg.load(STORED / "detector_format_1.safetensors")
    outputs = detector.predict(recording(1).get_data("eeg").T)
    expected = json.loads((STORED / "detector_format_1.json").read_text())
    assert np.flatnonzero(outputs[:, 2]).tolist() == expected
