"""Each study on its simulation, against the planted truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import cortigrasp as cg
from cortigrasp.simulation.scenarios import simulate

ECOG = (
    "study=ecog_force",
    "simulation.duration=100",
    "simulation.n_channels=9",
    "cv.folds=5",
    "chance.surrogates=99",
)
REACH = (
    "study=eeg_kinematics",
    "simulation.sfreq=200",
    "simulation.eog=true",
    "chance.surrogates=20",
    "channels=all",
)
GRASP = (
    "study=grasp_type",
    "protocol=published",
    "simulation.sfreq=200",
    "simulation.n_trials=80",
    "task.tmin=-1.5",
    "task.step=1",
    "chance.surrogates=39",
    "cv.folds=4",
)
RAPID = ("study=synergy_weights", "simulation.n_trials=90", "chance.surrogates=39")


def test_ecog_finds_force_and_emg_at_the_planted_electrode_and_in_gamma(finished):
    folder, metrics = finished(*ECOG, "analyses.groups={near:[ECOG05,ECOG06],far:[ECOG09]}")
    assert [metrics[key] for key in ("format", "simulated", "protocol", "causal")] == [
        1,
        True,
        "strict",
        True,
    ]
    assert metrics["n_features"] == round(0.9 * 6 * 9)
    for target in metrics["targets"].values():
        assert target["fvaf"] > 0.5 > target["chance"]["r_95"]
        assert target["chance"]["p"] == 0.01
        assert target["baseline"]["fvaf"] <= 0
        assert max(target["electrodes"], key=lambda name: target["electrodes"][name]["r"]) == "ECOG05"
        assert target["bands"]["70-115 Hz"]["r"] > target["bands"]["0-4 Hz"]["r"] + 0.2
        assert target["groups"]["near"]["r"] > target["groups"]["far"]["r"] + 0.2

    table, force = pd.read_csv(folder / "predictions.csv"), metrics["targets"]["Force"]
    by_fold = [r2_score(rows.Force_measured, rows.Force_predicted) for _, rows in table.groupby("fold")]
    np.testing.assert_allclose(by_fold, force["fvaf_folds"])
    assert force["fvaf"] == pytest.approx(np.median(by_fold))
    truth = simulate("ecog_force", duration=100, n_channels=9).recording.get(["Force"])[:, 0]
    np.testing.assert_allclose(
        table.Force_measured, truth[(table.time * 1000).round().astype(int)], atol=1e-12
    )
    assert table.time.diff()[table.fold.diff() == 1].min() > 1.0 + 0.256
    np.testing.assert_allclose(pd.read_csv(folder / "log/metrics.csv")["fold/fvaf/Force"], by_fold)


@pytest.mark.parametrize("settings", [ECOG, GRASP, RAPID], ids=lambda settings: settings[0])
def test_with_no_coupling_the_report_says_nothing_was_decoded(finished, settings):
    folder, _ = finished(*settings, "simulation.coupling=0")
    assert "Nothing was decoded" in (folder / "report.html").read_text()


def test_skipped_chance_and_the_published_protocol_are_told(finished):
    folder, metrics = finished("study=features", "chance.surrogates=0", "protocol=published", "channels=2")
    page = (folder / "report.html").read_text()
    assert metrics["targets"]["Force"]["chance"] is None
    assert "Chance was not tested" in page
    assert "saw test data: scaling the features; ranking the channels" in page
    chain = cg.load(folder)
    assert {chain.channel_names[column][:6] for column in chain.scaler.columns} <= {"ECOG01", "ECOG02"}


def test_kinematics_finds_the_planted_channels_lag_and_synergies(finished):
    folder, metrics = finished(*REACH)
    truth = simulate("eeg_kinematics", sfreq=100, n_trials=1).truth
    assert (metrics["n_trials"], metrics["n_features"], len(metrics["targets"]), metrics["causal"]) == (
        250,
        58,
        18,
        False,
    )
    np.testing.assert_allclose(
        np.abs(np.diag(truth["synergies"] @ np.transpose(metrics["synergies"]["loadings"]))), 1, atol=0.02
    )
    assert set(metrics["channel_ranking"][:2]) <= set(truth["sources"])
    assert set(metrics["channel_ranking"][:10]) >= set(truth["sources"])
    lags = metrics["lags"]
    assert lags["seconds"][np.argmax(lags["r_alone"])] == pytest.approx(truth["lead_seconds"], abs=0.021)

    first = metrics["targets"]["synergy_1"]
    assert first["chance"]["r_95"] < first["other_chance"][0]["r_95"] < first["r"] < first["baseline"]["r"]
    assert "beats chance but not the baseline" in (folder / "report.html").read_text()
    assert first["eyes"]["no_frontal"]["r"] == pytest.approx(first["r"], abs=0.05)
    assert abs(first["eyes"]["eog_only"]["r"]) < 0.1
    joint = metrics["targets"]["index_pip"]
    assert joint["r_from_synergies"] == pytest.approx(joint["r"], abs=0.03)
    assert joint["signal_to_error_db"] > 10


@pytest.mark.parametrize("settings", [REACH, GRASP], ids=["by EOG", "by frontal channels"])
def test_the_blink_component_is_removed(finished, settings):
    from cortigrasp.simulation.signals import blink_pattern

    folder, metrics = finished(*settings)
    chain = cg.load(folder)
    matrix = next(stage.matrix for stage in chain.front_end.stages if hasattr(stage, "matrix")).numpy()
    blink = blink_pattern(chain.channel_names)
    assert len(metrics["ica_removed"]) == 1
    assert np.linalg.norm(blink @ matrix) < 0.05 * np.linalg.norm(blink)


def test_grasp_type_is_told_best_during_the_movement(finished):
    folder, metrics = finished(*GRASP)
    course = metrics["classification"]
    assert course["times"] == [-1.5, -0.5, 0.5, 1.5, 2.5]
    assert course["peak"]["time"] in (0.5, 1.5)
    assert course["accuracy"][2] >= 0.4 > course["accuracy"][0]
    assert course["chance"]["p"] == 1 / 40
    assert max(course["kernel_weights"], key=lambda region: course["kernel_weights"][region][2]).startswith(
        "left"
    )

    recording, chain = simulate("grasp_type", sfreq=200, n_trials=80).recording, cg.load(folder)
    probabilities = chain.predict(recording.get(chain.channel_names))
    named = [
        chain.target_names[probabilities[int((event.onset + course["final"]["time"]) * 100)].argmax()]
        for event in recording.events
    ]
    assert (
        np.mean([name == f"p({event.label})" for name, event in zip(named, recording.events, strict=True)])
        > 0.7
    )


def test_synergy_weights_recover_the_planted_movements(finished):
    folder, metrics = finished(*RAPID, "targets.synergies=4")
    simulation = simulate("synergy_weights", n_trials=90)
    assert list(metrics["targets"]) == simulation.targets
    assert all(joint["fvaf"] > joint["baseline"]["fvaf"] for joint in metrics["targets"].values())
    found = pd.read_csv(folder / "tables/synergies.csv").filter(like="synergy_").to_numpy()
    turn = simulation.truth["synergies"].reshape(4, -1) @ found
    assert np.linalg.norm(turn, axis=1).min() > 0.99

    chain = cg.load(folder)
    decoded = [
        chain.predict(simulation.recording.get(chain.channel_names, 256 * (8 * k), 256 * (6 + 8 * k)))[-1]
        for k in range(90)
    ]
    assert np.diag(np.corrcoef((decoded @ turn.T).T, simulation.truth["weights"].T), 4).min() > 0.6


def test_closed_loop_is_causal_and_decodes_the_two_synergies(finished):
    _, metrics = finished("study=closed_loop", "simulation.n_trials=24", "chance.surrogates=39")
    assert metrics["causal"]
    assert list(metrics["targets"]) == ["synergy_flexion", "synergy_rotation"]
    assert metrics["lags"]["seconds"] == [0.1]
    assert all(target["r"] > target["chance"]["r_95"] for target in metrics["targets"].values())


def test_the_envelope_is_taken_before_emg_is_resampled(cli, tmp_path):
    rng, time = np.random.default_rng(0), np.arange(120_000) / 2000
    size = 2 + np.sin(2 * np.pi * 0.3 * time)
    pd.DataFrame({"EMG": size * np.sin(2 * np.pi * 317 * time), "force": size}).to_csv(
        tmp_path / "emg.csv", index=False
    )
    pd.DataFrame({"a": size[::200], "b": rng.standard_normal(600)}).to_csv(
        tmp_path / "brain.csv", index=False
    )
    files = f"data.path={tmp_path}/brain.csv", f"data.target_path={tmp_path}/emg.csv"
    rates = "data.sfreq=10", "data.target_sfreq=2000"
    assert (
        cli(
            "run",
            "study=features",
            "targets=force",
            *files,
            *rates,
            "chance.surrogates=0",
            f"out={tmp_path}/run",
        )[0]
        == 0
    )
    table = pd.read_csv(tmp_path / "run/predictions.csv")[:-10]
    np.testing.assert_allclose(table.EMG_measured, 2 / np.pi * table.force_measured, rtol=0.01)
