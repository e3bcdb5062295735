import json

import numpy as np
import pandas as pd
import pytest
import torch
from reference import slow_noise, stacked
from scipy.stats import t as student
from scipy.stats import ttest_rel
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import cortigrasp as cg
from cortigrasp.simulation.scenarios import simulate
from cortigrasp.simulation.signals import write_simulation

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")

INPUTS, TARGETS = [f"unit{number}" for number in range(8)], ["x", "y"]
TUNING = np.random.default_rng(0).standard_normal((2, 8))
QUICK = {
    "data.neural": INPUTS,
    "data.targets": TARGETS,
    "decoder": "wiener",
    "decoder.n_lags": 2,
    "cv.folds": 3,
    "selection.keep": 1.0,
    "chance.surrogates": 0,
    "analyses.electrodes": False,
    "save.figures": False,
}
PLAIN_RIDGE = {"decoder.alpha": 50.0, "selection.standardise": False}


def day(seed, drift=0.0, n_samples=900, coupling=1.0):
    """A table at 10 Hz: eight inputs about 20, moved by `drift`, and two targets."""
    rng = np.random.default_rng(seed)
    hand = slow_noise(rng, n_samples, 2, (0.1, 0.8), 10)
    hand /= hand.std(0)
    x = (
        20
        + coupling * hand @ TUNING
        + 0.5 * rng.standard_normal((n_samples, 8))
        + drift * rng.standard_normal(8)
    )
    return pd.DataFrame(np.c_[x, hand], columns=INPUTS + TARGETS)


def run(days, test=None, out=None, **settings):
    def recordings(tables):
        return [cg.Recording.from_arrays(table.to_numpy(), 10, list(table)) for table in tables]

    test = recordings(test) if test else None
    return cg.run("features", recordings(days), QUICK | settings, test=test, out=out, progress=False)


def ridge_fvaf(training, test):
    def design(tables):
        return stacked([t[INPUTS].to_numpy() for t in tables], [t[TARGETS].to_numpy() for t in tables], 2)

    x, y = design(test)
    return r2_score(y, Ridge(50.0).fit(*design(training)).predict(x), multioutput="raw_values")


def fvaf(result, *keys):
    entries = list(result.metrics["targets"].values())
    for key in keys:
        entries = [entry[key] for entry in entries]
    return np.mean([entry["fvaf"] for entry in entries])


def predicted(result):
    return result.predictions[["x_predicted", "y_predicted"]].to_numpy()


def test_each_subject_is_scored_by_a_fit_on_the_others():
    days, subjects = [day(seed, 0.5) for seed in range(4)], ["ann", "bo", "ann", "cy"]
    result = run(days, **PLAIN_RIDGE, **{"cv.by": "subject", "data.subjects": subjects})
    groups = result.metrics["held_out"]["groups"]
    assert list(groups) == [fold["name"] for fold in result.metrics["folds"]] == ["ann", "bo", "cy"]
    for number, name in enumerate(groups):
        own = [table for table, subject in zip(days, subjects, strict=True) if subject == name]
        others = [table for table, subject in zip(days, subjects, strict=True) if subject != name]
        expected = ridge_fvaf(others, own)
        assert result.metrics["targets"]["y"]["fvaf_folds"][number] == pytest.approx(expected[1])
        assert groups[name]["fvaf"] == pytest.approx(expected.mean())
    rows = result.predictions[result.predictions.segment == 3]
    assert set(rows.held_out) == {"ann"}
    np.testing.assert_allclose(rows.x_measured, days[2].x[1:])


def test_two_files_are_enough_for_every_choice_and_analysis(tmp_path):
    settings = {
        "cv.by": "file",
        "channels": 6,
        "analyses.channel_curve": True,
        "analyses.learning_curve": True,
    }
    settings |= {"chance.surrogates": 20, "chance.methods": ["phase", "prediction_shift"], "adapt": "running"}
    result = run([day(0), day(1, 1.0)], out=tmp_path, **settings, **{"save.figures": True})
    assert fvaf(result) > 0.8
    assert result.metrics["targets"]["x"]["chance"]["p"] == pytest.approx(1 / 21)
    page = (tmp_path / "report.html").read_text()
    for words in ("Each held-out file", "Without adaptation", "Channels that moved most", "Learning curve"):
        assert words in page


def test_a_test_set_is_scored_by_the_saved_decoder_which_does_not_depend_on_it():
    training, tests = [day(0), day(1)], [day(2, 0.5), day(3, 0.5)]
    result, alone = (
        run(training, tests, **PLAIN_RIDGE, **{"chance.surrogates": 20}),
        run(training, **PLAIN_RIDGE),
    )
    entry = result.metrics["targets"]["x"]
    # The fit lacks the one sample between each two folds.
    assert entry["fvaf_folds"] == pytest.approx([ridge_fvaf(training, [test])[0] for test in tests], abs=1e-3)
    assert entry["cross_validation"]["fvaf"] == alone.metrics["targets"]["x"]["fvaf"]
    assert entry["chance"]["p"] == pytest.approx(1 / 21) and entry["baseline"]["fvaf"] <= 0
    torch.testing.assert_close(result.decoder.state_dict(), alone.decoder.state_dict(), rtol=0, atol=0)
    outputs = [result.decoder.predict(test[INPUTS].to_numpy())[1:] for test in tests]
    np.testing.assert_allclose(predicted(result), np.vstack(outputs))


@pytest.mark.parametrize("adapt", ["none", "running"])
def test_the_decoder_goes_on_without_a_dead_or_missing_channel(adapt):
    tests = [day(1).assign(unit3=0.0), day(2).assign(unit3=np.nan)]
    for test in (tests, [day(3).drop(columns="unit3")]):
        with pytest.warns(cg.CortigraspWarning, match="Dead or missing in .*unit3"):
            result = run([day(0)], test, adapt=adapt)
        assert min(result.metrics["targets"]["x"]["fvaf_folds"]) > 0.7
        assert result.decoder.channel_names == INPUTS


def test_adaptation_undoes_drift_and_predict_days_and_the_export_do_what_was_evaluated(cli, tmp_path):
    later = day(1, 2.0, 1500).assign(unit2=0.0)
    later.loc[700:720, "unit0"] = np.nan
    for name, table in (("first", day(0, n_samples=1500)), ("later", later)):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    settings = QUICK | {"data.sfreq": 10, "adapt": "running"}
    result = cg.run(
        "features",
        tmp_path / "first.csv",
        settings,
        test=tmp_path / "later.csv",
        out=tmp_path / "run",
        progress=False,
    )
    assert fvaf(result) > 0.8 > 0.4 > fvaf(result, "frozen")
    assert result.metrics["moved_channels"][0]["file"] == "later.csv"

    for decoder in (tmp_path / "run", result.export(tmp_path / "decoder.ts")):
        out = tmp_path / f"{decoder.stem}.csv"
        assert cli("predict", decoder, tmp_path / "later.csv", "data.sfreq=10", "--out", out)[0] == 0
        both = result.predictions.round({"time": 3}).merge(pd.read_csv(out).round({"time": 3}), on="time")
        assert len(both) == len(result.predictions)
        np.testing.assert_allclose(both.x, both.x_predicted, atol=1e-5)

    later.drop(columns="unit2").to_csv(tmp_path / "fewer.csv", index=False)
    assert (
        cli("days", tmp_path / "fewer.csv", "--decoder", tmp_path / "run", "--out", tmp_path / "days")[0] == 0
    )
    scores = json.loads((tmp_path / "days/metrics.json").read_text())["days"]["fewer"]["run"]
    assert scores["x"]["fvaf"] == pytest.approx(result.metrics["targets"]["x"]["fvaf"])


def test_swapped_and_reversed_targets_are_named_and_the_remedy_works():
    swapped = day(1).rename(columns={"x": "y", "y": "x"})
    reversed_sign = day(2).assign(y=lambda table: -table.y)
    with pytest.warns(cg.CortigraspWarning, match="y is predicted with its sign reversed"):
        result = run([day(0)], [swapped, reversed_sign, day(3), day(4, coupling=0.0)])
    found = [(each["file"], each["target"], each["output"]) for each in result.metrics["mix_ups"]]
    assert found == [("recording 1", "x", "y"), ("recording 1", "y", "x"), ("recording 2", "y", "y")]
    mended = run([day(0)], [swapped], **{"test.targets": ["y", "x"]})
    assert fvaf(mended) > 0.8 and not mended.metrics["mix_ups"]


@pytest.mark.parametrize("method", ["phase", "circular_shift", "neural_phase", "prediction_shift"])
def test_targets_that_follow_only_from_the_session_are_not_decoded(method, tmp_path):
    days = [day(seed, 3.0, 200, coupling=0.0) for seed in range(5)]
    for table, level in zip(days, [-6, 6, -3, 9, 0], strict=True):
        table[TARGETS] += level
    settings = {
        "data.sessions": list("abcde"),
        "chance.methods": [method],
        "chance.surrogates": 20,
        "cv.folds": 4,
    }
    entry = run(days, out=tmp_path, **settings, **PLAIN_RIDGE).metrics["targets"]["x"]
    assert entry["r"] > 0.8 and entry["chance"]["p_corrected"] > 0.05
    assert "5 sessions were pooled" in (tmp_path / "report.html").read_text()


def test_each_point_of_the_learning_curve_is_a_fit_on_that_much_data():
    training, test = day(0, n_samples=801), day(1)
    curve = run([training], [test], **PLAIN_RIDGE, **{"analyses.learning_curve": True, "cv.folds": 2})
    curve = curve.metrics["learning_curve"]
    assert curve["minutes"] == pytest.approx(np.array([50, 100, 200, 400, 799]) / 600)
    expected = [ridge_fvaf([training[: size + 1]], [test]).mean() for size in (50, 100, 200, 400)]
    assert curve["fvaf"][:4] == pytest.approx(expected)


def test_an_old_day_with_a_short_new_recording_beats_either_alone():
    def today(seed, n_samples):
        """Four inputs have swapped their tuning, which no adaptation can follow."""
        return day(seed, n_samples=n_samples).rename(
            columns=dict(zip(INPUTS[:4], INPUTS[3::-1], strict=True))
        )

    old, new, test = day(0, n_samples=3000), today(1, 110), [today(2, 900)]
    settings = {"adapt": "running", "decoder.n_lags": 10}
    pooled = run([old, new], test, **settings)
    assert pooled.metrics["session_weights"] == {"recording 1": 1, "recording 2": 29}
    assert fvaf(pooled) > max(fvaf(run([old], test, **settings)), fvaf(run([new], test, **settings)))


def test_compare_pairs_runs_by_session_in_any_order_of_files(cli, tmp_path):
    days, names = [day(seed, 1.0, 400) for seed in range(4)], list("abcd")
    first = run(days, out=tmp_path / "first", **{"cv.by": "session", "data.sessions": names})
    settings = {"cv.by": "session", "data.sessions": names[::-1], "decoder.alpha": 3000.0}
    second = run(days[::-1], out=tmp_path / "second", **settings)
    assert cli("compare", tmp_path, "--by", "fvaf")[0] == 0
    a, b = (
        np.array([each.metrics["held_out"]["groups"][name]["fvaf"] for name in names])
        for each in (first, second)
    )
    pair = pd.read_csv(tmp_path / "comparison/tables/pairs.csv").iloc[0]
    widened = abs(ttest_rel(a, b).statistic) * np.sqrt((1 / 4) / (1 / 4 + 1 / 3))
    assert pair["p uncorrected"] == pytest.approx(2 * student.sf(widened, 3), rel=1e-3)
    assert len(pd.read_csv(tmp_path / "comparison/tables/held_out.csv")) == 8


def test_movements_are_held_out_by_file_and_a_test_set_is_scored_by_the_saved_decoder(tmp_path):
    simulations = [simulate("synergy_weights", seed=seed, n_trials=18) for seed in range(3)]
    files = [write_simulation(each, tmp_path / str(number)) for number, each in enumerate(simulations)]
    eeg, gloves = ([str(path) for path in paths] for paths in zip(*files, strict=True))

    def movements(count, **changes):
        settings = {"data.target_path": gloves[:count], "cv.by": "file", "channels": ["C3", "C4", "Cz"]}
        settings["artefacts"] = "keep"  # the cleaning is fitted on all of data.path
        return cg.run(
            "synergy_weights", eeg[:count], settings | {"chance.surrogates": 5} | changes, progress=False
        )

    by_file = movements(3)
    tested = movements(
        2, **{"test.path": eeg[2], "test.target_path": gloves[2], "analyses.learning_curve": True}
    )
    assert len(by_file.metrics["held_out"]["groups"]) == 3
    last_fold = [entry["r_folds"][2] for entry in by_file.metrics["targets"].values()]
    assert [entry["r"] for entry in tested.metrics["targets"].values()] == pytest.approx(last_fold)
    assert tested.metrics["learning_curve"]["trials"] == [18, 36]
    assert tested.metrics["learning_curve"]["r"][-1] == pytest.approx(np.mean(last_fold))
    torch.testing.assert_close(tested.decoder.state_dict(), movements(2).decoder.state_dict(), rtol=0, atol=0)
    assert fvaf(movements(3, adapt="running"), "frozen") == pytest.approx(fvaf(by_file))
