import json
import shlex
import subprocess
import sys

import mne
import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from cortigrasp.io import contents as _contents
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.tables.write import write_csv

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")


@pytest.fixture
def flawed(tmp_path):
    noise = np.random.default_rng(0).normal(0, 1e-5, 1000)
    channels = {
        "good": noise + 0.1,
        "flat": 0 * noise + 0.1,
        "clipped": noise.clip(-1e-5, 1e-5),
        "holed": np.where(noise > 2e-5, np.nan, noise),
        "huge": noise * 1e6,
        "void": noise * np.nan,
    }
    raw = mne.io.RawArray(
        list(channels.values()), mne.create_info(list(channels), 100, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations([1, 2, 3], 0, ["a", "b\x1b[2J", "a"]))
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    return tmp_path / "a_raw.fif", channels


def settings_of(command):
    """Read a command as a shell, Hydra's grammar and OmegaConf do."""
    overrides = OverridesParser.create().parse_overrides(shlex.split(command)[3:])
    values = {one.key_or_group[5:]: one.value() for one in overrides if one.key_or_group.startswith("data.")}
    return OmegaConf.to_container(OmegaConf.create(values), resolve=True)


def test_json_has_numpys_statistics_whatever_the_blocks(cli, flawed, monkeypatch):
    monkeypatch.setattr(_contents, "_VALUES_A_BLOCK", 100)
    status, out, err = cli("inspect", flawed[0], "--json")
    summary = json.loads(out, parse_constant=pytest.fail)
    assert (status, err, summary["sfreq"], summary["n_samples"]) == (0, "", 100, 1000)
    assert summary["events"] == {"a": 2, "b\x1b[2J": 1}
    *channels, void = summary["channels"]
    assert (void["mean"], void["std"]) == (None, None)
    for channel, (name, values) in zip(channels, flawed[1].items(), strict=False):
        assert (channel["name"], channel["type"], channel["unit"]) == (name, "eeg", "V")
        assert (channel["mean"], channel["std"]) == pytest.approx((np.nanmean(values), np.nanstd(values)))


def test_text_warns_of_each_flaw_and_holds_no_control_codes(cli, flawed):
    out = cli("inspect", flawed[0])[1]
    warned = {
        line.split()[0].strip(",:"): line.rpartition(": ")[2]
        for line in out.split("Warnings\n")[1].split("\n\n")[0].splitlines()
    }
    assert warned == {"Flat": "flat.", "Clipped": "clipped.", "With": "holed, void.", "Implausible": "huge."}
    assert "\x1b" not in out


@pytest.mark.parametrize(
    "name", ["=1+1", "<script>", "../x", "a, b [c]", 'it\'s "x"', "${x}", "12", "null", "é\\"]
)
def test_suggested_command_survives_the_shell_and_hydra(cli, tmp_path, name):
    path = tmp_path / f"día [1], a=b {name.replace('/', '')}.csv"
    write_csv(path, {"time": np.arange(30) / 10, "a": np.arange(30) % 7 / 2, name: np.arange(30) % 4 / 2})
    settings = settings_of(json.loads(cli("inspect", path, "--json")[1])["command"])
    assert settings == {"path": str(path), "targets": [name]}
    assert load_dataset(**settings).targets == [name]


def test_matlab_variables_are_listed_with_shapes(cli, shared):
    out = cli("inspect", shared / "data/ecog-fingers/subject1a.mat")[1]
    assert "sub_1_train_MA  6200 x 62" in out
    assert "data.sfreq=RATE_IN_HZ" in out


def test_cut_trials_need_no_setting_and_onsets_are_pointed_out(cli, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "cut.npz", eeg=rng.normal(size=(6, 200, 3)), force=rng.normal(size=(6, 200)), fs=100)
    np.savez(tmp_path / "whole.npz", eeg=rng.normal(size=(900, 3)), emgOnsets=[100, 400, 700], fs=100)
    cut, whole = (
        json.loads(cli("inspect", tmp_path / name, "--json")[1]) for name in ("cut.npz", "whole.npz")
    )
    assert "study=eeg_kinematics" in cut["command"] and "highpass" not in cut["command"]
    assert whole["channels"][-1]["type"] == "misc" and "data.event_channels=emgOnsets" in whole["warnings"][0]


def test_missing_file_is_one_message(cli, tmp_path):
    status, out, err = cli("inspect", tmp_path / "none.edf", "--json")
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_inspect_loads_nothing_slow(flawed):
    code = (
        "import sys; from cortigrasp.cli._main import main; main(sys.argv[1:]);"
        "sys.exit(', '.join({'torch', 'hydra', 'matplotlib.pyplot', 'scipy.signal'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code, "inspect", flawed[0]], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_setting_that_an_error_names_is_taken_and_passed_on(cli, tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 200))
    write_csv(tmp_path / "a.csv", {"time": values[0], "C3": values[1], "force": values[2]})
    status, _, err = cli("inspect", tmp_path / "a.csv")
    assert status == 2 and "data.time=none" in err
    command = json.loads(cli("inspect", tmp_path / "a.csv", "data.time=none", "data.sfreq=20", "--json")[1])[
        "command"
    ]
    dataset = load_dataset(**settings_of(command))
    assert (dataset.sfreq, dataset.neural, dataset.targets) == (20, ["C3"], ["force"])
    assert cli("inspect", tmp_path / "a.csv", "cv.folds=3")[0] == 2
