"""`decoder=auto` in a study: its members, its gain, and its chance."""

import numpy as np
import pytest
import torch
from scipy import stats

import cortigrasp as cg
from cortigrasp.decoders.inputs import Series
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.surrogates import TrialRows

SETTINGS = {
    "decoder": "auto",
    "decoder.effort": 0,
    "decoder.n_lags": 3,
    "data.targets": ["force"],
    "data.neural": ["a", "b"],
    "cv.folds": 8,
    "chance.surrogates": 20,
    "analyses.electrodes": False,
    "save.figures": False,
}


def slow_force(seed, n=1200):
    """The force sums the last second or two of one feature, of which three lags show little."""
    x = np.random.default_rng(seed).standard_normal((n, 2))
    force = np.convolve(x[:, 0], 0.95 ** np.arange(100))[:n]
    return cg.Recording.from_arrays(np.c_[x, force], 20, ["a", "b", "force"])


def test_the_report_gives_the_members_and_the_gain(tmp_path):
    result = cg.run("features", slow_force(0), SETTINGS, out=tmp_path / "run")
    force = result.metrics["targets"]["force"]
    assert force["members"]["history_ridge"]["fvaf"] > 0.9 > 0.4 > force["members"]["cascade"]["fvaf"]
    assert force["weights"]["cascade"] < 0.05
    assert force["gain"]["low"] < force["fvaf"] - force["members"]["cascade"]["fvaf"] < force["gain"]["high"]
    assert force["gain"]["pairs"] == 8 and force["gain"]["p"] < 0.05
    assert "history_ridge" in (tmp_path / "run" / "report.html").read_text()


def test_with_a_test_set_the_gain_is_that_on_its_stretches():
    later = slow_force(1, n=402)
    result = cg.run("features", slow_force(0), SETTINGS, test=later)
    gain, table, chain = result.metrics["targets"]["force"]["gain"], result.predictions, result.decoder
    features = chain.scaler(torch.from_numpy(later.get(["a", "b"])), None, 0)[0]
    series = Series.of(features, later.get(["force"]), None)
    cascade = chain.decoder.predict_members(series.split([np.arange(2, 402)], 3))["cascade"][:, 0].numpy()
    measured = table["force_measured"].to_numpy()
    errors = [
        ((guess - measured) ** 2).reshape(10, -1).mean(1)
        for guess in (cascade, table["force_predicted"].to_numpy())
    ]
    assert gain["fvaf"] == pytest.approx(np.mean(errors[0] - errors[1]) / measured.var())
    assert gain["p"] == pytest.approx(stats.ttest_rel(*errors).pvalue)


def test_a_clock_that_is_learnt_from_cut_trials_of_noise_is_not_above_chance():
    rng = np.random.default_rng(0)
    x = list(rng.standard_normal((18, 20, 2)))
    y = list(np.linspace(0, 4, 20)[:, None] + rng.standard_normal((18, 20, 8)))
    decoder = cg.AutoDecoder(n_lags=1, effort=0.2)
    folds = array_folds(decoder, x, y, 2)[0]
    results = run_folds(decoder, folds)
    chance = score_surrogates(
        folds, results, "phase", 50, trials=TrialRows(np.full(18, 20), torch.device("cpu"))
    )
    assert torch.stack([result.r for result in results]).mean() > 0.3
    assert chance.method == "prediction_shuffle" and (chance.p < 0.05).sum() <= 1


def test_long_history_keeps_the_refitted_chance_and_the_channel_curve(tmp_path):
    settings = {key: value for key, value in SETTINGS.items() if not key.startswith("decoder")}
    settings |= {"decoder": "wiener", "decoder.n_lags": 1, "features.history": 2, "selection.keep": 1}
    settings |= {"analyses.channel_curve": True, "analyses.maps": True}
    result = cg.run("features", slow_force(0), settings, out=tmp_path / "run")
    force = result.metrics["targets"]["force"]
    assert force["fvaf"] > 0.95 and force["chance"]["method"] == "phase"
    assert len(result.metrics["channel_ranking"]) == 2 and force["peak"]["r"] > 0.97
