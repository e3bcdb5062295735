import numpy as np
import pytest
import torch
from pymatreader import read_mat
from scipy.linalg import subspace_angles

import cortigrasp as cg
from cortigrasp.evaluation._movements import cross_validate_movements, deal_folds


def planted(rng, n_trials=60, coupling=1.0):
    synergies = np.linalg.qr(rng.standard_normal((24, 2)))[0].T.reshape(2, 8, 3)
    weights = rng.standard_normal((n_trials, 2)) * [2, 1] + [3, 0]
    x = coupling * weights @ rng.standard_normal((2, 12)) + 0.3 * rng.standard_normal((n_trials, 12))
    return (
        torch.tensor(x),
        np.tensordot(weights, synergies, 1) + 0.01 * rng.standard_normal((n_trials, 8, 3)),
        synergies,
    )


def evaluate(x, movements, **options):
    folds = deal_folds(["a", "b"] * (len(x) // 2), 3, 0)
    return cross_validate_movements(cg.WienerFilter(1), x, movements, folds, n_synergies=2, **options), folds


def test_planted_synergies_and_movements_are_recovered():
    x, movements, synergies = planted(np.random.default_rng(0))
    found = cg.fit_synergies(movements, 2, centre=False).components
    assert subspace_angles(found.reshape(2, -1).T, synergies.reshape(2, -1).T).max() < 0.02
    result, _ = evaluate(x, movements, n_surrogates=19)
    assert (result.strict[0] > 0.98).all()
    assert (result.strict_baseline[0] < 0.95).all()
    np.testing.assert_allclose(result.chance.p, 1 / 20)


@pytest.mark.parametrize("published", [False, True])
def test_a_test_folds_movements_do_not_change_its_predictions_unless_published(published):
    x, movements, _ = planted(np.random.default_rng(0))
    first, folds = evaluate(x, movements, published=published)
    movements[folds == 1] = movements[folds == 1, ::-1]
    second, _ = evaluate(x, movements, published=published)
    assert np.array_equal(first.decoded[folds == 1], second.decoded[folds == 1]) != published


def test_with_no_coupling_chance_holds_and_the_published_score_is_high_all_the_same():
    rng = np.random.default_rng(0)
    results = [evaluate(*planted(rng, 36, coupling=0)[:2], n_surrogates=19)[0] for _ in range(60)]
    assert sum(result.chance.p[0] <= 0.05 for result in results) <= 8
    assert np.mean([result.published[0] for result in results]) > 0.75


def test_folds_are_stratified():
    labels = np.repeat(["a", "b", "c"], [30, 15, 9])
    folds = deal_folds(labels.tolist(), 3, 0)
    assert [np.bincount(folds[labels == label]).tolist() for label in "abc"] == [[10] * 3, [5] * 3, [3] * 3]


def test_the_model_runs_on_real_glove_movements(shared):
    angles, times = (
        read_mat(shared / f"data/glove/{name}_R2G_SUBJECTbyOBJECT_raw.mat")[f"{name}_R2G_SUBJECTbyOBJECT"][0]
        for name in "Xt"
    )
    movements = []
    for joints, time in zip(angles, times, strict=True):
        for rows in np.split(np.arange(len(time)), np.flatnonzero(np.diff(time) < 0) + 1):
            grid = np.linspace(time[rows[0]], time[rows[-1]], 60)
            movements.append(np.diff([np.interp(grid, time[rows], joint) for joint in joints[rows].T]).T)
    movements = np.array(movements)
    synergies = cg.fit_synergies(movements, 0.8, centre=False)
    residual = movements - synergies.inverse_transform(synergies.transform(movements))
    kept = len(synergies.components)
    assert movements.shape == (20, 59, 23)
    assert synergies.variance[: kept - 1].sum() < 0.8 <= synergies.variance[:kept].sum()
    assert (residual**2).sum() / (movements**2).sum() == pytest.approx(synergies.variance[kept:].sum())
