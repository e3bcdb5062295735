"""A user's mistake gives one message with cause and remedy, exit status 2, and no folder."""

import json
import re
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import cortigrasp as cg
from cortigrasp.runs.compose import CONF, compose_config, options

QUICK = ["chance.surrogates=0", "analyses.electrodes=false", "cv.folds=4"]
TABLE = [
    "study=features",
    "data.path=table.csv",
    "data.sfreq=10",
    "data.neural=[ch*]",
    "data.targets=[force]",
    *QUICK,
]
EEG = ["study=eeg_kinematics", "data.targets=[angle]", "features.ica=false", *QUICK, "analyses.maps=false"]
CLASSES = [
    "study=grasp_type",
    "data.path=marked_raw.fif",
    "features.ica=false",
    "chance.surrogates=0",
    "task.step=2",
]


def write_eeg(path, events=(), names=("C3", "Cz", "C4"), change=lambda values: None):
    values = np.random.default_rng(0).standard_normal((4, 6000))
    values[3] = values[0].cumsum()
    change(values)
    raw = mne.io.RawArray(
        values * 1e-5, mne.create_info([*names, "angle"], 100, ["eeg"] * 3 + ["misc"]), verbose="error"
    )
    if events:
        raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))
    raw.save(path, verbose="error")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).standard_normal((600, 3))
    table = pd.DataFrame(values, columns=["ch1", "ch2", "ch3"]).assign(
        force=values[:, 0] + values[:, 1], still=2.5
    )
    table.to_csv("table.csv", index=False)
    table.head(30).to_csv("short.csv", index=False)
    write_eeg("bare_raw.fif")
    write_eeg("copy_raw.fif")
    write_eeg(
        "marked_raw.fif", [(3 + 5 * k, 2, "can" if k < 8 else "card") for k in range(11)] + [(1, 0, "go")]
    )
    (tmp_path / "cut_raw.fif").write_bytes((tmp_path / "bare_raw.fif").read_bytes()[:50_000])
    return table


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "study=NAME"),
        (["study=ecog"], "Did you mean 'ecog_force'"),
        ([*TABLE, "decoder=weiner"], "Did you mean 'wiener'"),
        ([*TABLE, "cv.fold=3"], "Did you mean 'cv.folds'"),
        ([*TABLE, "+cv.fold=3"], "Did you mean 'cv.folds'"),
        ([*TABLE, "n_lags=3"], "Did you mean 'decoder.n_lags'"),
        ([*TABLE, "cv.folds=many"], "cv.folds must be a whole number"),
        ([*TABLE, "protocol=strikt"], "Did you mean 'strict'"),
        ([*TABLE, "decoder.alpha=-1"], "alpha must be"),
        ([*TABLE, "decoder=mkl"], "cannot decode a continuous target"),
        ([*TABLE, "chance.methods=[fase]"], "Did you mean 'phase'"),
        ([*TABLE, "data.targets=[force (N)]"], "quotes"),
        ([*TABLE, "data.neural=ch1,ch2"], r"\[a,b\]"),
        ([*TABLE, "table.csv"], "key=value"),
        ([*TABLE, "data.path=tabel.csv"], "tabel.csv"),
        ([*TABLE, "data.targets=[forse]"], "Did you mean 'force'"),
        ([*TABLE, "data.targets=null"], "nothing to decode.*data.targets"),
        ([*TABLE, "data.targets=[still]"], "'still' is constant"),
        ([*TABLE, "data.path=short.csv"], "Too few samples.*cv.folds"),
        ([*TABLE, "channels=[ch9]"], "'ch9', which matches nothing"),
        ([*TABLE, "channels=left"], "10-10 names"),
        ([*TABLE, "channels=4"], "from 1 to 3"),
        ([*TABLE, "device=cuda:99"], "device=cpu"),
        ([*TABLE, "study=ecog_force"], "study=features"),
        (["study=ecog_force", "data.sfreq=10"], "no data.path"),
        ([*EEG, "data.path=cut_raw.fif"], "truncated"),
        ([*EEG, "data.path=bare_raw.fif", "trials=events"], "no events.*trials=speed"),
        ([*EEG, "data.path=marked_raw.fif", "data.labels=[go]"], "an onset with no offset.*trials.duration"),
        ([*EEG, "data.path=marked_raw.fif", "trials.after=99"], "past the recording's start or end"),
        ([*EEG, "data.path=marked_raw.fif", "cv.folds=12"], "11 usable trials for 12 folds"),
        ([*EEG, "data.path=bare_raw.fif", "features.highpass=2"], "must lie below features.lowpass"),
        ([*EEG, "data.path=[bare_raw.fif,copy_raw.fif]"], "same samples come twice"),
        ([*EEG, "data.path=bare_raw.fif", "features.ica_exclude=[0]"], "ICA is off"),
        ([*CLASSES, "data.labels=[can]"], "only one class"),
        ([*CLASSES, "data.labels=[can,card]"], "card.*8 folds|8 folds.*card"),
        ([*CLASSES, "data.labels=[can,cup]"], r"'cup'.*can \(8\), card \(3\)"),
    ],
)
def test_mistake(cli, tmp_path, settings, message):
    status, _, err = cli("run", *settings, "out=deep/run")
    assert status == 2
    assert re.search(message, err.partition("Error: ")[2]), err
    assert not (tmp_path / "deep").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_cuda_with_no_gpu_from_a_shell():
    done = subprocess.run(
        [sys.executable, "-m", "cortigrasp", "run", *TABLE, "device=cuda"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "0 CUDA GPUs" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_finished_run_and_other_peoples_files_are_never_overwritten_unasked(cli, tmp_path):
    assert cli("run", *TABLE, "out=.")[0] == 0
    before = (tmp_path / "metrics.json").read_text()
    status, _, err = cli("run", *TABLE, "out=.", "seed=1")
    assert (status, "overwrite=true" in err) == (2, True)
    assert cli("run", *TABLE, "out=.", "overwrite=true", "data.targets=[still]")[0] == 2
    assert (tmp_path / "metrics.json").read_text() == before
    assert cli("run", *TABLE, "out=.", "seed=1", "overwrite=true")[0] == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["seed"] == 1
    assert (tmp_path / "table.csv").exists()

    (tmp_path / "thesis/figures").mkdir(parents=True)
    assert cli("run", *TABLE, "out=thesis", "overwrite=true")[0] == 2


def test_flat_channels_nan_and_bad_spans_are_left_out_and_counted(cli, tmp_path):
    def spoil(values):
        values[1], values[2, 1000:1050], values[0, 3000:3200] = 0.0, np.nan, 1e9

    write_eeg("spoiled_raw.fif", [(30, 2, "BAD_movement")], change=spoil)
    status, _, err = cli("run", *EEG, "data.path=spoiled_raw.fif", "features.differentiate=false", "out=run")
    metrics, times = (
        json.loads((tmp_path / "run/metrics.json").read_text()),
        pd.read_csv("run/predictions.csv").time,
    )
    assert status == 0
    assert "flat, and dropped: Cz" in err
    assert metrics["samples_left_out"] == {"bad": 200, "nan": 50, "frozen": 0}
    assert not (times.between(10, 10.59) | times.between(30, 32.09)).any()
    assert metrics["targets"]["angle"]["r"] > 0.7


def test_a_region_with_no_channels_is_skipped_with_a_notice(cli):
    status, _, err = cli("run", *CLASSES, "data.labels=[can,card]", "cv.folds=3", "decoder=mkl", "out=run")
    assert status == 0
    assert "Regions with no channels were skipped: left_frontal" in err


def test_odd_paths_and_names_stay_text(cli, files, tmp_path):
    names = {"ch1": "<script>alert(1)</script>", "ch2": "../x", "ch3": "$a_{$", "force": "=1+1"}
    path, out = tmp_path / "sé, [1]=a b.csv", tmp_path / "rés, (a)=b"
    files.drop(columns="still").rename(columns=names).to_csv(path, index=False)
    assert (
        cli(
            "run",
            "study=features",
            f"data.path={path}",
            "data.sfreq=10",
            "data.targets=['=1+1']",
            f"out={out}",
            "chance.surrogates=0",
        )[0]
        == 0
    )
    assert "<script" not in (out / "report.html").read_text()
    assert not any(re.search(r'(^|,)"?=', table.read_text(), re.MULTILINE) for table in out.rglob("*.csv"))
    assert list(json.loads((out / "metrics.json").read_text())["targets"]) == ["=1+1"]


@pytest.mark.parametrize(
    "group", [path.name for path in CONF.iterdir() if path.is_dir() and path.name != "hydra"]
)
def test_every_config_composes(group):
    for option in set(options(group)) - {"custom"}:
        assert compose_config(["study=features", f"{group}={option}"]).study == (
            option if group == "study" else "features"
        )


def test_help_loads_nothing_heavy():
    program = """
import contextlib, sys
from cortigrasp.cli._main import COMMANDS, main
for words in ([], *([name] for name in COMMANDS)):
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
sys.exit(" ".join({"torch", "pytorch_lightning", "mne", "scipy"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_behaviour_columns_and_the_switch_of_a_table_are_no_inputs(cli):
    rng, moving = np.random.default_rng(0), (np.arange(6000) % 500 >= 300) * 1.0
    table = pd.DataFrame(rng.standard_normal((6000, 5)), columns=["C3", "Cz", "C4", "P3", "P4"])
    table.assign(angle=moving.cumsum() % 77, thumb=moving.cumsum() % 77, lever=moving).to_csv(
        "eeg.csv", index=False
    )
    settings = [*EEG, "data.path=eeg.csv", "data.sfreq=100", "trials=switch", "trials.channel=lever"]
    for name, more in (("default", []), ("listed", ["data.neural=[C*,P*,lever]"])):
        assert cli("run", *settings, *more, f"out={name}")[0] == 0
        assert cg.load(name).channel_names == list(table)


def test_epochs_keep_their_time_zero(cli, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(30) % 2
    trials = rng.standard_normal((30, 3, 400))
    trials[labels == 1, 0, 170:230] += 5
    events = np.c_[400 * np.arange(30), np.zeros(30, int), labels]
    mne.EpochsArray(
        1e-5 * trials, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), events, tmin=-1.5, verbose="error"
    ).save("a-epo.fif")
    settings = (
        "features.highpass=null",
        "features.differentiate=false",
        "features.lowpass=10",
        "task.step=0.5",
        "cv.folds=3",
    )
    assert cli("run", *CLASSES, "data.path=a-epo.fif", *settings, "out=run")[0] == 0
    assert json.loads((tmp_path / "run/metrics.json").read_text())["classification"]["peak"]["time"] == 0.5
