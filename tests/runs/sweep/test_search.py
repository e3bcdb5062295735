import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.data.dataset import Dataset, Origin, Segment
from cortigrasp.data.recording import Event
from cortigrasp.runs.inputs import hold_back
from cortigrasp.runs.sweep.plan import sort_words
from cortigrasp.runs.sweep.search import SearchSpace, Tried

STORED = Path(__file__).parents[2] / "stored"
SMALL = ["study=features", "cv.folds=3", "decoder=wiener", "save.figures=false", "chance.surrogates=50"]
FILE = [*SMALL, "data.path=a.csv", "data.sfreq=10", "data.targets=[y]"]
LAGS = "decoder.n_lags=range(1,7)"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.csv")


def write(name, seed=0, spoil_from=None):
    """The target follows the first feature by three samples, so four lags or more are needed."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((800, 3))
    y = np.roll(x[:, 0], 3) + 0.3 * rng.standard_normal(800)
    if spoil_from:
        y[spoil_from:] = rng.standard_normal(800 - spoil_from)
    pd.DataFrame(np.c_[x, y], columns=[*"abc", "y"]).to_csv(name, index=False)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def lags(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())["decoder"]["n_lags"]


def trials(out):
    return {
        folder.name: (lags(folder), metrics(folder)["targets"]["y"]["fvaf"])
        for folder in sorted(Path(out).glob("trial-*"))
    }


def test_the_winner_is_the_best_trial_and_is_scored_on_the_end_that_no_trial_saw(cli):
    status, out, said = cli("run", "-m", *FILE, "search.trials=9", LAGS, "out=s")
    assert status == 0 and "no other settings" in said
    found = trials("s")
    assert sorted(n for n, _ in found.values()) == [1, 2, 3, 4, 5, 6]
    assert lags("s/best") == max(found.values(), key=lambda trial: trial[1])[0] >= 4
    assert metrics("s/best")["decoded"] and not any(metrics(f"s/{name}")["decoded"] for name in found)
    assert metrics("s/best")["verdict"] in out
    assert "cortigrasp export s/best" in cli("compare", "s")[1]
    y = pd.read_csv("a.csv")["y"].to_numpy()
    np.testing.assert_allclose(cg.open_run("s/best").predictions["y_measured"], y[600 + lags("s/best") - 1 :])
    assert cg.load("s/best").predict(np.zeros((5, 3))).shape == (5, 1)

    write("a.csv", spoil_from=600)
    assert cli("run", "-m", *FILE, "search.trials=9", LAGS, "out=spoilt")[0] == 0
    assert trials("spoilt") == found
    assert metrics("spoilt/best")["verdict"] == "Nothing was decoded."

    status, out, said = cli("compare", "s")
    assert status == 0 and "honest score in best" in said


def test_test_recordings_confirm_and_the_trials_get_all_the_training_data(cli):
    write("b.csv", seed=1)
    assert cli("run", "-m", *FILE, "test.path=b.csv", "search.trials=2", LAGS, "out=s")[0] == 0
    assert "test_inputs" not in metrics("s/trial-000") and metrics("s/trial-000")["n_samples"] > 770
    assert [Path(name).name for name in metrics("s/best")["test_inputs"]] == ["b.csv"]


def test_a_search_goes_on_where_it_stopped_and_ends_as_an_unbroken_one(cli):
    words = ["run", "-m", *FILE, LAGS, "decoder.alpha=tag(log,interval(0.1,1e5))"]
    assert cli(*words, "search.trials=13", "out=whole")[0] == 0
    assert cli(*words, "search.trials=2", "out=s")[0] == 0
    shutil.rmtree("s/trial-001")  # as if it had been killed there
    first = Path("s/trial-000/metrics.json").stat().st_mtime_ns
    status, _, said = cli(*words, "search.trials=13", "out=s")
    assert status == 0 and "2 winners have now been scored" in said
    assert Path("s/trial-000/metrics.json").stat().st_mtime_ns == first
    assert trials("s") == trials("whole")
    assert metrics("s/best")["targets"] == metrics("whole/best")["targets"]
    assert ": done" not in cli(*words, "search.trials=13", "out=s")[2]

    status, _, said = cli(*words, "cv.gap=1.0", "search.trials=14", "out=s")
    assert status == 2 and "other settings or ranges" in said
    write("a.csv", seed=5)
    assert "its input has changed" in cli(*words, "search.trials=14", "out=s")[2]


def test_a_stored_record_of_format_1_goes_on(cli):
    Path("s").mkdir()
    shutil.copy(STORED / "search_format_1.json", "s/search.json")
    assert cli("run", "-m", *FILE, "search.trials=2", LAGS, "out=s")[0] == 0
    assert [n for n, _ in trials("s").values()] == [6, 1]


def test_a_launcher_runs_trials_side_by_side(cli):
    words = ["search.trials=3", LAGS, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    assert cli("run", "-m", *FILE, *words, "out=s")[0] == 0
    assert len({n for n, _ in trials("s").values()}) == 3 and Path("s/best/decoder.ts").exists()


@pytest.mark.parametrize(
    ("study", "searched", "n_trials"),
    [
        ("motor_imagery", "decoder.shrinkage=interval(0.1,0.9)", 32),
        ("onset", "decoder.n_lags=1,2", 24),
        ("synergy_weights", "decoder=wiener,cascade", 48),
    ],
)
def test_every_task_can_be_searched(cli, study, searched, n_trials):
    words = [f"study={study}", f"simulation.n_trials={n_trials}", "data.neural=[C3,C4]", "save.figures=false"]
    status, _, said = cli("run", "-m", *words, "cv.folds=3", "search.trials=2", searched, "out=s")
    assert status == 0 and "does not use" not in said, said
    assert (metrics("s/trial-000")["tested_on"], metrics("s/best")["tested_on"]) == ("folds", "test set")
    assert metrics("s/trial-000")["n_trials"] == pytest.approx(0.75 * n_trials, abs=2)


def test_a_failed_trial_is_told_and_the_others_go_on(cli):
    status, _, said = cli("run", "-m", *FILE, "search.trials=2", "cv.folds=4", "channels=2,9", "out=s")
    assert status == 0 and "from 1 to 3" in said and Path("s/best/metrics.json").exists()
    status, _, said = cli("run", "-m", *FILE, "search.trials=50", "channels=range(9,99)", "out=none")
    assert (status, said.count("Error in trial"), Path("none/best").exists()) == (1, 5, False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["search.trials=3", LAGS], "add -m"),
        (["search.trials=3"], "run -m"),
        (["-m", "search.trials=3"], "needs settings to search"),
        (["-m", "decoder.alpha=interval(1,2)"], "search.trials"),
        (["-m", "search.trials=0", LAGS], "search.trials must be"),
        (["-m", "search.trials=3", "cv.folds=3,8"], "cv.folds cannot be searched"),
        (["-m", "search.trials=3", "seed=range(3)"], "seed cannot be searched"),
        (["-m", "search.trials=3", "decoder.lags=1,2"], "Did you mean 'decoder.n_lags'"),
        (["-m", "search.trials=3", "selection.keep=interval(0,1)"], "selection.keep must be"),
        (["-m", "search.trials=3", "decoder.alpha=tag(log,interval(0,1))"], "cannot be searched"),
        (["-m", "search.trials=3", LAGS, "search.by=accuracy"], "fvaf or r"),
        (["-m", "search.trials=3", LAGS, "cv.by=file"], "holds back 1 file"),
        (["-m", "search.trials=3", LAGS, "test.path=missing.csv"], "missing.csv"),
    ],
)
def test_a_mistake_shows_before_any_trial(cli, words, message):
    status, _, said = cli("run", *FILE, *words, "out=s")
    assert (status, Path("s").exists()) == (2, False) and message in said, said


def space(*words):
    given = sort_words(["study=features", *words])
    return SearchSpace(given.fixed, given.swept)


def test_points_keep_to_hydras_meaning_and_to_the_keys_of_their_decoder():
    words = ["decoder=wiener,gru", "decoder.hidden=range(4,16,4)", "decoder.n_lags=interval(1,3)"]
    allowed, tried = space(*words, "decoder.learning_rate=tag(log,interval(1e-6,1))"), []
    for _ in range(40):
        tried.append(Tried(allowed.propose(tried, 0), None))
    points = pd.DataFrame(each.point for each in tried)
    assert points.query("decoder == 'wiener'").dropna(axis=1).columns.tolist() == [
        "decoder",
        "decoder.n_lags",
    ]
    assert set(points["decoder.hidden"].dropna()) == {4, 8, 12} and set(points["decoder.n_lags"]) == {1, 2, 3}
    assert 1e-4 < points["decoder.learning_rate"].median() < 1e-2


def test_later_points_gather_at_a_planted_optimum():
    allowed, tried = space("decoder.alpha=interval(0,10)"), []
    for _ in range(40):
        point = allowed.propose(tried, 0)
        tried.append(Tried(point, -abs(point["decoder.alpha"] - 7)))
    assert np.median([each.score for each in tried[20:]]) > -1.5  # at random it is -2.5


def dataset(lengths, labels=None, files=None):
    segments = []
    for number, length in enumerate(lengths):
        values, origin = 1e6 * number + np.arange(length)[:, None], Origin(str(files[number] if files else 0))
        events = [Event(float(time), 2.0, f"{number}:{time}") for time in range(0, length - 2, 5)]
        label = labels and labels[number]
        segments.append(Segment(None, 10, 10 + length, values, np.zeros(length, bool), events, label, origin))
    return Dataset(segments, 1.0, [], ["y"], {}, {}, cut=labels is not None)


@given(
    st.lists(st.tuples(st.integers(1, 400), st.integers(0, 2)), min_size=1, max_size=9), st.floats(0.1, 0.5)
)
def test_the_two_parts_share_no_sample_and_events_keep_their_samples(pieces, share):
    lengths, files = zip((200, 0), *pieces, strict=True)
    kept, held = hold_back(dataset(lengths, files=files), share, None)
    first, second = (
        np.concatenate([each.targets for each in part.segments]).ravel() for part in (kept, held)
    )
    assert len(np.union1d(first, second)) == len(first) + len(second) == sum(lengths)
    assert abs(len(second) - share * sum(lengths)) <= 15  # half of a segment that is too short to cut
    for segment in kept.segments + held.segments:
        assert len(segment.targets) == len(segment.bad) == segment.n_samples
        assert segment.targets[0, 0] % 1e6 == segment.start - 10
        for onset, duration, label in segment.events:
            number, time = map(int, label.split(":"))
            assert (
                segment.targets[int(onset), 0] == 1e6 * number + time
                and onset + duration <= segment.n_samples
            )


def test_cut_trials_that_are_sorted_by_class_give_the_last_of_each():
    _, held = hold_back(dataset([100] * 16, ["a"] * 8 + ["b"] * 8), 0.25, None)
    assert [each.targets[0, 0] // 1e6 for each in held.segments] == [6, 7, 14, 15]


def test_groups_are_held_back_whole():
    kept, held = hold_back(dataset([100] * 5, files=[0, 1, 2, 3, 3]), 0.25, "file")
    assert [[each.origin.file for each in part.segments] for part in (kept, held)] == [[*"012"], [*"33"]]
