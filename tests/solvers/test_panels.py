"""Wide systems are built and factorised a lag at a time."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import stacked, trials
from sklearn.linear_model import Ridge

from cortigrasp.decoders.inputs import Series
from cortigrasp.solvers import moments as _moments
from cortigrasp.solvers import ridge as _ridge
from cortigrasp.solvers.ridge import PanelFactor
from cortigrasp.solvers.split import Split


@pytest.mark.parametrize("n_lags", [1, 2, 6])
@pytest.mark.parametrize("keeps_nothing", [False, True])
def test_panels_give_scikit_learns_ridge(monkeypatch, n_lags, keeps_nothing):
    monkeypatch.setattr(_ridge, "_EXPENSIVE_ABOVE", 0)
    if keeps_nothing:
        monkeypatch.setenv("CORTIGRASP_BATCH_MB", "0.0001")
        monkeypatch.setattr(_moments, "_MOST_HEAD_BYTES", 0)
    xs, ys = trials([400, 30, 900], 9, 2, offset=1e3)
    series = Series.of(xs, ys, None)
    split = series.split(np.array_split(np.flatnonzero(series.usable(n_lags)), 3), n_lags)
    columns, gain = [7, 0, 3, 4], np.array([0.5, 2.0, 1.0, 30.0])
    split = replace(split, columns=torch.tensor(columns), gain=torch.tensor(gain))
    system, alphas = _ridge.RidgeSystem(split), [0.0, 50.0]
    assert system.in_panels

    weights = system.path(torch.tensor(alphas, dtype=torch.float64), unpenalised=True)
    design, y = stacked([x[:, columns] * gain for x in xs], ys, n_lags)
    newest_first = weights.unflatten(0, (n_lags, -1)).flip(0).flatten(0, 1)
    for alpha, ours in zip(alphas, newest_first.unbind(1), strict=True):
        difference = ours.numpy() - Ridge(alpha, solver="svd").fit(design, y).coef_.T
        assert np.abs((design - design.mean(axis=0)) @ difference).max() < 1e-8


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    matrix = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
    factor = PanelFactor([matrix[:, :1].clone(), matrix[1:, 1:].clone()])
    assert factor.failed
    assert factor.solve(torch.ones(2, 3)).isnan().all()


def test_a_wide_factor_is_never_square(monkeypatch):
    """The largest tensor is one lag's columns."""
    monkeypatch.setattr(_ridge, "_EXPENSIVE_ABOVE", 0)
    x = torch.randn(1200, 100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    split = Split.of(x, x[:, :1], [np.arange(10, 1200)], 11)
    with torch.profiler.profile(profile_memory=True) as profile:
        _ridge.RidgeSystem(split).path(torch.ones(1, dtype=torch.float64), unpenalised=False)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < 8 * split.width**2 / 2


def test_a_fold_that_stands_alone_has_the_moments_that_its_blocks_give(monkeypatch):
    monkeypatch.setattr(_ridge, "_EXPENSIVE_ABOVE", 0)
    monkeypatch.setattr(_ridge, "_ALONE_ABOVE", 0)
    series = Series.of(*trials([200, 30, 300], 20, 2, offset=1e3), None)
    split = series.split(np.array_split(np.flatnonzero(series.usable(11)), 3), 11)
    split = replace(split, columns=torch.arange(2, 20), gain=torch.linspace(1, 3, 18).double())
    system = _ridge.RidgeSystem(split)
    assert system.stands_alone
    other = split.with_targets(torch.tensor(np.random.default_rng(0).normal(5, 1, (split.n_rows, 14))))
    np.testing.assert_allclose(system.right_side(other), other.cross(), rtol=0, atol=1e-9)


def test_penalties_that_are_factorised_side_by_side_give_the_batchs_weights(monkeypatch):
    series = Series.of(*trials([300], 6, 2), None)
    split = series.split([np.flatnonzero(series.usable(4))], 4)
    alphas = torch.tensor([0.0, 1.0, 100.0], dtype=torch.float64)
    batched = _ridge.RidgeSystem(split).path(alphas)
    monkeypatch.setattr(_ridge, "_ONE_BY_ONE_ABOVE", 0)
    np.testing.assert_allclose(_ridge.RidgeSystem(split).path(alphas), batched, rtol=0, atol=1e-12)
