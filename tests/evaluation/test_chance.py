import numpy as np
import pytest
import torch
from reference import correlations, design, slow_noise, trials
from sklearn.linear_model import Ridge

import cortigrasp as cg
from cortigrasp.evaluation.analyses import filter_maps
from cortigrasp.evaluation.baselines import baseline_scores
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.cross_validation import array_folds, fold_scores, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe
from cortigrasp.evaluation.significance import Chance
from cortigrasp.evaluation.surrogates import (
    SurrogateData,
    SurrogateStore,
    TrialRows,
    phase_scrambler,
    surrogate_generators,
    trial_shuffler,
)
from cortigrasp.solvers.split import Split


def evaluate(decoder, x, y, method, n_surrogates, n_folds=5, **recipe):
    plain, series = array_folds(decoder, x, y, n_folds)
    folds = FoldedData(plain.whole, Recipe(**recipe))
    results = run_folds(decoder, folds)
    cuts = (
        TrialRows(np.array(series.lengths) - decoder.n_lags + 1, series.x.device)
        if isinstance(x, list)
        else None
    )
    return score_surrogates(folds, results, method, n_surrogates, trials=cuts), folds, results


def test_scrambling_keeps_spectra_and_cross_spectra():
    y = torch.tensor(trials([375], n_targets=3)[1][0]) + 5
    scrambled = phase_scrambler(y)([np.random.default_rng(0)])
    a, b = torch.fft.rfft(y, dim=0), torch.fft.rfft(scrambled, dim=0)
    torch.testing.assert_close(a[:, :, None] * a[:, None].conj(), b[:, :, None] * b[:, None].conj())
    assert abs(correlations(y.numpy(), scrambled.numpy())).max() < 0.2


def test_no_trial_is_shuffled_onto_itself():
    lengths = np.array([5, 9, 7])
    own = torch.tensor(np.repeat([0.0, 1, 2], lengths))[:, None]
    shuffled = trial_shuffler(own, TrialRows(lengths, own.device))(np.random.default_rng(0).spawn(50))
    assert (shuffled != own).all()
    assert (shuffled[[0, 5, 14]].sort(0).values == own[[0, 5, 14]]).all()


@pytest.mark.parametrize("kind", [cg.WienerFilter, cg.WienerCascade])
@pytest.mark.parametrize("n_features", [4, 150], ids=["primal", "dual"])
def test_a_surrogates_score_is_that_of_a_separate_fit(kind, n_features, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "0.0001")
    (x,), (y,) = trials([400], n_features, offset=9.0)
    found, folds, _ = evaluate(kind(3, 5.0), x, y, "phase", 3, standardise=True)
    scrambled = torch.cat(list(SurrogateData(folds, "phase", 3, None, 0).map(Split.targets)), 1)
    y[folds.whole.times] = scrambled[:, 4:].numpy()
    r, fvaf = fold_scores(evaluate(kind(3, 5.0), x, y, "phase", 1, standardise=True)[2])
    np.testing.assert_allclose((found.r[2], found.fvaf[2]), np.median((r, fvaf), axis=1), atol=1e-9)


@pytest.mark.parametrize(
    ("decoder", "method", "recipe"),
    [
        (cg.WienerFilter(3), "phase", {"keep": 0.9}),
        (cg.WienerCascade(3), "phase", {"keep": 0.9}),
        (cg.WienerFilter(3), "phase", {"n_best": 3, "refit": True}),
        (cg.WienerFilter(3), "trial_shuffle", {"refit": True}),
        (cg.WienerFilter(3), "circular_shift", {}),
        (cg.WienerFilter(3), "prediction_shift", {}),
    ],
)
def test_about_one_in_twenty_unrelated_slow_targets_is_significant(decoder, method, recipe):
    """One target at a time, so that penalty, selection and ranking are tuned on it and on no surrogate."""
    rng, p = np.random.default_rng(0), []
    for _ in range(200):
        x, y = np.split(slow_noise(rng, 600, 7, sfreq=10), [6], axis=1)
        if method == "trial_shuffle":
            x, y = np.split(x, 20), np.split(y, 20)
        p.append(evaluate(decoder, x, y, method, 39, standardise=True, **recipe)[0].p[0])
    # 99.9% of draws from Binomial(200, 0.05) lie from 2 to 21. The widened shifts may be more careful.
    assert (method != "prediction_shift") * 2 <= np.sum(np.array(p) <= 0.05) <= 21


@pytest.mark.parametrize("method", ["phase", "circular_shift", "neural_phase", "prediction_shift"])
def test_a_real_coupling_beats_every_surrogate(method):
    (x,), (y,) = trials([500])
    np.testing.assert_allclose(evaluate(cg.WienerFilter(2), x, y, method, 19)[0].p, 1 / 20)


def test_the_correction_holds_the_rate_of_any_false_positive():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((1000, 100, 10)) * np.arange(1, 11)
    found = [Chance("phase", r[0], r[1:], r[1:]) for r in draws]
    assert np.mean([(c.p <= 0.05).any() for c in found]) > 0.3
    assert 0.03 < np.mean([(c.p_corrected <= 0.05).any() for c in found]) < 0.07


def test_the_mean_trajectory_explains_stereotyped_trials_of_any_length():
    lengths = np.array([80, 120, 95, 140, 100, 88])
    xs, ys = trials(lengths)[0], [np.sin(np.linspace(0, 5, length))[:, None] for length in lengths]
    _, folds, results = evaluate(cg.WienerFilter(1, 1.0), xs, ys, "phase", 1, n_folds=3)
    np.testing.assert_allclose(
        baseline_scores(folds, results, TrialRows(lengths, torch.device("cpu"))), 1, atol=1e-4
    )
    r, fvaf = baseline_scores(folds, results, None)
    assert (r == 0).all()
    assert (fvaf <= 0).all()


def test_patterns_show_the_source_where_weights_show_the_noise_too():
    signal, noise = np.random.default_rng(0).standard_normal((2, 2000, 1))
    x, y = np.c_[signal + noise, noise], np.roll(signal, 2)
    data = Split.of(torch.tensor(x), torch.tensor(y), [np.arange(3, 2000)], 4)
    maps = filter_maps(cg.WienerFilter(4, 0.1).fit(x, y), data, 1)
    output = Ridge(0.1).fit(design(x, 4), y[3:, 0]).predict(design(x, 4))
    expected = np.cov(design(x, 4).T, output, bias=True)[-1, :-1] / output.std()
    np.testing.assert_allclose(maps.patterns.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(maps.weights[2, :, 0], [1, -1], atol=0.01)
    np.testing.assert_allclose(maps.patterns[2, :, 0], [1, 0], atol=0.06)
    assert maps.weight_share.argmax() == maps.pattern_share.argmax() == 2


@pytest.mark.parametrize("method", ["phase", "trial_shuffle"])
def test_a_store_saves_making_surrogates_again_and_changes_nothing(method, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "1")
    rng, store, made = np.random.default_rng(0), SurrogateStore(), []
    xs, ys = list(rng.standard_normal((12, 60, 5))), list(rng.standard_normal((12, 60, 2)))
    swap = Split.with_targets
    monkeypatch.setattr(Split, "with_targets", lambda *arguments: made.append(1) or swap(*arguments))

    def is_shared(decoder, xs=xs, ys=ys, columns=(0, 1, 2, 3, 4), n_folds=4, seed=0):
        whole = array_folds(decoder, xs, ys, n_folds)[0].whole.select(torch.tensor(columns))
        folds = FoldedData(whole, Recipe(standardise=True))
        results, trials = (
            run_folds(decoder, folds),
            TrialRows(np.full(12, 61 - decoder.n_lags), whole.offset.device),
        )
        alone = score_surrogates(folds, results, method, 100, trials=trials, seed=seed)
        made.clear()
        found = score_surrogates(folds, results, method, 100, trials=trials, seed=seed, store=store)
        np.testing.assert_array_equal([found.r, found.fvaf], [alone.r, alone.fvaf])
        return not made

    wiener = cg.WienerFilter(3, 1.0)
    assert not is_shared(wiener) and is_shared(wiener, columns=(3, 1)) and is_shared(cg.WienerFilter(3))
    assert not is_shared(cg.WienerCascade(3, 1.0))  # its polynomial needs the targets themselves
    for change in (
        {"xs": xs[::-1]},
        {"ys": ys[::-1]},
        {"n_folds": 3},
        {"seed": 1},
        {"decoder": cg.WienerFilter(2)},
    ):
        is_shared(wiener)
        assert not is_shared(**{"decoder": wiener, **change})


@pytest.mark.parametrize("method", ["phase", "trial_shuffle"])
def test_the_first_surrogates_borrow_the_moments_of_more(method, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "0.2")
    rng, store = np.random.default_rng(0), SurrogateStore(n_kept=70)
    xs, ys = list(rng.standard_normal((12, 60, 5))), list(rng.standard_normal((12, 60, 2)))
    folds = array_folds(cg.WienerFilter(3), xs, ys, 4)[0]
    trials = TrialRows(np.full(12, 58), folds.whole.offset.device)

    def moments(n, *kept, on_moments=True):
        data = SurrogateData(folds, method, n, trials, 0, *kept)
        batches = data.map(lambda other: torch.cat([other.cross(), other.y_squares()[None]]), on_moments)
        return torch.cat(list(batches), dim=1)

    expected = moments(70, on_moments=False)
    torch.testing.assert_close(moments(200, store)[:, :140], expected, rtol=0, atol=1e-10)
    assert max(batch.start for _, batch in store.moments) < 70
    monkeypatch.setattr(Split, "with_targets", None)
    torch.testing.assert_close(moments(70, store, 200), expected, rtol=0, atol=1e-10)


def test_a_surrogates_random_numbers_are_numpys_spawned_streams():
    expected = [rng.random() for rng in np.random.default_rng([7, 1]).spawn(5)]
    assert [rng.random() for rng in surrogate_generators(7, 5, first=2)] == expected[2:]
