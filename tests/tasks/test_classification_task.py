import json
import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import cortigrasp as cg
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.evaluation.splitters import SPLITTERS, Partition, Splitter

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

CHANNELS = ["Fp1", "C3", "C4"]
NO_ANALYSES = {"analyses.maps": False, "analyses.bands": False, "analyses.eyes": False}
QUICK = {"cv.folds": 3, "chance.surrogates": 39, "task.tmin": 2, "task.tmax": 2, "save.figures": False}
QUICK_WORDS = ["study=motor_imagery"]
QUICK_WORDS += [f"{key}={json.dumps(value)}" for key, value in (QUICK | NO_ANALYSES).items()]
SLOW = {"features.ica": False, "features.highpass": None, "features.differentiate": False}
DECODED = "The class was decoded above chance and baseline."


def random_order(seed=0, count=30):
    return np.random.default_rng(seed).permutation(np.arange(count) % 2)


def session(labels, seed=0, *, rhythm=0.0, eyes=0.0, drift=0.0, span=(0.0, 2.0), period=3.0, duration=2.0):
    """Over `span`, class 1 has a rhythm at C3 or a slow wave at Fp1. Drift moves level and gain."""
    generator, onsets = np.random.default_rng(seed), 2 + period * np.arange(len(labels))
    time = np.arange(round(100 * (onsets[-1] + period + 1))) / 100
    noise, steps = generator.standard_normal((2, len(CHANNELS), len(time)))
    walk = drift * (steps.cumsum(axis=1) / np.sqrt(len(time)) + generator.standard_normal((len(CHANNELS), 1)))
    eeg = noise * np.exp(walk) + 10 * walk
    for onset in onsets[np.asarray(labels) == 1]:
        during = (time >= onset + span[0]) & (time < onset + span[1])
        eeg[1, during] += rhythm * np.sin(2 * np.pi * 11 * time[during] + generator.uniform(0, 7))
        eeg[0, during] += eyes * np.sin(np.linspace(0, 2 * np.pi, during.sum()))
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(CHANNELS, 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, duration, np.array(["left", "right"])[labels]))


def run(data, settings=None, study="motor_imagery", **options):
    return cg.run(study, data, QUICK | NO_ANALYSES | (settings or {}), progress=False, **options)


def report_text(folder):
    return " ".join((folder / "report.html").read_text().split())


def test_the_simulated_imagery_is_decoded_and_its_evidence_lies_in_the_rhythms(finished):
    folder, metrics = finished(
        "study=motor_imagery",
        "simulation.sfreq=100",
        "simulation.n_trials=40",
        "simulation.coupling=2",
        "simulation.eog=true",
        "task.step=2.5",
        "analyses.learning_curve=true",
    )
    found = metrics["classification"]
    assert (metrics["verdict"].endswith(DECODED), metrics["causal"]) == (True, True)
    assert found["final"]["accuracy"] > 0.85
    assert (found["final"]["p"], found["final"]["time"], found["final"]["window"]) == (1 / 1001, 4, 4)
    assert found["accuracy"][0] < 0.7 < found["accuracy"][1]
    assert found["bands"]["8-13 Hz"] > 0.85
    assert max(found["bands"]["30-45 Hz"], *found["eyes"].values()) < 0.75
    assert found["learning_curve"]["trials"] == [8, 16, 32]
    assert found["learning_curve"]["accuracy"][-1] == found["final"]["accuracy"]
    mu = pd.read_csv(folder / "tables" / "erd_ers.csv").set_index(["class", "channel"])["mu, 8-13 Hz"]
    assert (mu["left_hand"].idxmin(), mu["right_hand"].idxmin()) == ("C4", "C3")
    figures = {path.stem for path in (folder / "figures").iterdir()}
    assert figures >= {
        "erd_ers",
        "erd_heads",
        "patterns",
        "alone",
        "time_course",
        "confusion",
        "learning_curve",
    }


@pytest.mark.parametrize(("study", "settings"), [("motor_imagery", {}), ("grasp_type", SLOW)])
def test_two_blocks_on_drift_cannot_be_told_from_time(study, settings):
    metrics = run(session(np.repeat([0, 1], 15), drift=2), settings, study).metrics
    found = metrics["classification"]
    assert metrics["verdict"] == "These classes cannot be told from the passing of time."
    assert min(found["final"]["accuracy"], found["baseline"]["accuracy"]) > 0.75
    assert found["final"]["p"] == found["chance"]["p"] == 1


def test_trials_that_were_sorted_by_class_are_decoded_once_the_user_says_so():
    sorted_trials = session(np.repeat([0, 1], 15), rhythm=2)
    assert run(sorted_trials, {"task.order": "random"}).metrics["verdict"] == DECODED


@pytest.mark.parametrize(("n_subjects", "by"), [(2, "subject"), (6, "subject"), (6, "block")])
def test_a_class_that_follows_who_was_recorded_is_not_decoded(n_subjects, by):
    people = [session(np.full(6, person % 2), person, rhythm=2) for person in range(n_subjects)]
    metrics = run(people, {"data.subjects": list("abcdef"[:n_subjects]), "cv.by": by}).metrics
    assert metrics["verdict"] == "These classes cannot be told from who was recorded."


def test_many_short_runs_are_held_out_whole_and_can_be_decoded():
    result = run(session(np.arange(64) // 4 % 2, rhythm=2))
    assert result.metrics["verdict"] == DECODED
    assert (result.predictions.groupby(np.arange(64) // 4)["fold"].nunique() == 1).all()


def test_each_held_out_session_has_its_own_score_and_the_frozen_one_stands_beside_it(tmp_path):
    days = [session(random_order(day, 20), day, rhythm=strength) for day, strength in enumerate((2, 2, 0))]
    settings = {"data.sessions": ["mon", "tue", "wed"], "cv.by": "session"}
    frozen = run(days, settings | {"adapt": "none"}).metrics["classification"]["final"]
    result = run(days, settings | {"adapt": "running"}, out=tmp_path)
    found = result.metrics["classification"]
    by_day = result.predictions.eval("label == predicted").groupby(result.predictions["session"]).mean()
    assert {day: own["accuracy"] for day, own in found["held_out"]["groups"].items()} == by_day.to_dict()
    assert by_day["wed"] < 0.75 < min(by_day["mon"], by_day["tue"])
    assert found["held_out"]["accuracy"]["sd"] == pytest.approx(by_day.std())
    assert found["final"]["frozen"]["auc"] == frozen["auc"] != found["final"]["auc"]
    assert [fold["name"] for fold in result.metrics["folds"]] == ["mon", "tue", "wed"]
    assert "Each held-out session" in report_text(tmp_path)


@pytest.mark.parametrize(
    ("study", "settings"),
    [
        ("motor_imagery", {"adapt": "running"}),
        ("motor_imagery", {"decoder": "mkl"}),
        ("grasp_type", {"decoder": "logistic", "features": "causal_low_frequency", "task.tmin": 1}),
    ],
)
def test_the_export_and_predict_give_the_probabilities_that_were_scored(cli, tmp_path, study, settings):
    later = session(random_order(1, 10), 1, rhythm=0.5, eyes=1)
    later.save(tmp_path / "later_raw.fif", fmt="double", verbose="error")
    training = session(random_order(), rhythm=0.5, eyes=1)
    result = run(training, settings, study, test=tmp_path / "later_raw.fif", out=tmp_path / "run")
    final = result.metrics["classification"]["final"]
    scored = result.predictions.query(f"time == {final['time']}")[["p(left)", "p(right)"]]

    step = open_decoder(tmp_path / "run" / "decoder.ts")
    state, outputs = step.initial_state(), []
    for chunk in torch.from_numpy(later.get_data().T).tensor_split([0, 1, 7, 333, 334, 2000]):
        output, state = step(chunk, state)
        outputs.append(output)
    assert cli("predict", tmp_path / "run", tmp_path / "later_raw.fif", "--out", tmp_path / "p.csv")[0] == 0
    written = pd.read_csv(tmp_path / "p.csv")
    decisions = np.searchsorted(written["time"], later.annotations.onset + final["time"] + 1e-6) - 1
    assert step.kind == "classifier"
    np.testing.assert_allclose(written[["p(left)", "p(right)"]].iloc[decisions], scored, atol=1e-6)
    np.testing.assert_allclose(torch.cat(outputs)[decisions - len(written)], scored, atol=1e-6)


def test_the_test_labels_change_no_prediction():
    training, later = session(random_order(), rhythm=1), session(random_order(1, 20), 1, rhythm=1)
    swapped = later.copy().set_annotations(
        later.annotations.copy().rename({"left": "right", "right": "left"})
    )
    right, wrong = run(training, test=later), run(training, test=swapped)
    np.testing.assert_array_equal(right.predictions["p(left)"], wrong.predictions["p(left)"])
    assert (right.metrics["verdict"], wrong.metrics["verdict"]) == (DECODED, "Nothing was decoded.")
    assert "all of one class" in run(training, test=session(np.ones(6, int), 2, rhythm=1)).metrics["verdict"]
    with pytest.raises(cg.CortigraspError, match="No trial of test.path has a class of data.path"):
        run(training, test=later.set_annotations(mne.Annotations([2, 5], 2, "unknown")))


@pytest.mark.parametrize(("tmin", "sfreq"), [(-1.0, 100), (0.0, 250), (0.5, 128)])
def test_cut_trials_are_decided_at_their_end(tmin, sfreq):
    raw = session(random_order(), rhythm=2).resample(sfreq, verbose="error")
    epochs = mne.Epochs(raw, tmin=tmin, tmax=2 - 1 / sfreq, baseline=None, preload=True, verbose="error")
    metrics = run(epochs, {"analyses.maps": True}).metrics
    assert (metrics["verdict"], metrics["n_trials"]) == (DECODED, 30)
    assert metrics["classification"]["final"]["time"] == 2


def test_a_late_signal_moves_the_decision_and_an_early_one_does_not():
    for span, time in (((4.0, 6.0), 6), ((0.5, 2.5), 4)):
        raw = session(random_order(), rhythm=2, span=span, period=7, duration=0)
        final = run(raw).metrics["classification"]["final"]
        assert (final["time"], final["time_folds"], final["accuracy"]) == (time, [time] * 3, 1)


def test_a_class_in_the_eyes_is_pointed_out(tmp_path):
    found = run(
        session(random_order(), eyes=5), {"analyses.eyes": True, "channels": "all"}, out=tmp_path
    ).metrics
    assert found["classification"]["eyes"]["frontal_only"] > 0.9
    assert "the eyes may carry the class" in report_text(tmp_path)


def test_slow_potentials_that_find_nothing_point_to_the_rhythms(tmp_path):
    result = run(session(random_order(), rhythm=2), SLOW | {"task.tmin": 1}, "grasp_type", out=tmp_path)
    assert result.metrics["verdict"] == "Nothing was decoded."
    assert "study=motor_imagery" in report_text(tmp_path)


def test_the_manuals_way_from_moabb_runs_on_its_fake_data():
    pytest.importorskip("moabb")
    page = (Path(__file__).parents[2] / "docs/studies/motor_imagery.md").read_text()
    example = re.findall(r"```py\n(.*?)```", page, re.DOTALL)[1]
    fake = "FakeDataset(['left_hand', 'right_hand'], n_sessions=2, n_runs=1, n_events=12, duration=60)"
    example = example.replace("datasets import BNCI2014_001", "datasets.fake import FakeDataset")
    names = {"QUICK": QUICK | NO_ANALYSES}
    exec(example.replace("BNCI2014_001()", fake).replace("settings = {", "settings = QUICK | {"), names)
    groups = names["result"].metrics["classification"]["held_out"]["groups"]
    assert [own["trials"] for own in groups.values()] == [12, 12]


@pytest.mark.parametrize(
    ("name", "message"), [("nowhere.Stage", "cannot be imported"), ("json.JSONDecoder", "no subclass")]
)
def test_a_stage_that_is_none_is_refused(name, message):
    with pytest.raises(cg.CortigraspError, match=message):
        run(session(random_order()), {"task.stages": [name]})


def test_a_splitter_that_tests_only_some_trials_is_scored_on_those(monkeypatch):
    class LastThird(Splitter):
        def split(self, units, validate):
            return [Partition("last", list(range(40)), [], list(range(40, len(units))))]

    monkeypatch.setitem(SPLITTERS.built_in, "last_third", LastThird)
    result = run(session(random_order(count=60), rhythm=2), {"cv.by": "last_third"})
    assert result.metrics["verdict"] == DECODED
    assert result.predictions["trial"].tolist() == list(range(41, 61))


def test_a_sweep_of_classifiers_is_ranked_by_the_final_decision(cli, tmp_path):
    for day in range(3):
        session(random_order(day, 12), day, rhythm=0.5).save(tmp_path / f"day{day}_raw.fif", verbose="error")
    words = [*QUICK_WORDS, f"data.path={tmp_path}/day*_raw.fif", "cv.by=file", "decoder=lda,logistic"]
    assert cli("run", "-m", *words, f"out={tmp_path / 'sweep'}")[0] == 0
    assert cli("compare", tmp_path / "sweep", "--out", tmp_path / "compared")[0] == 0
    ranked = pd.read_csv(next((tmp_path / "compared").rglob("*.csv")))
    finals = [
        json.loads(path.read_text())["classification"]["final"]["accuracy"]
        for path in (tmp_path / "sweep").glob("*/metrics.json")
    ]
    assert ranked["accuracy"].tolist() == pytest.approx(sorted(finals, reverse=True))
