from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingRegressor

import cortigrasp as cg
from cortigrasp.decoders.auto.members import FeatureRuns, FittedMembers, InnerFolds
from cortigrasp.decoders.auto.trees import add_trees, as_stage, trees_per_target
from cortigrasp.stages import Sequential
from cortigrasp.stages.base import run_stages


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, 3))


def fit_trees(x, y):
    """The features stand in for the history members."""
    data = InnerFolds(
        FeatureRuns(x, np.array([len(x)]), np.arange(len(x))), y, [len(x) // 3] * 3, torch.arange(x.shape[1])
    )
    return add_trees(FittedMembers(["given"], Sequential([]), x), data, torch.ones(x.shape[1]), 20, 0)


@pytest.mark.parametrize("n_rows", [30, 70, 400], ids=["no cut", "early leaves", "full trees"])
def test_the_stage_equals_scikit_learn(n_rows):
    x, columns = noise(n_rows).round(1), [np.array([0, 2]), np.array([2, 1])]
    y = 5 + x[:, :2] * x[:, 2:]
    models = []
    for target, own in enumerate(columns):
        copies = [HistGradientBoostingRegressor(max_iter=5, max_depth=3, learning_rate=r) for r in (0.1, 0.5)]
        models.append([model.fit(x[:, own], y[:, target]) for model in copies])
    stage = as_stage(models, columns)
    on_the_cuts = stage.thresholds.reshape(-1, 1).expand(-1, 3)
    new = torch.cat([torch.from_numpy(noise(200, seed=1)), on_the_cuts])
    found = run_stages([stage], [new])
    for target, own in enumerate(columns):
        expected = np.mean([model.predict(new.numpy()[:, own]) for model in models[target]], axis=0)
        np.testing.assert_allclose(found[:, target], expected, atol=1e-12)


def test_the_trees_take_over_where_the_target_has_steps(monkeypatch):
    monkeypatch.setattr("cortigrasp.decoders.auto.blend.NETWORKS", {})
    x = noise(1300)
    y = 1.0 * ((abs(x[:, 0]) > 0.7) & (x[:, 1] > 0))
    decoder = cg.AutoDecoder(n_lags=1, effort=0.1).fit(x[:900], y[:900])
    assert decoder.weights_[decoder.members_.index("trees"), 0] > 0.8
    assert decoder.score(x[900:], y[900:]) > 0.85


def test_trees_learn_nothing_from_their_own_fold():
    x = torch.from_numpy(noise(300)[:, :1])
    y = x.clone()
    y[:100] *= -5
    agreement = (fit_trees(x, y).held_out[:, 1:] * x).view(3, 100).mean(1)
    assert agreement[0] > 0.5 and (agreement[1:] < -0.2).all()


def test_rounding_in_the_averages_of_a_silent_unit_moves_no_output():
    x = torch.full((300, 1), -0.3, dtype=torch.float64)
    stage = fit_trees(x, torch.from_numpy(noise(300)[:, :1])).stage
    torch.testing.assert_close(run_stages([stage], x.split(1)), run_stages([stage], [x]))


def test_the_number_of_trees_is_capped():
    assert [trees_per_target(n_targets, 1) for n_targets in (1, 5, 10, 15, 16)] == [60, 60, 30, 20, 0]
    assert [trees_per_target(2, effort) for effort in (0, 0.1, 0.2, 10)] == [0, 0, 30, 60]


def test_a_stored_file_with_trees_still_predicts_the_same():
    stored = Path(__file__).parent / "stored"
    decoder = cg.load(stored / "trees.safetensors")
    found = decoder.predict(np.sin(np.arange(24.0)).reshape(8, 3))
    np.testing.assert_allclose(found, np.loadtxt(stored / "trees.txt"), atol=1e-9)
    assert decoder.weights_[decoder.members_.index("trees"), 0] > 0.5
