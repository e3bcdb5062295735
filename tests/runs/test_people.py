"""A study of many people: who is who, one job each, and the paper's table."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from made_up import CAP, Person, accuracy, run
from scipy import stats

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.report.page import Table, as_latex
from cortigrasp.report.people import paired_tests

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

QUICK = {"decoder": "wiener", "decoder.n_lags": 1, "cv.folds": 3, "chance.surrogates": 50, "data.sfreq": 10}
QUICK |= {"data.targets": "y", "save.figures": False, "analyses.bands": False, "analyses.electrodes": False}
GAINS = {"P1": 1, "P2": -1, "P10": 0}  # so one person's decoder fails on the next


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for person, gain in GAINS.items():
        for day in (1, 2):
            x = rng.normal(size=(400, 3))
            x[:, 2] = gain * x[:, 0] + 0.3 * x[:, 2]
            np.savetxt(f"{person}_day{day}.csv", x, delimiter=",", header="a,b,y", comments="")


def read(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_patterns_label_the_files_and_inspect_suggests_them(cli):
    dataset = load_dataset("P*.csv", sfreq=10, subject_pattern=r"P\d+", session_pattern=r"day(\d)")
    assert [segment.origin[1:] for segment in dataset.segments] == [
        (day, own) for own in GAINS for day in "12"
    ]
    for pattern, message in (
        ("Q", "finds nothing in the name or path of P1_day1"),
        ("P(", "no regular expr"),
    ):
        with pytest.raises(cg.CortigraspError, match=message):
            load_dataset("P*.csv", sfreq=10, subject_pattern=pattern)
    files = json.loads(cli("inspect", "P*.csv", "--json")[1])["files"]
    assert (files["subject_pattern"], files["session_pattern"]) == (r"P\d+", r"day\d+")


def test_each_person_is_a_job_with_their_own_test_files_and_compare_gives_the_table(cli):
    words = [f"{key}={value}" for key, value in QUICK.items()] + ["study=features", "decoder=wiener,cascade"]
    words += [
        "data.path=P*_day1.csv",
        "test.path=P*_day2.csv",
        r"data.subject_pattern=P\d{1,2}",
        "each=subject",
    ]
    assert cli("run", *words[1:-5], "study=features", "each=subject")[0] == 2
    assert cli("run", "-m", *words, "analyses.learning_curve=true", "out=s")[0] == 0
    metrics = cg.open_run("s/subject-P2__decoder-wiener").metrics
    assert [Path(name).name for name in (*metrics["inputs"], *metrics["test_inputs"])] == [
        "P2_day1.csv",
        "P2_day2.csv",
    ]
    assert "6 skipped" in cli("run", "-m", *words, "analyses.learning_curve=true", "out=s")[1]

    assert cli("compare", "s")[0] == 0
    people = {row["person"]: row for row in read("s/comparison/tables/people.csv")}
    assert float(people["P2"]["wiener"]) == pytest.approx(metrics["targets"]["y"]["r"])
    assert {name: row["cascade verdict"] == "decoded" for name, row in people.items()} == {
        name: gain != 0 for name, gain in GAINS.items()
    }
    assert [row["decoded"] for row in read("s/comparison/tables/group.csv")] == ["2", "2"]
    assert read("s/comparison/tables/learning_curve.csv")
    assert ">P10<" in Path("s/comparison/figures/people.svg").read_text(encoding="utf-8")
    methods = Path("s/comparison/methods.md").read_text(encoding="utf-8")
    assert "of 3 people" in methods and "- Flint et al., 2014." in methods and "Barachant" not in methods

    settings = QUICK | {"data.subject_pattern": r"P\d+"}
    results = cg.run_each("features", "P*_day1.csv", settings, test="P*_day2.csv", progress=False)
    assert list(results) == list(GAINS)
    assert results["P2"].metrics["targets"]["y"]["r"] == pytest.approx(metrics["targets"]["y"]["r"])


def test_sessions_of_different_people_are_not_joined_and_unknown_ones_are_refused():
    settings = QUICK | {"chance.surrogates": 0, "data.subject_pattern": r"P\d+"}
    with pytest.raises(cg.CortigraspError, match=r"Set data\.session_pattern"):
        cg.run_each("features", "P*.csv", settings, each="session", progress=False)
    settings["data.session_pattern"] = r"day\d"
    results = cg.run_each("features", "P?_*.csv", settings, each="session", progress=False)
    assert list(results) == ["P1_day1", "P1_day2", "P2_day1", "P2_day2"]


def test_the_paired_test_is_exact_for_a_few_people():
    first = np.array([0.61, 0.72, 0.53, 0.84, 0.65, 0.96, np.nan])
    second = first - np.arange(1, 8) / 100
    tests = paired_tests({"a": first, "b": second})
    assert (tests["people"], tests["p"]) == ([6], [pytest.approx(2 / 2**6)])
    assert tests["dz"][0] == pytest.approx(stats.ttest_rel(first[:6], second[:6]).statistic / 6**0.5)


def test_names_stay_text_in_latex():
    text = as_latex(Table("t", "5%", {"a_b": [r"\input{x} & $"]}), simulated=True)
    assert r"\textbackslash{}input\{x\} \& \$" in text and r"\caption{5\% Simulated data.}" in text


def test_pooled_people_are_decoded_and_the_export_gives_the_offline_probabilities(tmp_path):
    people = [
        Person(("left", "right") * 8, mu=0.4, names=("C3", "Cz", "C4"), seed=seed) for seed in range(12)
    ]
    for gain, person in enumerate(people, 1):
        person.x[0] *= 1 + gain / 4  # only recentring puts them on one scale
    raws, labels = [person.raw for person in people], [f"P{number}" for number in range(11)]
    held_out = run("motor_imagery", raws[:11], data__subjects=labels)
    assert accuracy(held_out) > 0.9 and max(held_out.metrics["classification"]["accuracy"]) > 0.7

    result = run("motor_imagery", raws[:11], raws[11], data__subjects=labels)
    result.export(tmp_path / "decoder.ts")
    step = torch.jit.load(tmp_path / "decoder.ts")
    streamed = step(torch.tensor(people[11].x.T), step.initial_state())[0][:, 0].numpy()
    offline = result.predictions.filter(like="left").iloc[:, -1].to_numpy()
    assert accuracy(result) > 0.9
    assert np.abs(offline[:, None] - streamed).min(axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("study", "settings"),
    [("motor_imagery", {}), ("grasp_type", {"features.average_reference": True, "artefacts": "keep"})],
)
def test_named_channels_give_the_score_and_the_decoder_of_such_a_cap(study, settings, tmp_path):
    raw, cap = (
        Person(mu=0.7).plant("eyes").raw,
        [name for name in CAP if name[:2] in ("Fp", "FC", "C3", "C4")],
    )
    named, worn = run(study, raw, channels=cap, **settings), run(study, raw.copy().pick(cap), **settings)
    np.testing.assert_allclose(named.predictions.iloc[:, -1], worn.predictions.iloc[:, -1], atol=1e-9)
    named.export(tmp_path / "cap.ts")
    assert torch.jit.load(tmp_path / "cap.ts").channel_names == cap
    assert named.metrics["controls"]["cue"] is not None and worn.metrics["controls"]["cue"] is None
