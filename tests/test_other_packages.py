"""What a really installed package adds is run, saved, exported, reopened and streamed like our own."""

import functools
import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import cortigrasp as cg
from cortigrasp import registry, testing
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.evaluation.splitters import SPLITTERS, Partition, Splitter
from cortigrasp.io.readers import Reader
from cortigrasp.runs import cache as _cache
from cortigrasp.runs.compose import compose_config
from cortigrasp.stages import Stage

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
QUICK = {"chance.surrogates": 20, "cv.folds": 4, "save.figures": False, "data.targets": ["force"]}
RNG = np.random.default_rng(0)
X = RNG.standard_normal((1200, 3))
# No linear decoder finds this force, but one behind the toy's stage does.
FORCE = np.abs(np.diff(X[:, 0], prepend=0)) + 0.1 * RNG.standard_normal(1200)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    source = shutil.copytree(Path(__file__).parent / "toy_package", folder / "source")
    offline = ["--no-build-isolation", "--no-index", "--no-deps", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "-t", folder / "site", source], check=True
    )
    return folder / "site"


def look_again():
    importlib.invalidate_caches()
    registry._installed.cache_clear()
    _cache._software.cache_clear()


@pytest.fixture
def toy(site, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    look_again()
    yield importlib.import_module("toy_bci")
    monkeypatch.undo()
    look_again()


def write(name, columns, names, rate=10, cues=None):
    rows = np.c_[columns, np.zeros(len(columns)) if cues is None else cues]
    Path(name).write_bytes(f"TOY {rate} {' '.join(names)}\n".encode() + rows.tobytes())
    return name


def grip(force=FORCE):
    return write("grip.toy", np.c_[X, force], ["C3", "Cz", "C4", "force"])


def run(settings, force=FORCE, **options):
    return cg.run("features", grip(force), QUICK | settings, progress=False, **options)


def streamed(step, samples):
    state, outputs = step.initial_state(), []
    for chunk in torch.from_numpy(samples).split(7):
        y, state = step(chunk, state)
        outputs.append(y)
    return torch.cat(outputs).detach().numpy()


def add_package(folder, name, version, entry_points):
    info = folder / f"{name}-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    (info / "entry_points.txt").write_text(entry_points)


def test_the_toys_keep_their_contracts(toy):
    testing.check_reader(toy.ToyReader, grip())
    testing.check_stage(toy.StepSize(3, power=2), 3)
    testing.check_stage(toy.BestColumns(5), 5)
    for decoder in (toy.MyWiener(2), toy.LeastSquares(), toy.NearestMean()):
        testing.check_decoder(decoder)
    testing.check_splitter(toy.ForwardInTime)


@pytest.mark.parametrize("decoder", ["my_wiener", "least_squares"])
def test_a_regressor_behind_a_stage_is_saved_exported_and_streamed(toy, cli, decoder):
    words = ["study=features", f"data.path={grip()}", "data.targets=[force]", "save.figures=false"]
    status, _, said = cli("run", *words, f"decoder={decoder}", "features.stages=[step_size]", "out=run")
    assert status == 0, said
    result = cg.open_run("run")
    assert result.metrics["decoded"] and result.metrics["targets"]["force"]["r"] > 0.95
    assert type(cg.load("run").decoder).__module__ == "toy_bci"
    assert cli("predict", "run", "grip.toy", "--out", "p.csv")[0] == 0
    offline = pd.read_csv("p.csv").iloc[-1000:]
    column = offline.columns[-1]
    assert np.corrcoef(offline[column], FORCE[-1000:])[0, 1] > 0.95
    assert cli("export", "run", "--out", "step.pt2")[0] == 0
    for file in ("run", "run/decoder.ts", "step.pt2"):  # as `live` opens them
        np.testing.assert_allclose(streamed(open_decoder(file), X)[-1000:, 0], offline[column], atol=1e-4)


def test_without_the_stage_nothing_is_decoded_and_its_arguments_count(toy):
    assert not run({}).metrics["decoded"]
    plain, squared = (
        run({"features.stages": [stage], "cache.gigabytes": 1}).metrics["targets"]["force"]["r"]
        for stage in (toy.StepSize, {"name": "step_size", "power": 4})
    )
    assert plain > 0.95 > squared


def test_a_classifier_behind_a_fitted_stage_is_saved_and_exported(toy, monkeypatch):
    rows, cues = 1e-6 * RNG.standard_normal((13_000, 3)), np.zeros(13_000)
    for number, cue in enumerate(range(500, 12_500, 500)):
        rows[cue : cue + 100, number % 2] += 1e-5 * np.hanning(100)
        cues[cue] = 1 + number % 2
    sizes, fit = [], toy.BestColumns.fit
    monkeypatch.setattr(toy.BestColumns, "fit", lambda self, x, y: sizes.append(len(x)) or fit(self, x, y))
    settings = {"decoder": "nearest_mean", "task.stages": ["best_columns"], "features.causal": True}
    settings |= {"cv.folds": 3, "task.step": 0.5, "chance.surrogates": 0, "save.figures": False}
    file = write("cues.toy", rows, ["C3", "C4", "Cz"], 100, cues)
    result = cg.run("grasp_type", file, settings, out="run", progress=False)

    scores = result.metrics["classification"]
    assert scores["classes"] == ["cue 1", "cue 2"] and scores["peak"]["accuracy"] > 0.9
    assert (max(sizes[:-1]), sizes[-1]) == (16, 24)  # only the saved decoder has seen all trials
    assert type(cg.load("run").decoder) is toy.NearestMean
    np.testing.assert_allclose(
        *(streamed(open_decoder(f), rows[:900]) for f in ("run", "run/decoder.ts")), atol=1e-5
    )


def test_a_splitter_decides_the_folds(toy):
    settings = {"cv.by": "forward", "cv.folds": 6, "decoder.n_lags": 1, "analyses.learning_curve": True}
    force = X[:, 0] + 0.3 * FORCE
    result = run(settings, force)
    assert [fold["start"] for fold in result.metrics["folds"]] == [60, 80, 100] and result.metrics["decoded"]
    # Only this splitter keeps the future out of a fold's fit.
    other_future = run(settings, np.r_[force[:800], -force[800:]])
    np.testing.assert_allclose(
        *(each.predictions.force_predicted[:200] for each in (result, other_future)), atol=1e-5
    )


@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]])
def test_a_sweep_takes_added_decoders_and_a_folder_of_studies(toy, cli, launcher):
    Path("mine/study").mkdir(parents=True)
    Path("mine/study/grip.yaml").write_text(
        "# @package _global_\ndefaults: [features, _self_]\nfeatures: {stages: [step_size]}\n"
        "data: {targets: [force]}\nsave: {figures: false}\nchance: {surrogates: 0}\n"
    )
    words = ["study=grip", f"data.path={grip()}", "decoder=least_squares,my_wiener", "out=sweep"]
    status, _, said = cli("run", "--config-dir", "mine", "-m", *words, *launcher)
    scores = [json.loads(file.read_text()) for file in Path("sweep").glob("*/metrics.json")]
    assert status == 0 and len(scores) == 2, said
    assert all(each["targets"]["force"]["r"] > 0.95 for each in scores)
    assert cli("compare", "sweep")[0] == 0  # which needs no folder of studies


def test_a_file_names_the_package_that_it_needs_and_its_export_needs_none(toy, monkeypatch, site):
    run({"decoder": "least_squares"}, out="run")
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder != str(site)])
    look_again()
    with pytest.raises(cg.CortigraspError, match="Install the package toy-bci"):
        cg.load("run")
    assert streamed(open_decoder("run/decoder.ts"), X).shape == (1200, 1)


def test_a_decoder_that_is_not_registered_is_still_exported(toy):
    class Unknown(cg.WienerFilter):
        pass

    result = run({"decoder": Unknown(n_lags=np.int64(2))}, X[:, 1], out="run")
    assert any("not registered" in each for each in result.metrics["notices"])
    assert not Path("run/decoder.safetensors").exists()
    np.testing.assert_allclose(streamed(open_decoder("run"), X)[100:, 0], X[100:, 1], atol=0.05)


def test_a_packages_version_is_in_the_caches_key(toy, monkeypatch, tmp_path):
    keys = []
    for version in ("1.0", "1.1"):
        add_package(tmp_path / version, "other", version, "[cortigrasp.stages]\nmore = toy_bci:StepSize\n")
        monkeypatch.syspath_prepend(tmp_path / version)
        look_again()
        keys.append(_cache._software())
    assert keys[0] != keys[1]


def test_a_broken_or_doubled_entry_is_named_and_stops_nothing_else(toy, monkeypatch, tmp_path):
    entries = "[cortigrasp.readers]\nbad = nowhere:Reader\n[cortigrasp.decoders]\n"
    entries += "my_wiener = toy_bci:LeastSquares\nwiener = toy_bci:LeastSquares\n"
    add_package(tmp_path / "more", "other", "1", entries)
    monkeypatch.syspath_prepend(tmp_path / "more")
    look_again()
    result = run({"decoder": "wiener"})
    assert type(result.decoder.decoder) is cg.WienerFilter
    assert any("'bad' of the package other" in each for each in result.metrics["notices"])
    with pytest.raises(cg.CortigraspError, match="other.*toy-bci each add 'my_wiener'"):
        run({"decoder": "my_wiener"})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features.stages": ["stepsize"]}, "Did you mean 'step_size'"),
        ({"features.stages": ["best_columns"]}, "learns from data"),
        ({"features.stages": [{"name": "step_size", "powr": 2}]}, "powr"),
        ({"features.stages": ["nowhere.Stage"]}, "cannot be imported"),
        ({"features.stages": ["json.JSONDecoder"]}, "no subclass"),
        ({"decoder": "least_squares", "decoder.rigde": 2}, "Did you mean 'decoder.ridge'"),
        ({"decoder": "nearest_mean"}, "cannot decode a continuous target"),
        ({"decoder": cg.WienerFilter}, "an instance"),
    ],
)
def test_mistakes_are_named(toy, settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        run(settings)


class SeesTheChunk(Stage):
    def forward(self, x, state, seen):
        return x - x.mean(0), state


class Forgets(Stage):
    def forward(self, x, state, seen):
        return x.cumsum(0), state


class WorksInPlace(Stage):
    def forward(self, x, state, seen):
        return x.mul_(2), state


class TestsOnTraining(Splitter):
    __test__ = False

    def split(self, units, validate):
        return [Partition("all", [0, 1, 2], [3] * validate, [2, 4])]


class Halves(Stage):
    def forward(self, x, state, seen):
        return x[seen % 2 :: 2], state


class KeepsItsPower(Stage):
    def __init__(self, power=1):
        super().__init__()
        self.power = power

    def forward(self, x, state, seen):
        return x**self.power, state


class Mixes(Stage):
    def __init__(self, n_inputs):
        super().__init__(n_inputs=n_inputs)
        self.keep("weights", torch.randn(n_inputs, n_inputs), stored=True)

    def forward(self, x, state, seen):
        return x @ self.weights, state


class Waits(Stage):
    def __init__(self, history):
        super().__init__(history=history)
        self._settings = {"history": history}

    def forward(self, x: torch.Tensor, state: torch.Tensor, seen: int):
        return x, state


@pytest.mark.parametrize(
    ("stage", "fault"),
    [
        (SeesTheChunk, "later samples"),
        (Forgets, "Other chunks"),
        (Halves, "its clock"),
        (functools.partial(KeepsItsPower, power=2), "Pass each argument"),
        (KeepsItsPower(2), "do not record"),
    ],
)
def test_a_run_refuses_a_stage_that_breaks_the_contract(toy, stage, fault):
    with pytest.raises(cg.CortigraspError, match=fault):
        run({"features.stages": [stage]})


def test_cached_features_are_those_of_the_stage_that_is_saved(toy):
    for seed in (0, 1):
        result = run(
            {"features.stages": [Mixes], "cache.gigabytes": 1, "seed": seed, "decoder": "wiener"}, X[:, 0]
        )
        np.testing.assert_allclose(result.decoder.predict(X)[100:, 0], X[100:, 0], atol=0.1)


@pytest.mark.parametrize("history", [0, 2, 10, 13])
def test_an_adapting_classifier_scores_what_it_streams_behind_a_stage_with_a_past(history):
    def day(seed):
        samples = 1e-5 * np.random.default_rng(seed).standard_normal((8000, 3))
        raw = cg.Recording.from_arrays(samples, 100, ["C3", "Cz", "C4"], types="eeg").raw
        raw.annotations.append(3 + 6.0 * np.arange(12), 4.0, ["left", "right"] * 6)
        return raw

    settings = {
        "features.stages": [functools.partial(Waits, history=history)],
        "data.labels": ["left", "right"],
    }
    settings |= {"chance.surrogates": 0, "save.figures": False, "task.step": 5.0}
    result = cg.run("motor_imagery", day(0), settings, test=day(1), progress=False)
    stream = result.decoder.predict(day(1).get_data().T)[:, 0]
    assert np.abs(result.predictions["p(left)"].to_numpy()[:, None] - stream).min(1).max() < 1e-9


def test_a_run_refuses_folds_that_leak(toy, monkeypatch):
    monkeypatch.setitem(SPLITTERS.built_in, "leaky", TestsOnTraining)
    with pytest.raises(cg.CortigraspError, match="two roles in fold all"):
        run({"cv.by": "leaky", "cv.folds": 5})


def test_a_studys_decoder_keys_are_left_out_where_an_added_decoder_has_none(toy):
    assert "n_lags" not in compose_config(["study=onset", "decoder=least_squares"]).decoder
    assert compose_config(["study=onset", "decoder=my_wiener"]).decoder["n_lags"] == 1


def test_each_check_can_fail(toy):
    class Unseeded(toy.LeastSquares):
        def fit_split(self, *arguments):
            super().fit_split(*arguments)
            self.model.bias += 0.01 * torch.rand(1)

    for check, fault in [
        (lambda: testing.check_stage(SeesTheChunk(), 2), "later samples"),
        (lambda: testing.check_stage(Forgets(), 2), "Other chunks"),
        (lambda: testing.check_stage(WorksInPlace(), 2), "changes the chunk"),
        (lambda: testing.check_stage(type("Mine", (toy.StepSize,), {})(2), 2), "not registered"),
        (lambda: testing.check_decoder(Unseeded()), "second fit"),
        (lambda: testing.check_decoder(toy.LeastSquares(ridge=1e6)), "It scores"),
        (lambda: testing.check_splitter(TestsOnTraining), "two roles"),
        (lambda: testing.check_reader(Reader, grip()), "Toy is chosen"),
    ]:
        with pytest.raises(AssertionError, match=fault):
            check()
