from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import correlations, slow_noise, stacked, trials
from scipy.stats import pearsonr
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import cortigrasp as cg
from cortigrasp.evaluation.channel_curve import double_exponential
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe, cut_blocks, features_kept

LENGTHS = [40, 55, 31, 70, 45, 38, 62, 50]


def folds_of(decoder, xs, ys, n_folds, **recipe):
    return FoldedData(array_folds(decoder, xs, ys, n_folds)[0].whole, Recipe(**recipe))


def pair(values, fold):
    return values[2 * fold : 2 * fold + 2]


def others(values, *folds):
    return [value for index, value in enumerate(values) if index // 2 not in folds]


@pytest.mark.filterwarnings("ignore:The penalty was chosen")
@pytest.mark.parametrize("n_features", [6, 90], ids=["primal", "dual"])
def test_nested_folds_equal_scikit_learn(n_features):
    xs, ys = trials(LENGTHS, n_features, offset=1e3, noise=5)
    alphas = [1, 30, 1000]
    result = cg.cross_validate(cg.WienerFilter(3, alphas), xs, ys, n_folds=4)
    for fold in range(4):
        held = (fold + 1) % 4
        fits = [
            Ridge(alpha).fit(*stacked(others(xs, fold, held), others(ys, fold, held), 3)) for alpha in alphas
        ]
        (x_held, y_held), (x_test, y_test) = (stacked(pair(xs, k), pair(ys, k), 3) for k in (held, fold))
        best = np.argmin([((fit.predict(x_held) - y_held) ** 2).mean(axis=0) for fit in fits], axis=0)
        expected = np.transpose(
            [fits[choice].predict(x_test)[:, target] for target, choice in enumerate(best)]
        )
        np.testing.assert_allclose(result.predictions[result.fold == fold], expected, rtol=0, atol=1e-8)
        np.testing.assert_allclose(result.r[fold], correlations(expected, y_test), atol=1e-9)
        np.testing.assert_allclose(
            result.fvaf[fold], r2_score(y_test, expected, multioutput="raw_values"), atol=1e-9
        )


@pytest.mark.parametrize("n_features", [10, 200], ids=["primal", "dual"])
def test_scaling_synergies_and_selection_equal_doing_it_by_hand(n_features):
    xs, ys = trials(LENGTHS, n_features, 5, offset=20.0)
    xs = [x * np.linspace(1, 50, n_features) for x in xs]
    decoder = cg.WienerFilter(3, 20.0)
    result = run_folds(decoder, folds_of(decoder, xs, ys, 4, standardise=True, keep=0.7, synergies=2))[1]

    (x_train, y_train), (x_test, _) = (
        stacked(others(xs, 1), others(ys, 1), 3),
        stacked(pair(xs, 1), pair(ys, 1), 3),
    )
    synergies, now = PCA(2).fit_transform(y_train), x_train[:, :n_features]
    strength = np.abs(np.corrcoef(now.T, synergies.T)[:n_features, n_features:]).max(axis=1)
    kept = np.tile(strength >= np.sort(strength)[-round(0.7 * n_features)], 3)
    scale = np.tile(now.std(axis=0), 3)
    ridge = Ridge(20.0).fit((x_train / scale)[:, kept], np.c_[synergies, y_train])
    np.testing.assert_allclose(
        result.predicted.abs(), np.abs(ridge.predict((x_test / scale)[:, kept])), atol=1e-8
    )


def test_feature_counts_are_those_of_flints_table_1():
    table = {16: 86, 47: 254, 45: 243, 29: 157, 63: 340, 10: 54, 58: 313}
    assert {channels: features_kept(6 * channels, 0.9) for channels in table} == table


@pytest.mark.parametrize("published", [False, True])
def test_a_test_folds_targets_do_not_change_its_model_unless_published(published):
    xs, ys = trials(LENGTHS, 8, 4)
    changed = [y[::-1] * 7 + 100 if index // 2 == 2 else y for index, y in enumerate(ys)]
    decoder = cg.WienerCascade(3)
    recipe = {
        "standardise": True,
        "keep": 0.8,
        "n_best": 6,
        "synergies": 2,
        "refit": True,
        "published": published,
    }
    first, second = (run_folds(decoder, folds_of(decoder, xs, y, 4, **recipe))[2] for y in (ys, changed))
    # A synergy's sign is the one thing that comes from all data.
    assert torch.allclose(first.predicted.abs(), second.predicted.abs(), rtol=0, atol=1e-12) != published
    assert torch.equal(first.decoder.model.weight[2:], second.decoder.model.weight[2:]) != published


@given(n=st.integers(200, 400), n_folds=st.integers(2, 8), gap=st.integers(0, 12), by_trial=st.booleans())
def test_blocks_keep_their_gap_and_their_trials_whole(n, n_folds, gap, by_trial):
    n -= n % 23
    usable = np.arange(n) % 97 != 5
    trial = np.arange(n) // 23 if by_trial else None
    blocks = cut_blocks(usable, np.zeros(n, int), trial, n_folds, gap)
    assert len(blocks) == n_folds
    assert usable[np.concatenate(blocks)].all()
    for earlier, later in pairwise(blocks):
        assert later[0] - earlier[-1] > gap
        assert not by_trial or trial[later[0]] > trial[earlier[-1]]


def test_a_fold_with_a_constant_target_is_undefined():
    (x,), (y,) = trials([400])
    y[:110, 0] = 0.1
    result = cg.cross_validate(cg.WienerFilter(2, 1.0), torch.tensor(x), torch.tensor(y), 4)
    assert result.r.isnan().nonzero().tolist() == result.fvaf.isnan().nonzero().tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("lengths", "n_folds", "message"),
    [
        ([50] * 3, 4, "3 usable trials for 4 folds"),
        ([60], 11, "Too few samples"),
        ([200], 2, "none to validate on"),
    ],
)
def test_too_little_data_is_named(lengths, n_folds, message):
    with pytest.raises(cg.CortigraspError, match=message):
        cg.cross_validate(cg.WienerFilter(5), *trials(lengths), n_folds)


@pytest.mark.parametrize("slow", [False, True])
def test_every_point_of_the_channel_curve_equals_its_own_fit(slow):
    xs, ys = trials(LENGTHS, 7, 3, offset=100.0)
    if slow:
        xs = np.split(10 * slow_noise(np.random.default_rng(0), sum(LENGTHS), 7), np.cumsum(LENGTHS)[:-1])
    curve = cg.channel_curve(cg.WienerFilter(11, 10.0), xs, ys, n_folds=4)
    assert curve.r.shape == (4, 7, 3)
    for fold in range(4):
        (x_train, y_train), (x_test, y_test) = (
            stacked(others(xs, fold), others(ys, fold), 11),
            stacked(pair(xs, fold), pair(ys, fold), 11),
        )
        weights = Ridge(10.0).fit(x_train, y_train).coef_.reshape(3, 11, 7)
        order = np.argsort(-np.linalg.norm(weights, axis=0).mean(axis=0))
        np.testing.assert_array_equal(curve.order[fold], order)
        for n in range(7):
            best = np.tile(np.isin(np.arange(7), order[: n + 1]), 11)
            predicted = Ridge(10.0).fit(x_train[:, best], y_train).predict(x_test[:, best])
            np.testing.assert_allclose(curve.r[fold, n], correlations(predicted, y_test), rtol=0, atol=1e-8)
            np.testing.assert_allclose(
                curve.fvaf[fold, n], r2_score(y_test, predicted, multioutput="raw_values"), atol=1e-8
            )


def test_the_curve_works_with_no_penalty_on_singular_input():
    rng = np.random.default_rng(0)
    x = slow_noise(rng, 8000, 6)
    x -= x.mean(axis=1, keepdims=True)
    curve = cg.channel_curve(cg.WienerFilter(11, 0), x, x[:, :1] + 0.1 * slow_noise(rng, 8000, 1), 4)
    assert (curve.r[:, -1] > 0.95).all()


def test_the_double_exponential_finds_a_planted_peak():
    n = np.arange(1, 59)
    truth = 0.6 * np.exp(-0.004 * n) - 0.45 * np.exp(-0.17 * n)
    fit = double_exponential(truth[:, None] + 0.004 * np.random.default_rng(0).standard_normal((58, 1)))
    np.testing.assert_allclose(fit[:, 0], truth, atol=0.008)
    assert abs(fit.argmax() - truth.argmax()) <= 1


def test_metrics_equal_scipy_and_scikit_learn_across_batches():
    (x,), (y,) = trials([90], 2)
    metrics = cg.PearsonR(), cg.FVAF()
    for metric in metrics:
        for rows in np.array_split(np.arange(90), 4):
            metric.update(torch.tensor(x[rows]), torch.tensor(y[rows]))
    np.testing.assert_allclose(metrics[0].compute(), pearsonr(x, y).statistic)
    np.testing.assert_allclose(metrics[1].compute(), r2_score(y, x, multioutput="raw_values"))


def test_peak_error_is_the_median_percent_at_the_peaks():
    grip = np.r_[np.zeros(5), np.hanning(21)]
    measured = np.concatenate([size * grip for size in (10, 20, 1, 30)])
    predicted = np.concatenate([size * grip for size in (11, 16, 9, 45)])
    assert cg.PeakForceError()(torch.tensor(predicted), torch.tensor(measured)).item() == pytest.approx(20)
