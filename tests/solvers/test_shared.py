"""Folds that are solved together get the weights that each gets alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import slow_noise, stacked, trials
from sklearn.linear_model import Ridge

import cortigrasp as cg
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe
from cortigrasp.solvers import ridge as _ridge
from cortigrasp.solvers import shared_ridge as _shared

pytestmark = pytest.mark.filterwarnings("ignore:The penalty was chosen")
ALPHAS = [0.01, 0.1, 30.0, 1e5]


@pytest.fixture(autouse=True)
def factorised(monkeypatch):
    """Make small problems count as expensive, and note how many penalties are factorised all the same."""
    counts, factorise = [], _ridge.RidgeSystem.solver

    def counting(system, alphas, unpenalised=False):
        counts.append(len(alphas))
        return factorise(system, alphas, unpenalised)

    monkeypatch.setattr(_ridge, "_EXPENSIVE_ABOVE", 0)
    monkeypatch.setattr(_ridge.RidgeSystem, "solver", counting)
    monkeypatch.setattr(_shared, "_patience", lambda whole, train: 300)
    return counts


def assert_each_fold_equals_ridge(x, y, n_lags, alphas, tolerance=1e-8):
    folds, _ = array_folds(cg.WienerFilter(n_lags, alphas), x, y, 8)
    design, targets = stacked([x], [y], n_lags)
    for result in run_folds(cg.WienerFilter(n_lags, alphas), folds):
        assert result.fold.train.shared
        train, test = (split.times - n_lags + 1 for split in (result.fold.train, result.fold.test))
        model = Ridge(result.decoder.alpha_, solver="svd").fit(design[train], targets[train])
        expected = model.predict(design[test]).reshape(len(test), -1)
        np.testing.assert_allclose(
            result.predicted, expected, rtol=0, atol=tolerance * np.abs(expected).max()
        )


@pytest.mark.parametrize("n_lags", [1, 6])
def test_each_fold_equals_ridge_with_no_factorisation_of_its_own(factorised, n_lags):
    (x,), (y,) = trials([600], 15, 3, offset=1e3)
    x[:, 3] = 7.0
    assert_each_fold_equals_ridge(x * np.logspace(-2, 2, 15), y * [1, 1e-9, 0], n_lags, ALPHAS)
    assert not factorised


def test_an_artefact_in_one_block_does_not_blur_the_folds_that_leave_it_out():
    (x,), (y,) = trials([600], 15, 2)
    x[300, :2] += 1e3
    assert_each_fold_equals_ridge(x, y, 4, ALPHAS)


def test_what_does_not_converge_is_factorised(factorised, monkeypatch):
    monkeypatch.setattr(_shared, "_patience", lambda whole, train: 100)
    rng = np.random.default_rng(0)
    x = slow_noise(rng, 900, 14)
    x /= x.std()
    assert_each_fold_equals_ridge(x, x[:, :1] + rng.standard_normal((900, 1)), 6, [1e-4, 1e4], 1e-6)
    assert factorised and set(factorised) == {1}


@pytest.mark.parametrize(("alpha", "n_factorised"), [("auto", 0), ([0.0, 1.0, 100.0], 8), (5.0, 0)])
def test_folds_with_their_own_features_scaling_and_synergies(factorised, alpha, n_factorised):
    (x,), (y,) = trials([700], 20, 4, offset=50)
    x *= np.logspace(-3, 3, 20)
    x[:620, 7] = 0  # constant in some folds' training data
    decoder = cg.WienerCascade(4, alpha)
    whole = array_folds(decoder, x, y, 8)[0].whole
    folds = FoldedData(whole, Recipe(standardise=True, keep=0.8, synergies=2))
    results = run_folds(decoder, folds)
    assert len({tuple(result.fold.train.columns.tolist()) for result in results}) > 1
    assert sum(factorised) == n_factorised
    for result in results:
        alone = cg.WienerCascade(4, alpha)
        alone.fit_split(replace(result.fold.train, shared=None), result.fold.validation)
        np.testing.assert_array_equal(alone.alpha_, result.decoder.alpha_)
        torch.testing.assert_close(alone.predict_split(result.fold.test), result.predicted, rtol=0, atol=1e-8)


def test_other_rows_or_targets_never_get_a_folds_solution():
    (x,), (y,) = trials([600], 15, 1)
    fold = array_folds(cg.WienerFilter(4), x, y, 8)[0].fold(0, validate=True)
    shared, train = fold.train.shared, fold.train
    assert len(shared.path(train, [1.0], False)) == 1
    others = [train + fold.validation, train.select(torch.arange(5)), train.with_targets(-train.targets())]
    assert [shared.path(other, [1.0], False) for other in others] == [[]] * 3
