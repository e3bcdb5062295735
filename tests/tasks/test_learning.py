"""`start` and `adapt=supervised`, for classes, onsets and continuous targets."""

import numpy as np
import pandas as pd
import pytest
from made_up import CAP, Person, accuracy
from scipy.signal import lfilter

import cortigrasp as cg
from cortigrasp.errors import CortigraspError
from cortigrasp.simulation.imagery import MOTOR_CAP, imagery_eeg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

QUICK = {"cv.folds": 3, "chance.surrogates": 0, "save.figures": False}
QUICK |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes", "electrodes")}
TABLE = {
    "data.neural": ["x*"],
    "data.targets": ["y"],
    "decoder": "wiener",
    "decoder.n_lags": 2,
    "selection.keep": 1.0,
}
IMAGERY = {"task.tmin": 4, "task.tmax": 4}
LEARNS = {"adapt": "supervised"}
OLD, NEW = [1.0, 1, 0], [1.0, 0, 1]


def run(study, data, test=None, **settings):
    own = {"features": TABLE, "motor_imagery": IMAGERY}.get(study, {})
    return cg.run(study, data, QUICK | own | settings, test=test, progress=False)


def table(x, y):
    return cg.Recording.from_arrays(np.c_[x, y], 10, [*(f"x{k}" for k in range(x.shape[1])), "y"])


def day(seed, weights, seconds=300, edit=lambda y: y):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((10 * seconds, 3))
    return table(x, edit(x @ weights + 0.3 * rng.standard_normal(len(x))))


def fvaf(result):
    return result.metrics["targets"]["y"]["fvaf"]


def paced(seed):
    return imagery_eeg(seed, n_trials=24, self_paced=True, channel_names=MOTOR_CAP, sfreq=100)


def swapped(person):
    """Another anatomy: the rhythms lie one row further back."""
    return person.raw.rename_channels({"C3": "CP3", "CP3": "C3", "C4": "CP4", "CP4": "C4"})


CASES = {
    "features": (lambda seed: day(seed, OLD), "y_predicted"),
    "motor_imagery": (lambda seed: Person(mu=0.5, seed=seed).raw, "p(left)"),
    "onset": (paced, "p(onset)"),
}


@pytest.fixture(scope="module")
def starts(tmp_path_factory):
    """A run of each study that has also scored a later day."""
    folder = tmp_path_factory.mktemp("starts")
    return {
        study: run(study, make(0), make(1), adapt="running").save(folder / study)
        for study, (make, _) in CASES.items()
    }


@pytest.mark.parametrize("study", CASES)
def test_a_start_is_scored_as_its_own_run_scored_it(starts, study, tmp_path):
    (make, column), before = CASES[study], (starts[study] / "decoder.safetensors").read_bytes()
    result = run(study, None, make(1), start=starts[study], out=tmp_path / "run", **{"chance.surrogates": 50})
    np.testing.assert_allclose(
        result.predictions[column], cg.open_run(starts[study]).predictions[column], atol=1e-5
    )
    assert (
        result.metrics["decoded"] and not result.metrics["start"]["updated"] and not result.metrics["inputs"]
    )
    assert (starts[study] / "decoder.safetensors").read_bytes() == before
    assert (tmp_path / "run/decoder.ts").exists()


@pytest.mark.parametrize("study", CASES)
def test_a_start_learns_as_the_run_that_fitted_it_would(starts, study, tmp_path):
    make, column = CASES[study]
    started = run(
        study, None, make(2), start=starts[study], out=tmp_path / "run", **LEARNS, **{"save.figures": True}
    )
    np.testing.assert_allclose(
        started.predictions[column], run(study, make(0), make(2), **LEARNS).predictions[column], atol=1e-5
    )
    course = pd.read_csv(tmp_path / "run/tables/in_use.csv")
    assert {"supervised", "unsupervised", "frozen"} <= set(course) and (
        tmp_path / "run/figures/in_use.png"
    ).exists()


@pytest.mark.parametrize("study", CASES)
def test_a_start_is_updated_saved_and_exported_as_it_was_scored(starts, study, tmp_path):
    make, column = CASES[study]
    updated = run(study, make(2), make(3), start=starts[study], out=tmp_path / "run")
    assert not any("decoder" in notice and "export" in notice for notice in updated.metrics["notices"])
    assert (tmp_path / "run/decoder.ts").exists()
    again = run(study, None, make(3), start=tmp_path / "run")
    np.testing.assert_allclose(again.predictions[column], updated.predictions[column], atol=1e-9)
    as_it_was = run(study, None, make(3), start=starts[study])
    assert not np.allclose(as_it_was.predictions[column], updated.predictions[column])
    for seen in (0, 2):
        with pytest.raises(CortigraspError, match="already learnt from"):
            run(study, None, make(seen), start=tmp_path / "run")


@pytest.mark.parametrize("decoder", ["wiener", "cascade", "auto", "gru"])
def test_a_changed_tuning_is_learnt_from_a_recording_and_in_use(decoder, tmp_path):
    own = {"decoder": decoder} | {"auto": {"decoder.effort": 0}, "gru": {"decoder.max_epochs": 8}}.get(
        decoder, {}
    )
    start = run("features", day(0, OLD, 100), **own).save(tmp_path / "start")
    in_use = run("features", None, day(1, NEW), start=start, **LEARNS)
    frozen = in_use.metrics["targets"]["y"]["frozen"]["fvaf"]
    assert frozen < 0.35 and fvaf(in_use) > 0.6 and in_use.metrics["in_use"]["supervised"][-1] > 0.75
    assert fvaf(run("features", day(1, NEW), start=start)) > frozen + 0.25


def test_a_new_person_is_learnt_and_wrong_labels_do_little_harm(starts):
    person = Person(("left", "right") * 40, mu=0.5, seed=5)
    final = run("motor_imagery", None, swapped(person), start=starts["motor_imagery"], **LEARNS).metrics[
        "classification"
    ]["final"]
    assert final["accuracy"] > max(final["unsupervised"]["accuracy"] + 0.15, 0.75)
    truth, wrong = person.labels.copy(), np.random.default_rng(0).random(80) < 0.2
    person.labels = np.where(wrong, np.where(truth == "left", "right", "left"), truth)
    named = run("motor_imagery", None, person.raw, start=starts["motor_imagery"], **LEARNS).predictions[
        "predicted"
    ]
    assert (named == truth).mean() >= 0.97


def test_no_target_reaches_its_own_prediction(starts):
    def edit(y):
        y[1000:] = 7 - y[1000:]
        return y

    a, b = (
        run("features", None, own, start=starts["features"], **LEARNS).predictions
        for own in (day(1, NEW), day(1, NEW, edit=edit))
    )
    differs = a["time"][~np.isclose(a["y_predicted"], b["y_predicted"], rtol=0, atol=1e-12)]
    assert 100 < differs.min() <= 110.1  # the block that holds the change, and no sooner


def test_no_class_reaches_its_own_prediction(starts):
    person, found = Person(mu=0.8, seed=3), []
    for _ in range(2):
        found.append(
            run("motor_imagery", None, person.raw, start=starts["motor_imagery"], **LEARNS).predictions[
                "p(left)"
            ]
        )
        person.labels[20:] = np.where(person.labels[20:] == "left", "right", "left")
    np.testing.assert_array_equal(found[0][:21], found[1][:21])
    assert found[0][21] != found[1][21]


def test_no_onset_reaches_its_own_detection(starts):
    recording, found = paced(2), []
    onsets = [event.onset for event in recording.events]
    for _ in range(2):
        found.append(run("onset", None, recording, start=starts["onset"], **LEARNS).predictions)
        recording.raw.annotations.onset[np.isclose(recording.raw.annotations.onset, onsets[10])] += 2
        recording = cg.Recording.from_mne(recording.raw)
    differs = found[0]["time"][~np.isclose(found[0]["p(onset)"], found[1]["p(onset)"], rtol=0, atol=1e-12)]
    assert onsets[10] + 1 <= differs.min() < onsets[10] + 1.5


def test_a_persons_files_follow_one_another_and_each_person_begins_anew(starts):
    def last_file(test, subjects):
        found = run(
            "features", None, test, start=starts["features"], **LEARNS, **{"test.subjects": subjects}
        ).predictions
        return found["y_predicted"][found["fold"] == len(test)].to_numpy()

    days = [day(1, NEW, 100), day(2, NEW, 100)]
    alone = last_file(days[1:], ["b"])
    np.testing.assert_allclose(last_file(days, ["a", "b"]), alone, atol=1e-12)
    assert not np.allclose(last_file(days, ["b", "b"]), alone)


def test_following_a_slow_target_is_not_taken_for_decoding(starts):
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        slow = lfilter([0.1], [1, -0.995], rng.standard_normal((3000, 3)), axis=0)
        recording = table(
            slow + 0.1 * rng.standard_normal(slow.shape), 0.1 * rng.standard_normal(3000).cumsum()
        )
        result = run(
            "features", None, recording, start=starts["features"], **LEARNS, **{"chance.surrogates": 60}
        )
        found.append((result.metrics["targets"]["y"]["r"], result.metrics["decoded"]))
    r, n_decoded = np.sum(found, axis=0)
    assert r / 20 > 0.2 and n_decoded <= 3


@pytest.mark.parametrize("study", CASES)
def test_folds_learn_too(study):
    result = run(study, CASES[study][0](0), **LEARNS, **{"chance.surrogates": 50})
    assert result.metrics["decoded"]
    assert "Without learning in use" in " ".join(result.metrics["verdict_text"])


def test_another_montage_uses_the_shared_electrodes(starts, tmp_path):
    worn = [name for name in CAP if name[0] == "C" or name.startswith("FC")]
    raw = Person(mu=0.5, seed=4).raw.pick(worn[::-1]).rename_channels(str.upper)
    result = run("motor_imagery", None, raw, start=starts["motor_imagery"], out=tmp_path / "run")
    assert accuracy(result) > 0.85
    assert sorted(cg.load(tmp_path / "run").channel_names) == sorted(raw.ch_names)
    assert (tmp_path / "run/decoder.ts").exists()


def test_mistakes_are_named(starts):
    start = starts["features"]
    for message, arguments in {
        "needs recordings": ("features", None, None),
        "comes from a continuous run": ("onset", None, paced(1)),
        "at 20 Hz": (
            "features",
            None,
            cg.Recording.from_arrays(
                np.eye(400, 4).cumsum(0) % 3 + np.arange(400)[:, None], 20, ["x0", "x1", "x2", "y"]
            ),
        ),
    }.items():
        with pytest.raises(CortigraspError, match=message):
            run(*arguments, start=start)
    with pytest.raises(CortigraspError, match="would replace the decoder"):
        run("features", day(1, OLD), start=start, out=start, overwrite=True)


def test_the_command_takes_the_study_from_the_start_and_goes_through_people(
    cli, starts, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("S1", 1), ("S2", 2)):
        Person(mu=0.5, seed=seed).raw.save(f"{name}_raw.fif", verbose="error")
    words = [
        f"start={starts['motor_imagery']}",
        "test.path=S*.fif",
        r"data.subject_pattern=S\d",
        "adapt=supervised",
    ]
    sweep = ["run", "-m", *words, "each=subject", "chance.surrogates=30", "save.figures=false", "out=runs"]
    assert cli(*sweep)[0] == 0 and "2 skipped" in cli(*sweep)[1]
    assert cli("compare", "runs")[0] == 0
    assert len(pd.read_csv("runs/comparison/tables/people.csv")) >= 2


def test_a_start_learns_without_a_channel_that_is_no_electrode(starts):
    x = np.random.default_rng(5).standard_normal((3000, 3))
    lacking = cg.Recording.from_arrays(np.c_[x[:, 1:], x[:, 1:].sum(axis=1)], 10, ["x1", "x2", "y"])
    assert fvaf(cg.run(None, lacking, QUICK | {"start": starts["features"]}, progress=False)) > 0.7


def test_kernel_machines_can_be_a_start(tmp_path):
    start = run("motor_imagery", Person(mu=0.5).raw, decoder="mkl", **{"decoder.C": 1.0}).save(tmp_path / "a")
    assert accuracy(run("motor_imagery", None, Person(mu=0.5, seed=1).raw, start=start, **LEARNS)) > 0.85
