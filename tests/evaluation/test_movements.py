import numpy as np
import pytest
import torch
from pymatreader import read_mat
from scipy.linalg import subspace_angles

import cortigrasp as cg
from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.movements import MovementFolds, MovementModel, cross_validate_movements
from cortigrasp.evaluation.splitters import DealtTrials, Unit, fold_numbers


def planted(rng, n_trials=60, coupling=1.0):
    synergies = np.linalg.qr(rng.standard_normal((24, 2)))[0].T.reshape(2, 8, 3)
    weights = rng.standard_normal((n_trials, 2)) * [2, 1] + [3, 0]
    x = coupling * weights @ rng.standard_normal((2, 12)) + 0.3 * rng.standard_normal((n_trials, 12))
    return (
        torch.tensor(x),
        np.tensordot(weights, synergies, 1) + 0.01 * rng.standard_normal((n_trials, 8, 3)),
        synergies,
    )


def evaluate(x, movements, published=False, **options):
    folds = MovementFolds([Unit(label=label) for label in "ab" * (len(x) // 2)], DealtTrials(3))
    model = MovementModel(cg.WienerFilter(1), x, movements, n_synergies=2, fit_on_all=published)
    result = cross_validate_movements(model, folds, published=published, **options)
    return result, fold_numbers(folds.partitions, len(x))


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


def test_movements_that_follow_only_from_the_session_are_not_decoded():
    rng = np.random.default_rng(0)
    x, movements, synergies = planted(rng, 60, coupling=0)
    session = np.repeat([0, 1, 2], 20)
    x += torch.tensor(rng.standard_normal((3, 12))[session])
    movements += np.tensordot(8 * rng.standard_normal((3, 2))[session], synergies, 1)
    folds = MovementFolds([Unit(Origin(str(number)), "a") for number in session], DealtTrials(3))
    result = cross_validate_movements(
        MovementModel(cg.WienerFilter(1), x, movements, 2), folds, n_surrogates=39
    )
    assert (result.strict[0] > 0.8).all()
    assert (result.chance.p_corrected > 0.05).all()
    assert (result.strict_baseline[1].mean(0) > result.strict[1].mean(0)).all()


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
