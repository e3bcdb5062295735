"""Sets of features that are fitted in one batch score as they would alone."""

import numpy as np
import pytest
from reference import correlations, design, trials
from sklearn.linear_model import Ridge

import cortigrasp as cg
from cortigrasp.evaluation import analyses as _contributions
from cortigrasp.evaluation import cross_validation as _many_features
from cortigrasp.evaluation.analyses import score_subsets
from cortigrasp.evaluation.cross_validation import array_folds, fold_scores, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe

SUBSETS = {"a": [0, 1], "b": [2], "c": [5, 3], "d": [4, 6], "e": [7], "f": [1, 7], "g": [6, 0]}


@pytest.fixture
def batch_sizes(monkeypatch):
    sizes = []

    def spy(decoder, folds, count):
        sizes.append(count)
        return _many_features.score_stacked(decoder, folds, count)

    monkeypatch.setattr(_contributions, "score_stacked", spy)
    return sizes


@pytest.mark.parametrize(
    "decoder",
    [cg.WienerFilter(3), cg.WienerFilter(3, 0.0), cg.WienerCascade(3), cg.WienerCascade(2, [1.0, 300.0], 2)],
    ids=["auto", "unpenalised", "cascade", "list"],
)
@pytest.mark.parametrize(
    "recipe",
    [Recipe(), Recipe(standardise=True, synergies=2, refit=True, drift_allowance=0.015)],
    ids=["plain", "all"],
)
def test_a_batch_scores_as_its_subsets_do_alone(decoder, recipe, batch_sizes):
    xs, ys = trials([150, 90, 200, 130, 110, 170, 120, 140], 8, 3, offset=1e3, noise=4.0)
    xs = [x * np.logspace(-2, 2, 8) * [1, 1, 1, 1, 0, 1, 1, 1] for x in xs]
    folds = FoldedData(array_folds(decoder, xs, ys, 4)[0].whole, recipe)
    found = score_subsets(decoder, folds, SUBSETS)
    assert max(batch_sizes) > 1 and found.names == list(SUBSETS)
    for place, features in enumerate(SUBSETS.values()):
        alone = np.median(fold_scores(run_folds(decoder, folds.restricted(features))), axis=1)
        np.testing.assert_allclose([found.r[place], found.fvaf[place]], alone, atol=1e-9)


def test_a_batch_equals_scikit_learn(batch_sizes):
    (x,), (y,) = trials([400], 8, 2, offset=50.0)
    decoder = cg.WienerFilter(3, 20.0)
    folds = array_folds(decoder, x, y, 3)[0]
    found = score_subsets(decoder, folds, SUBSETS)
    assert max(batch_sizes) > 1
    for ours, features in zip(found.r, SUBSETS.values(), strict=True):
        lagged, by_fold = design(x[:, features], 3), []
        for fold in (folds.fold(index, validate=False) for index in range(3)):
            ridge = Ridge(20.0).fit(lagged[fold.train.times - 2], y[fold.train.times])
            by_fold.append(correlations(ridge.predict(lagged[fold.test.times - 2]), y[fold.test.times]))
        np.testing.assert_allclose(ours, np.median(by_fold, axis=0), atol=1e-10)


def test_subsets_with_more_weights_than_samples_go_one_by_one(batch_sizes):
    decoder = cg.WienerFilter(11, 0.0)
    xs, ys = trials([55], 8)
    score_subsets(decoder, array_folds(decoder, xs, ys, 2)[0], {k: [k, k + 1] for k in range(6)})
    assert batch_sizes == [1] * 6
