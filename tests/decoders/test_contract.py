"""What every continuous decoder must do."""

import json
import pkgutil
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from torch import nn

import cortigrasp as cg
import cortigrasp.decoders
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.decoders.regressor import Regressor
from cortigrasp.features.front_ends import passthrough_front_end
from cortigrasp.runs.compose import CONF
from cortigrasp.stages.linear import Standardise


class Perceptron(nn.Module):
    def __init__(self, n_inputs, n_lags, n_targets, hidden=8):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Flatten(),
            nn.Linear(n_lags * n_inputs, hidden),
            nn.BatchNorm1d(hidden),
            nn.Tanh(),
            nn.Dropout(0.1),
            nn.Linear(hidden, n_targets),
        )

    def forward(self, windows):
        return self.layers(windows)


QUICK = {"n_lags": 3, "max_epochs": 2, "learning_rate": 0.03, "noise": 0.1, "drift": 0.1, "batch_size": 4}
# Config name -> (class, settings).
DECODERS = {
    "wiener": (cg.WienerFilter, {"n_lags": 3}),
    "cascade": (cg.WienerCascade, {"n_lags": 3}),
    "robust": (cg.RobustFilter, {"n_lags": 3}),
    "kalman": (cg.KalmanFilter, {"n_lags": 3, "inertia": 0.9}),
    "banded": (cg.BandedRidge, {"n_lags": 3, "n_candidates": 5}),
    "refined_cascade": (cg.RefinedCascade, QUICK),
    "gru": (cg.GRUDecoder, {**QUICK, "hidden": 8}),
    "tcn": (cg.TCNDecoder, {**QUICK, "hidden": 8, "cascade": True}),
    "auto": (cg.AutoDecoder, {"n_lags": 3, "effort": 0.2}),
    "custom": (partial(cg.CustomDecoder, Perceptron), QUICK),
}
NAMES = list("abcd")
STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore:The validation error was still falling")


def build(name, **changes):
    make, settings = DECODERS[name]
    return make(**settings | changes)


def planted(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = np.apply_along_axis(np.convolve, 0, rng.standard_normal((n + 3, 4)), np.ones(4) / 2, "valid")
    y = np.c_[np.tanh(x[:, 0] + np.roll(x[:, 1], 1)), 40 * x[:, 2] + 100] + 0.05 * rng.standard_normal((n, 2))
    return x * [1, 2, 0.5, 1] + [0, 5, -3, 0], y


@pytest.fixture(scope="module", params=DECODERS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fitted(name):
    return build(name).fit(*planted())


def test_no_decoder_is_left_out():
    for module in pkgutil.walk_packages(cortigrasp.decoders.__path__, "cortigrasp.decoders."):
        import_module(module.name)

    def leaves(kind):
        own = [child for child in kind.__subclasses__() if child.__module__.startswith("cortigrasp.decoders")]
        return {leaf for child in own for leaf in leaves(child)} or {kind}

    tested = {name: type(build(name)) for name in DECODERS}
    public = {kind for kind in map(partial(getattr, cg), cg.__all__) if isinstance(kind, type)}
    assert (
        leaves(Regressor) <= set(tested.values()) == {kind for kind in public if issubclass(kind, Regressor)}
    )
    configured = {path.stem: yaml.safe_load(path.read_text()) for path in (CONF / "decoder").iterdir()}
    regressors = {f"cortigrasp.{kind.__name__}" for kind in tested.values()}
    assert {name for name, config in configured.items() if config.get("_target_") in regressors} == set(
        DECODERS
    )


def test_config_has_the_class_defaults(name):
    config = yaml.safe_load((CONF / "decoder" / f"{name}.yaml").read_text())
    decoder = DECODERS[name][0]()
    assert config.pop("_target_") == f"cortigrasp.{type(decoder).__name__}"
    defaults = decoder.get_params()
    assert config.keys() == defaults.keys() - {"device"}
    assert all(config[key] == defaults[key] for key in config.keys() - {"seed", "groups", "network"})


def test_finds_a_planted_signal_in_new_data(fitted):
    assert fitted.score(*planted(seed=1)) > 0.6


def test_a_clone_is_unfitted_and_refits_alike_whatever_the_global_seed(fitted):
    x, y = planted()
    twin = clone(fitted)
    with pytest.raises(NotFittedError):
        twin.predict(x)
    before = torch.manual_seed(123).get_state()
    with torch.no_grad():
        twin.fit(x, y)
    np.testing.assert_array_equal(twin.predict(x), fitted.predict(x))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_future_does_not_change_the_past(fitted):
    x, _ = planted()
    changed = np.r_[x[:50], x[50:] + 1]
    difference = np.abs(fitted.predict(changed) - fitted.predict(x)).max(1)
    assert difference[:50].max() < 1e-10 < difference[50]


def test_a_gap_in_the_input_spoils_only_its_own_lags(fitted):
    x, _ = planted()
    x[100:103, 1] = np.nan
    predicted = fitted.predict(x)
    assert np.flatnonzero(np.isnan(predicted).any(1)).tolist() == list(range(100, 105))
    np.testing.assert_allclose(predicted[:100], fitted.predict(x[:100]), atol=1e-10)
    np.testing.assert_allclose(predicted[105:], fitted.predict(x[103:])[2:], atol=1e-10)


def test_a_test_fold_does_not_reach_its_decoder(name):
    x, y = planted(150)
    first = cg.cross_validate(build(name), x, y, n_folds=3)
    y[first.fold == 0] *= -3
    second = cg.cross_validate(build(name), x, y, n_folds=3)
    np.testing.assert_array_equal(second.predictions[first.fold == 0], first.predictions[first.fold == 0])
    assert not np.allclose(second.predictions[first.fold == 1], first.predictions[first.fold == 1])


def test_no_memory_crosses_a_trials_edge(name):
    x, y = (np.split(values, [20, 50, 55, 90, 130]) for values in planted(150))
    result = cg.cross_validate(build(name, n_lags=1), x, y, n_folds=3)
    alone = [result.decoders[index // 2].predict(trial) for index, trial in enumerate(x)]
    np.testing.assert_allclose(result.predictions, np.concatenate(alone), atol=1e-8)


def test_constant_and_repeated_columns_are_harmless(name):
    x, y = planted()
    x, y = np.c_[x, x[:, 0], np.full(len(x), 7.0)], np.c_[y, y[:, 0] - y[:, 1], np.ones(len(x))]
    predicted = build(name).fit(x, y).predict(x)
    assert np.corrcoef(predicted[:, 2], y[:, 2])[0, 1] > 0.8
    np.testing.assert_allclose(predicted[:, 3], 1, atol=1e-6)


def test_saved_and_loaded(fitted, tmp_path, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_ALLOW", f"{__name__}.Perceptron")
    fitted.save(tmp_path / "decoder.safetensors")
    loaded = cg.load(tmp_path)
    x, _ = planted(seed=1)
    assert type(loaded) is type(fitted)
    assert loaded.get_params() == fitted.get_params()
    np.testing.assert_array_equal(loaded.predict(x), fitted.predict(x))


@pytest.mark.parametrize("suffix", [".ts", ".pt2"])
def test_exported_and_streamed(fitted, suffix, tmp_path):
    facts = ChainFacts([""] * 4, [1.0] * 4, ["u", "v"], ["", ""], [1.0, 1.0])
    export(Chain(passthrough_front_end(NAMES, 10), Standardise(4), fitted, facts), tmp_path / f"d{suffix}")
    stream, (x, _) = open_decoder(tmp_path / f"d{suffix}"), planted(seed=2)
    state, outputs = stream.initial_state(), []
    for chunk in np.split(x, [0, 1, 1, 3, 6, 6, 7, 300]):
        output, state = stream(torch.from_numpy(chunk), state)
        outputs.append(output)
    np.testing.assert_allclose(torch.cat(outputs), fitted.predict(x), atol=1e-9)


def test_a_run_gives_the_numbers_of_cross_validate(name, cli, tmp_path):
    x, y = planted(200)
    pd.DataFrame(np.c_[x, y], columns=[*NAMES, "u", "v"]).to_csv(tmp_path / "data.csv", index=False)
    words = [f"decoder.{key}={value}" for key, value in DECODERS[name][1].items()]
    if name == "custom":
        words.append(f"decoder.network._target_={__name__}.Perceptron")
    status, _, errors = cli(
        "run", "study=features", f"data.path={tmp_path / 'data.csv'}", "data.sfreq=10", "data.targets=[u,v]",
        "data.neural=[a,b,c,d]", f"decoder={name}", *words, "cv.folds=3", "selection.keep=1",
        "selection.standardise=false", "chance.surrogates=5", "analyses.electrodes=false", "device=cpu",
        "save.figures=false", f"out={tmp_path / 'run'}",
    )  # fmt: skip
    assert status == 0, errors
    targets = json.loads((tmp_path / "run" / "metrics.json").read_text())["targets"]
    expected = cg.cross_validate(build(name), x, y, n_folds=3).fvaf
    np.testing.assert_allclose([targets[target]["fvaf_folds"] for target in "uv"], expected.T, atol=1e-6)
    assert not (tmp_path / "run" / ".checkpoints").exists()


@pytest.mark.parametrize("file", sorted(STORED.glob("*.safetensors")), ids=lambda file: file.stem)
def test_files_of_format_1_still_predict_the_same(file):
    expected = json.loads((STORED / "predictions.json").read_text())[file.stem]
    decoder = cg.CustomDecoder.load(file, Perceptron)
    np.testing.assert_allclose(decoder.predict(np.sin(np.arange(24.0)).reshape(6, 4)), expected, atol=1e-7)
