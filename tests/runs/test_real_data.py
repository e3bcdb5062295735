import numpy as np


def listed(folder, *names):
    return "data.path=[" + ",".join(f"'{folder / name}'" for name in names) + "]"


def test_grip_force_from_ecog_features(finished, shared):
    _, metrics = finished(
        "study=features",
        f"data.path={shared}/data/ecog-force/features.csv",
        "data.neural=[ECOG*]",
        "data.targets=[MOV_RIGHT_CLEAN]",
        "data.sfreq=10",
        "decoder=cascade",
    )
    force = metrics["targets"]["MOV_RIGHT_CLEAN"]
    assert not metrics["simulated"]
    assert force["fvaf"] > 0.6
    assert force["chance"]["p"] < 0.01
    assert force["r_folds"].count(None) == force["fvaf_folds"].count(None) == 1
    assert (len(force["bands"]), len(force["electrodes"])) == (7, 6)


def test_raw_ecog_takes_its_channels_mains_and_positions_from_bids(finished, shared):
    (header,) = (shared / "data/ecog-force-raw").rglob("*.vhdr")
    folder, metrics = finished(
        "study=ecog_force", f"data.path={header}", "data.targets=[MOV_RIGHT]", "cv.folds=4"
    )
    assert list(metrics["targets"]["MOV_RIGHT"]["electrodes"]) == [f"ECOG_RIGHT_{n}" for n in range(6)]
    assert "notches at 60 Hz" in (folder / "report.html").read_text()
    assert (folder / "figures/electrodes_map.png").exists()


def test_fingers_from_two_matlab_files(finished, shared):
    folder = shared / "data/ecog-fingers"
    _, metrics = finished(
        "study=features",
        f"data.path={folder}/subject1a.mat",
        f"data.target_path={folder}/subject1c.mat",
        "data.sfreq=20",
        "decoder=wiener",
        "chance.surrogates=100",
        "analyses.electrodes=false",
    )
    assert len(metrics["targets"]) == 5
    assert "correlate above chance, but" in metrics["verdict"]
    assert np.mean([finger["r"] for finger in metrics["targets"].values()]) >= 0.15


def test_reach_velocity_from_cut_eeg_skips_the_high_pass(finished, shared):
    files = listed(shared / "data/eeg-reach", "eeg_leap_L2.mat", "eeg_leap_L3.mat")
    settings = "data.neural=OUT.EEG", "data.targets=[OUT.x_mm]", "data.sfreq=100"
    _, metrics = finished("study=eeg_kinematics", files, *settings)
    (x,) = metrics["targets"].values()
    assert x["r"] >= 0.55 > max(x["chance"]["r_95"], x["baseline"]["r"])
    assert any("features.highpass=0.3 was skipped" in notice for notice in metrics["notices"])


def test_emg_envelope_from_causal_eeg(finished, shared):
    _, metrics = finished(
        "study=eeg_kinematics",
        f"data.path={shared}/data/eeg-emg/dorsiflexions.mat",
        *("data.neural=eegData", "data.targets=[emgData]", "data.sfreq=250", "targets=emg", "trials=none"),
        *("features=causal_low_frequency", "features.lowpass=3", "features.rate=10", "decoder.n_lags=10"),
    )
    assert metrics["causal"]
    assert min(target["r"] for target in metrics["targets"].values()) >= 0.45


def test_left_against_right_fist(finished, shared):
    files = listed(shared / "data/eeg-movement-classes", "S001R03.edf", "S001R07.edf", "S001R11.edf")
    _, metrics = finished("study=grasp_type", files, "data.labels=[T1,T2]", "channels=all")
    course = metrics["classification"]
    assert metrics["n_trials"] == 45
    assert max(course["accuracy"]) >= 0.75 and metrics["outcome"] == "eyes"
    assert all(
        accuracy <= level
        for accuracy, level in zip(course["accuracy"][:3], course["chance"]["accuracy_95"], strict=False)
    )
