import re
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import cortigrasp as cg
from cortigrasp.decoders.neural.cores import GRUCore, TCNCore
from cortigrasp.decoders.neural.gradient import spread_validation
from cortigrasp.solvers.split import Split

pytestmark = pytest.mark.filterwarnings("ignore:The validation error was still falling")
CLEAN = {"noise": 0, "drift": 0, "weight_decay": 0, "batch_size": 8, "learning_rate": 0.02}


def noise(n=600, seed=0):
    return np.random.default_rng(seed).standard_normal((n, 3))


def product(x):
    """No function of one linear filter gives this."""
    return x[:, 0] * np.roll(x[:, 1], 1) + x[:, 2]


@pytest.mark.parametrize("decoder", [cg.GRUDecoder, cg.TCNDecoder])
def test_a_network_learns_what_the_cascade_leaves(decoder):
    x, new = noise(), noise(seed=1)
    cascade = cg.WienerCascade(2).fit(x, product(x))
    untrained = decoder(2, cascade=True, max_epochs=0).fit(x, product(x))
    np.testing.assert_allclose(untrained.predict(new), cascade.predict(new), atol=1e-10)
    trained = decoder(2, 16, cascade=True, max_epochs=5, **CLEAN).fit(x, product(x))
    assert trained.score(new, product(new)) > 0.8 > 0.6 > cascade.score(new, product(new))


def test_refining_starts_at_the_cascade_and_beats_it():
    x, new = np.exp(noise() / 2), np.exp(noise(seed=1) / 2)  # skewed, which misleads the closed form
    y, new_y = ((values @ [1, -1, 0.5]) ** 2 * 30 + 5 for values in (x, new))
    cascade = cg.WienerCascade(2).fit(x, y)
    np.testing.assert_allclose(
        cg.RefinedCascade(2, max_epochs=0).fit(x, y).predict(new), cascade.predict(new), atol=1e-3
    )
    assert (
        cg.RefinedCascade(2, max_epochs=8, **CLEAN).fit(x, y).score(new, new_y)
        > cascade.score(new, new_y) + 0.1
    )


@pytest.mark.parametrize("decoder", [cg.GRUDecoder, cg.TCNDecoder, cg.RefinedCascade])
def test_the_float32_validation_error_is_that_of_the_float64_model(decoder):
    x = noise(300) * 1e-6 + 1e-3
    y = product(noise(300)) * 1e4 + 1e9
    result = cg.cross_validate(decoder(3, max_epochs=2, **CLEAN), x, y, n_folds=3)
    fitted, rows = result.decoders[0], np.flatnonzero(result.fold == 1)
    missed = fitted.predict(x[rows[0] - 2 : rows[-1] + 1])[2:, 0] - y[rows]
    assert fitted.n_epochs_ > 0
    assert min(fitted.validation_errors_) == pytest.approx(
        (missed**2).mean() / y[result.fold == 2].var(), rel=1e-4
    )


@pytest.mark.parametrize("n_lags", [1, 2, 6, 11])
def test_the_convolutions_see_exactly_their_lags(n_lags):
    torch.manual_seed(0)
    core, x = TCNCore(2, 1, 4, n_lags), torch.randn(1, 20, 2, requires_grad=True)
    nn.init.normal_(core.layers[-1].weight)
    core.batch(x)[0, 15].backward()
    assert x.grad[0].any(1).nonzero()[:, 0].tolist() == list(range(16 - n_lags, 16))


def test_the_gru_leaves_the_state_that_it_was_given_alone():
    core, state = GRUCore(2, 1, 4), torch.ones(4)
    assert not torch.equal(core(torch.ones(3, 2), state, 0)[1], state)
    assert torch.equal(state, torch.ones(4))


def test_training_on_noise_stops_early_and_seeds_differ():
    x, y = noise(200), noise(200, seed=5)[:, 0]
    fits = [
        cg.TCNDecoder(3, min_epochs=1, max_epochs=50, patience=2, seed=seed, **CLEAN).fit(x, y)
        for seed in (0, 1)
    ]
    errors = fits[0].validation_errors_
    assert len(errors) - 1 == np.argmin(errors[1:]) + 3 < 10
    assert errors[1] != fits[1].validation_errors_[1]


def test_a_constant_validation_block_does_not_leave_the_network_untrained():
    x = noise(300)
    y = np.where(np.arange(300) // 100 == 1, 0, x[:, 0])
    result = cg.cross_validate(cg.TCNDecoder(1, min_epochs=3, max_epochs=4, **CLEAN), x, y, n_folds=3)
    assert result.decoders[0].n_epochs_ >= 3
    assert result.fvaf[0, 0] > 0.7


def test_a_validation_block_that_has_drifted_does_not_leave_the_network_untrained():
    x = noise(300)
    y = np.where(np.arange(300) // 100 == 1, -x[:, 0], x[:, 0])  # there a constant beats all that is learnt
    result = cg.cross_validate(cg.TCNDecoder(1, max_epochs=3, **CLEAN), x, y, n_folds=3)
    assert np.argmin(result.decoders[0].validation_errors_) == 0
    assert result.r[0, 0] > 0.9


def test_one_short_validation_block_is_traded_for_several_stretches():
    time = torch.arange(403.0, dtype=torch.float64)[:, None]
    whole = Split.of(time, time, np.split(np.arange(3, 403), [360]), n_lags=4)
    training, held_out = spread_validation(whole.take([0]), whole.take([1]))
    assert [(int(run.y[0]), len(run.y)) for run in held_out] == [(93, 10), (193, 10), (293, 10), (393, 10)]
    assert sorted(torch.cat([run.y for run in training + held_out])[:, 0].tolist()) == list(range(3, 403))
    assert all(torch.equal(run.x[3:], run.y) for run in training + held_out)

    two_files = Split.of(time, time, [np.arange(3, 360), np.arange(363, 403)], 4, lengths=[360, 43])
    assert len(spread_validation(two_files.take([0]), two_files.take([1]))[1]) == 1


@pytest.mark.filterwarnings("ignore:TCNDecoder collapsed")
def test_divergence_and_too_few_epochs_are_told():
    x = noise(200)
    with pytest.warns(cg.CortigraspWarning, match="diverged"):
        decoder = cg.TCNDecoder(2, max_epochs=1, learning_rate=1e30, batch_size=2).fit(x, product(x))
    assert np.isfinite(decoder.predict(x)).all()
    with pytest.warns(cg.CortigraspWarning, match="Raise max_epochs"):
        cg.TCNDecoder(2, max_epochs=1, **CLEAN).fit(x, product(x))


@pytest.mark.parametrize("setting", [{"hidden": 0}, {"noise": -1}, {"patience": 0}, {"cascade": "yes"}])
def test_wrong_settings(setting):
    with pytest.raises(cg.CortigraspError, match=f"{next(iter(setting))} must be"):
        cg.GRUDecoder(**setting).fit(noise(), noise())


@pytest.fixture
def my_net(tmp_path, monkeypatch):
    """The module of the manual."""
    manual = (Path(__file__).parents[3] / "docs" / "decoders.md").read_text()
    (tmp_path / "my_net.py").write_text(re.search(r"```python\n(# my_net.py.*?)```", manual, re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("my_net").MyNet
    sys.modules.pop("my_net", None)


def test_a_file_never_imports_its_module_unasked(my_net, tmp_path, monkeypatch):
    x = noise(100)
    decoder = cg.CustomDecoder(partial(my_net, hidden=5), 2, max_epochs=1, **CLEAN).fit(x, x[:, 0])
    decoder.save(tmp_path / "decoder.safetensors")
    del sys.modules["my_net"]
    monkeypatch.setenv("CORTIGRASP_ALLOW", "my_net.Other")
    with pytest.raises(cg.CortigraspError, match="not imported unasked"):
        cg.load(tmp_path)
    np.testing.assert_array_equal(cg.CustomDecoder.load(tmp_path, my_net).predict(x), decoder.predict(x))
    assert "my_net" not in sys.modules
    monkeypatch.setenv("CORTIGRASP_ALLOW", "my_net.Other,my_net.MyNet")
    np.testing.assert_array_equal(cg.load(tmp_path).predict(x), decoder.predict(x))


class Misshapen(nn.Linear):
    def __init__(self, n_inputs, n_lags, n_targets):
        super().__init__(n_inputs, n_targets)


class Unscriptable(Misshapen):
    def forward(self, windows):
        return (lambda: super(Misshapen, self).forward(windows[:, -1]))()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.Linear(2, 2), "class or a partial"),
        (nn.Linear, "n_targets by name"),
        (Misshapen, r"gave \(3, 11, 3\)"),
        (partial(Misshapen, act=nn.ReLU()), "cannot be saved"),
    ],
)
def test_a_wrong_module_is_explained(network, message):
    with pytest.raises(cg.CortigraspError, match=message):
        cg.CustomDecoder(network).fit(noise(), noise())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "cannot be built"),
        ([f"decoder.network._target_={__name__}.Unscriptable"], "cannot compile"),
    ],
)
def test_a_run_refuses_a_module_before_training(words, message, cli, tmp_path):
    status, _, errors = cli("run", "study=features", "decoder=custom", *words, f"out={tmp_path}")
    assert status == 2 and message in errors
