import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from scipy import stats

from cortigrasp.cli._main import main
from cortigrasp.report import page as _page
from cortigrasp.runs.folder import fold_overlap

QUICK = ["study=features", "decoder=wiener", "cv.folds=6", "chance.surrogates=20", "save.figures=false"]
QUICK += ["analyses.bands=false", "analyses.electrodes=false", "data.targets=[y]", "data.sfreq=10"]
SMALL = [
    "chance.surrogates=0",
    "cv.folds=3",
    "save.figures=false",
    "features.ica=false",
]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Channel a carries the target, b a little of it, and c none."""
    folder = tmp_path_factory.mktemp("compare")
    x = np.random.default_rng(0).normal(size=(600, 4))
    table = np.c_[x[:, :3], x[:, 0] + 0.4 * x[:, 1] + 0.3 * x[:, 3]]
    np.savetxt(folder / "table.csv", table, delimiter=",", header="a,b,c,y", comments="")
    words = [*QUICK, f"data.path={folder / 'table.csv'}", "decoder.n_lags=2", "channels=c,a,b"]
    assert main(["run", "-m", *words, f"out={folder / 'sweep'}"]) == 0
    return folder / "sweep"


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "draws" not in request.node.name:
        monkeypatch.setattr(_page, "draw_image", lambda *_: _page.Image(b"", b""))


def read(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def variant(grid, name, r=None, settings=(), **changes):
    """Copy a real run, and plant other scores, settings or facts in it."""
    folder = Path(shutil.copytree(grid / "channels-a", Path("runs") / name))
    metrics = metrics_of(folder) | changes
    if r is not None:
        metrics["targets"]["y"] |= {"r": r, "r_folds": [r] * 6}
    (folder / "metrics.json").write_text(json.dumps(metrics))
    config = yaml.safe_load((folder / "config.yaml").read_text())
    (folder / "config.yaml").write_text(yaml.safe_dump(config | dict(settings)))
    return folder


def test_it_ranks_tests_draws_and_ends_with_a_command_that_works(cli, grid):
    status, printed, said = cli("compare", grid, "--out", "found")
    rows = read("found/comparison.csv")
    assert (status, [row["channels"] for row in rows]) == (0, ["a", "b", "c"])
    assert [row["verdict"] for row in rows] == ["best", "worse", "worse"]
    assert "best of 3 is optimistic" in said
    assert "different" not in said

    a, b = (np.array(metrics_of(grid / f"channels-{name}")["targets"]["y"]["r_folds"]) for name in "ab")
    # Of six folds, one tests and four train.
    t = stats.ttest_rel(a, b).statistic / np.sqrt(1 + 6 / 4)
    pairs = read("found/tables/pairs.csv")
    assert float(pairs[0]["p uncorrected"]) == pytest.approx(2 * stats.t.sf(t, 5))
    assert float(rows[1]["95% to"]) == pytest.approx((a - b).mean() * (1 + stats.t.ppf(0.975, 5) / t))
    strongest = min(pairs, key=lambda pair: float(pair["p uncorrected"]))
    assert float(strongest["corrected p"]) == pytest.approx(3 * float(strongest["p uncorrected"]))

    page = Path("found/report.html").read_text()
    assert (page.count("data:image/png;base64,iVBOR"), "optimistic" in page) == (2, True)
    assert list(read("found/tables/settings.csv")[0]) == ["run", "channels"]
    command = shlex.split(printed.splitlines()[-1])
    assert command[:3] == ["cortigrasp", "export", str(grid / "channels-a")]
    assert cli(*command[1:])[0] == 0
    assert torch.jit.load(command[-1]).sfreq == 10


def test_subjects_give_the_mean_its_error_and_a_paired_test(cli, grid):
    planted = {"a": [0.5, 0.7, 0.6, 0.4], "b": [0.4, 0.55, 0.58, 0.9][:3]}
    for channel, scores in planted.items():
        for subject, r in enumerate(scores):
            variant(grid, f"{channel}{subject}", r, {"channels": channel}, inputs={"file": str(subject)})
    status, printed, said = cli("compare", "runs")
    first, second = read("runs/comparison/tables/methods.csv")
    assert (status, first["method"], first["recordings"], second["recordings"]) == (0, "channels=a", "4", "3")
    assert float(first["mean r"]) == pytest.approx(0.55)
    assert float(first["s.e.m."]) == pytest.approx(np.std(planted["a"], ddof=1) / 2)
    assert float(second["corrected p"]) == pytest.approx(
        stats.ttest_rel(planted["a"][:3], planted["b"]).pvalue
    )
    assert "Not every recording was run with channels=b" in said
    assert "export runs/a1 " in printed
    assert cli("compare", "runs")[1] == printed  # its own folder is neither a run nor in the way


@pytest.mark.parametrize(
    ("changes", "warning", "verdict"),
    [
        ({"inputs": {"file": "other"}}, "different data", "not tested: other data"),
        (
            {"folds": [{"start": 0, "stop": 30}, {"start": 30, "stop": 60}]},
            "different folds",
            "not tested: other folds",
        ),
        ({"settings": {"protocol": "published"}}, "different protocols", "worse"),
        ({"versions": {"cortigrasp": "0.0.1"}}, "different versions", "worse"),
    ],
)
def test_runs_that_are_not_alike_get_a_warning(cli, grid, changes, warning, verdict):
    other = variant(grid, "other", 0.1, **{"settings": {"channels": "b"}} | changes)
    said = cli("compare", grid / "channels-a", other, "--out", "found")[2]
    assert warning in said
    assert warning in Path("found/report.html").read_text()
    assert read("found/comparison.csv")[1]["verdict"] == verdict


def test_other_lags_are_still_paired_and_other_folds_are_not(cli, grid):
    words = [*QUICK, f"data.path={grid.parent / 'table.csv'}", "channels=b"]
    cli("run", *words, "decoder.n_lags=6", "out=lags")
    said = cli("compare", grid / "channels-a", "lags", "--out", "found")[2]
    assert "slightly different folds" in said
    assert read("found/comparison.csv")[1]["verdict"] == "worse"
    assert fold_overlap([{"start": 0, "stop": 10}], [{"start": 5, "stop": 20}]) == 0.25
    assert fold_overlap([{"trials": [1, 2]}, {"trials": [3]}], [{"trials": [1, 3]}, {"trials": [2]}]) == 0


def test_simulated_subjects_are_one_method_though_the_decoder_takes_their_seed(cli, grid):
    config = yaml.safe_load((grid / "channels-a" / "config.yaml").read_text())
    for seed in (0, 1):
        decoder = config["decoder"] | {"seed": seed}
        own = {"seed": seed, "decoder": decoder, "data": config["data"] | {"path": None}}
        variant(grid, str(seed), settings=own, inputs={})
    cli("compare", "runs")
    assert [row["recordings"] for row in read("runs/comparison/tables/methods.csv")] == ["2"]


def test_a_narrow_terminal_breaks_no_name_or_number(cli, grid, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "60")
    lines = cli("compare", grid, "--out", "found")[1].splitlines()
    own = [line for line in lines if line.split()[:2] == ["2", "channels-b"]]
    assert len(own) > 1
    assert "worse" in own[-1]
    assert max(map(len, own)) <= 60


def test_a_winner_that_decodes_nothing_is_called_so(cli, grid):
    assert "does not beat chance" in cli("compare", grid / "channels-c", "--out", "found")[1]


def test_copies_and_undefined_scores_do_not_upset_it(cli, grid):
    variant(grid, "one"), variant(grid, "two")
    metrics = metrics_of(grid / "channels-a")["targets"]
    metrics["y"] |= {"r": None, "r_folds": [None] * 6}
    variant(grid, "flat", settings={"channels": "c"}, targets=metrics)
    variant(grid, "report", days=[])
    assert "report over days" in cli("compare", "runs", "runs/one", "--out", "found")[2]
    rows = read("found/comparison.csv")
    assert [row["run"] for row in rows] == ["one", "two", "flat"]
    assert [row["verdict"] for row in rows[1:]] == ["no clear difference", "not tested: too few folds"]


def test_names_stay_text_and_simulated_runs_are_labelled(cli, grid):
    name = "=1+1 <b>$x$ it's"
    variant(grid, name, 0.99, {"channels": "<i>"}, simulated=True), variant(grid, "real")
    printed = cli("compare", "runs")[1]
    assert read("runs/comparison/comparison.csv")[0]["run"] == f"'{name} (simulated)"
    page = Path("runs/comparison/report.html").read_text()
    assert "<b>" not in page
    assert "<i>" not in page
    assert shlex.split(printed.splitlines()[-1])[2] == f"runs/{name}"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere"], "is no folder"),
        (["empty"], "holds no finished run"),
        (["runs/damaged"], "is damaged"),
        (["runs/good", "--by", "accuracy"], "cannot be ranked by accuracy"),
        (["runs/good", "--target", "Y"], "Did you mean 'y'"),
        (["runs/good", "--out", "runs/damaged"], "not a comparison's"),
    ],
)
def test_mistakes_are_explained(cli, grid, words, message):
    Path("empty").mkdir()
    variant(grid, "good"), variant(grid, "damaged", targets={"y": {}})
    status, _, said = cli("compare", *words)
    assert status == 2
    assert message in said


def test_classifiers_are_ranked_by_their_final_score_and_apart_from_other_runs(cli, grid):
    words = [
        "study=grasp_type",
        "simulation.sfreq=100",
        *SMALL,
        "simulation.n_trials=30",
        "task.tmin=0.5",
        "task.tmax=1",
        "task.step=0.5",
    ]
    words += ["channels=left_sensorimotor,right_temporal"]
    assert cli("run", "-m", *words, "out=sweep")[0] == 0
    status, printed, _ = cli("compare", "sweep")
    best, other = read("sweep/comparison/comparison.csv")
    assert (status, best["simulated"], "SIMULATED" in printed) == (0, "1", True)
    by_fold = []
    for row in (best, other):
        times = metrics_of(row["folder"])["classification"]["final"]["time_folds"]
        trials = read(f"{row['folder']}/predictions.csv")
        trials = [t for t in trials if float(t["time"]) == times[int(t["fold"]) - 1]]
        assert float(row["accuracy"]) == pytest.approx(
            np.mean([t["label"] == t["predicted"] for t in trials])
        )
        by_fold.append(
            [np.mean([t["label"] == t["predicted"] for t in trials if t["fold"] == k]) for k in "123"]
        )
    assert float(other["mean difference"]) == pytest.approx(np.subtract(*by_fold).mean())
    assert "cannot be ranked together" in cli("compare", "sweep", grid)[2]


def test_whole_movements_are_ranked_and_a_zero_phase_winner_is_refitted_for_export(cli):
    words = [
        "study=synergy_weights",
        *SMALL,
        "simulation.n_trials=24",
        "chance.surrogates=100",
        "channels=auto,sensorimotor",
    ]
    assert cli("run", "-m", *words, "out=sweep")[0] == 0
    joint = next(iter(metrics_of("sweep/channels-auto")["targets"]))
    printed = cli("compare", "sweep", "--by", "fvaf", "--target", joint)[1]
    rows = read("sweep/comparison/comparison.csv")
    expected = [metrics_of(row["folder"])["targets"][joint]["fvaf"] for row in rows]
    assert [float(row["FVAF"]) for row in rows] == expected == sorted(expected, reverse=True)
    assert float(rows[1]["corrected p"]) > 0
    for command in printed.splitlines()[-1].split(" && "):
        assert cli(*shlex.split(command)[1:])[0] == 0
    winner = next(row["run"] for row in rows if row["decoded"] == "yes")
    assert Path(f"checkpoints/{winner}.ts").exists()
