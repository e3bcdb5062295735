import json
from pathlib import Path

import numpy as np
import pytest
import torch

import cortigrasp as cg
from cortigrasp.decoders.auto.members import FeatureRuns, InnerFolds, fold_sizes
from cortigrasp.decoders.auto.networks import EachCopy, LSTMEnsemble, PerceptronEnsemble, fit_network
from cortigrasp.decoders.inputs import Series
from cortigrasp.stages.base import run_stages
from cortigrasp.training.plan import Augmentation


def noise(n, seed=0, n_features=3):
    return np.random.default_rng(seed).standard_normal((n, n_features))


def three_kinds(x):
    """One target for the lags, one for the long history, and one for the networks."""
    slow = np.convolve(x[:, 1], 0.95 ** np.arange(100))[: len(x)]
    return np.c_[np.roll(x[:, 0], 4), slow, x[:, 0] * x[:, 2]]


def test_each_target_leans_on_the_member_that_suits_it():
    x, new = noise(900), noise(400, seed=1)
    decoder = cg.AutoDecoder(n_lags=5).fit(x, three_kinds(x))
    heaviest = [decoder.members_[index] for index in decoder.weights_.argmax(0)]
    assert heaviest[0] == "cascade" and heaviest[1].startswith("history")
    assert heaviest[2] in ("perceptron", "lstm", "lstm_mixup")
    np.testing.assert_allclose(decoder.weights_.sum(0), 1)
    missed = (decoder.predict(new) - three_kinds(new))[100:]
    assert (missed.var(0) / three_kinds(new).var(0) < [0.02, 0.05, 0.6]).all()


def test_the_units_of_features_and_targets_do_not_matter():
    x = noise(300)
    y = three_kinds(x) + noise(300, seed=2)
    expected = cg.AutoDecoder(effort=0).fit(x, y).predict(x)
    x = x * [1e-6, 1, 1e4] + [1e-3, 50, 0]
    found = cg.AutoDecoder(effort=0).fit(x, y * 1e3 + 7).predict(x)
    np.testing.assert_allclose((found - 7) / 1e3, expected, atol=1e-6)


def test_a_unit_that_wakes_up_after_training_does_little_harm():
    rng = np.random.default_rng(0)
    speed = np.sin(np.arange(1500) / 8)
    counts = rng.poisson(np.exp(speed[:, None] * rng.standard_normal(12))).astype(float)
    counts[:, :2] = 0
    counts[500, 1] = 1
    decoder = cg.AutoDecoder(effort=0).fit(counts[:1000], speed[:1000])
    before = decoder.score(counts[1000:], speed[1000:])
    counts[1000:, :2] = rng.poisson(1.0, (500, 2))
    assert decoder.score(counts[1000:], speed[1000:]) > before - 0.1 > 0.8


def test_one_huge_artefact_in_training_does_not_hide_a_feature():
    x, new = noise(900), noise(300, seed=1)
    y = x[:, 0].copy()
    x[450, 0] = 1e5
    assert cg.AutoDecoder(effort=0).fit(x, y).score(new, new[:, 0]) > 0.9


def test_a_test_block_is_predicted_as_it_would_be_live():
    x = noise(400)
    result = cg.cross_validate(cg.AutoDecoder(3, effort=0), x, three_kinds(x), n_folds=4)
    rows = np.flatnonzero(result.fold == 3)
    live = result.decoders[3].predict(x[rows[0] - 96 :])
    np.testing.assert_allclose(result.predictions[rows], live[96:], atol=1e-9)


def test_a_run_reaches_back_to_a_gap_or_a_cut_and_no_further():
    x = np.arange(60.0)[:, None]
    x[14] = np.nan
    series = Series.of([x[:40], x[40:]], [x[:40], x[40:]], None)
    runs = FeatureRuns.of(series.split([np.array([43, 44]), np.array([18, 19, 35])], 2), lead_in=6)
    assert runs.x[:, 0].tolist() == [*range(15, 20), *range(29, 36), *range(40, 45)]
    assert runs.lengths.tolist() == [5, 7, 5]
    assert runs.at_rows(runs.x)[:, 0].tolist() == [43, 44, 18, 19, 35]


def test_inner_folds_end_with_a_file_where_one_is_near():
    assert fold_sizes(np.arange(300), np.array([90, 150, 300]), 3) == [90, 110, 100]


def test_a_copy_learns_nothing_from_its_own_fold():
    x = torch.from_numpy(noise(300))
    runs = FeatureRuns(x, np.array([300]), np.arange(300))
    y = x[:, :1].clone()
    y[:100] *= -5  # learning these rows would outweigh the rest, and turn the sign
    fitted = fit_network(
        "lstm",
        InnerFolds(runs, y, [100] * 3, torch.arange(3)),
        torch.ones(3, 3),
        Augmentation(0.7, 0.3),
        1,
        0.4,
        0,
    )
    agreement = (fitted.held_out * x[:, :1]).view(3, 100).mean(1)
    assert agreement[0] > 0.2 and (agreement[1:] < -0.2).all()


@pytest.mark.parametrize(
    "build", [lambda: LSTMEnsemble(2, 3, 2, 4, 5), lambda: PerceptronEnsemble(2, 3, 2, 4, 5, [1, 3])]
)
def test_what_is_trained_is_what_steps(build):
    torch.manual_seed(0)
    ensemble, x = build(), torch.from_numpy(noise(50))
    ensemble.relevance.uniform_()
    trained = ensemble.batch(x.expand(2, 1, -1, -1))[:, 0]
    stepped = run_stages([EachCopy(ensemble)], x.split([1, 0, 8, 1, 40]))
    torch.testing.assert_close(stepped, trained.transpose(0, 1).flatten(1))


def test_the_rate_lengthens_the_memory():
    x = noise(6000, n_features=1)
    y = np.convolve(x[:, 0], 0.995 ** np.arange(1000))[:6000]
    at_100_hz, unknown = (cg.AutoDecoder(effort=0, sfreq=rate).fit(x, y).score(x, y) for rate in (100, None))
    assert at_100_hz > 0.9 > 0.7 > unknown


@pytest.mark.parametrize("setting", [{"effort": -1}, {"effort": "high"}, {"sfreq": 0}, {"seed": 0.5}])
def test_wrong_settings(setting):
    with pytest.raises(cg.CortigraspError, match=f"{next(iter(setting))} must be"):
        cg.AutoDecoder(**setting).fit(noise(50), noise(50))


def test_a_file_of_format_1_still_predicts_the_same():
    stored = Path(__file__).parent / "stored"
    expected = json.loads((stored / "predictions.json").read_text())
    decoder = cg.load(stored / "auto.safetensors")
    np.testing.assert_allclose(decoder.predict(np.sin(np.arange(24.0)).reshape(8, 3)), expected, atol=1e-9)
    assert len(decoder.members_) == 6 and decoder.weights_.min() > 0
