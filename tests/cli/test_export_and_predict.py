import json
import shlex
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.cli._main import main
from cortigrasp.simulation.scenarios import simulate

QUICK = ("chance.surrogates=0", "cv.folds=4", "analyses.bands=false", "analyses.electrodes=false")
EEG = (
    "simulation.sfreq=256",
    "simulation.n_trials=40",
    "analyses.channel_curve=false",
    "analyses.maps=false",
    *QUICK,
)
RUNS = {
    "ecog_force": ("study=ecog_force", "simulation.duration=60", "simulation.n_channels=4", *QUICK),
    "eeg_kinematics": ("study=eeg_kinematics", "features.causal=true", "channels=sensorimotor", *EEG),
    "grasp_type": (
        "study=grasp_type",
        "features.causal=true",
        "features.ica=false",
        "task.tmin=1",
        "task.tmax=1",
        *EEG,
    ),
    "synergy_weights": ("study=synergy_weights", "features.causal=true", "simulation.n_trials=24", *QUICK),
}
TORCH_ALONE = """
import sys, torch
sys.modules["cortigrasp"] = sys.modules["scipy"] = None
path, raw = sys.argv[1], torch.load(sys.argv[2])
if path.endswith(".ts"):
    step = torch.jit.load(path)
    state = step.initial_state()
    assert (step.channel_names[0], step.sfreq) == ("ECOG01", 1000)
else:
    program = torch.export.load(path)
    step, state = program.module(), program.example_inputs[0][1]
outputs = []
for chunk in raw.tensor_split([0, 1, 1, 255, 256, 700, 3000]):
    output, state = step(chunk, state)
    outputs.append(output)
torch.save(torch.cat(outputs), sys.argv[3])
"""


@pytest.fixture(
    scope="module", params=[(name, suffix) for name in RUNS for suffix in (".ts", ".pt2")], ids="".join
)
def exported(request, finished, tmp_path_factory):
    """(the exported step, raw samples, their offline outputs)."""
    name, suffix = request.param
    folder, path = finished(*RUNS[name])[0], tmp_path_factory.mktemp("export") / f"decoder{suffix}"
    assert main(["export", str(folder), "--out", str(path)]) == 0
    chain = cg.load(folder)
    raw = 2e-5 * np.random.default_rng(0).standard_normal(
        (1500, len(chain.channel_names)), dtype=np.float32
    ) + np.float32(1e-3)
    return open_decoder(path), raw, chain.predict(raw)


def stream(step, raw, cuts, dtype=torch.float64):
    state, outputs = step.initial_state(), []
    for chunk in np.split(raw, sorted(cuts)):
        output, state = step(torch.tensor(chunk, dtype=dtype), state)
        outputs.append(output)
    return torch.cat(outputs).numpy()


@given(
    cuts=st.lists(st.integers(0, 1500), max_size=10), dtype=st.sampled_from([torch.float32, torch.float64])
)
def test_any_chunking_gives_the_offline_output(exported, cuts, dtype):
    step, raw, offline = exported
    np.testing.assert_allclose(
        stream(step, raw, cuts, dtype), offline, atol=1e-7 * np.abs(offline).max(), rtol=0
    )


def test_one_nan_spoils_neither_the_past_nor_the_state(exported):
    step, raw, _ = exported
    length = 1000 + round(step.settle_seconds * step.sfreq) + 2000
    clean = np.resize(raw, (length, raw.shape[1]))
    spoiled = clean.copy()
    spoiled[1000, 1] = np.nan
    expected, found = stream(step, clean, []), stream(step, spoiled, [990, 1000, 1001, 1400])
    seconds = (step.clock[0] + np.arange(len(found)) * step.clock[1] / step.clock[2] - 1000) / step.sfreq
    assert np.isnan(found[(seconds >= 0) & (seconds < step.settle_seconds - 0.01)]).all()
    trusted = (seconds < -0.01) | (seconds >= step.settle_seconds)
    np.testing.assert_allclose(found[trusted], expected[trusted], atol=0.02 * np.abs(expected).max())
    np.testing.assert_allclose(stream(step, spoiled, []), found, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("suffix", [".ts", ".pt2"])
def test_the_file_runs_where_only_torch_is_imported(cli, finished, tmp_path, suffix):
    folder, path = finished(*RUNS["ecog_force"])[0], tmp_path / f"decoder{suffix}"
    assert cli("export", folder, "--out", path)[0] == 0
    chain = cg.load(folder)
    raw = torch.tensor(
        simulate("ecog_force", seed=1, duration=20, n_channels=4).recording.get(chain.channel_names)
    )
    torch.save(raw, tmp_path / "raw")
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", TORCH_ALONE, path, tmp_path / "raw", tmp_path / "out"],
        check=True,
    )
    torch.testing.assert_close(torch.load(tmp_path / "out"), chain.predict(raw), rtol=1e-9, atol=1e-12)


def test_a_zero_phase_run_is_refused_with_the_override(cli, finished, tmp_path):
    folder, _ = finished(*RUNS["synergy_weights"], "features.causal=false")
    status, _, err = cli("export", folder, "--out", tmp_path / "decoder.ts")
    assert (status, "features.causal=true" in err) == (2, True)
    assert not [*tmp_path.iterdir(), *folder.glob("*.ts")]


def test_an_export_that_differs_from_the_offline_output_is_not_written(cli, finished, tmp_path, monkeypatch):
    folder, _ = finished(*RUNS["ecog_force"])
    predict = type(cg.load(folder)).predict
    monkeypatch.setattr("cortigrasp.chain.chain.Chain.predict", lambda self, raw: 1.001 * predict(self, raw))
    assert cli("export", folder, "--out", tmp_path / "decoder.ts")[0] == 2
    assert not list(tmp_path.iterdir())
    status, _, err = cli("run", "study=features", *QUICK, f"out={tmp_path}")
    assert (status, "so decoder.ts was not written" in err) == (0, True)
    assert {"metrics.json", "decoder.ts"} & {path.name for path in tmp_path.iterdir()} == {"metrics.json"}


@pytest.fixture
def other_day(tmp_path):
    raw = simulate("ecog_force", seed=1, duration=30, n_channels=4).recording.raw

    def write(change=lambda raw: raw):
        with mne.use_log_level("error"):
            change(raw.copy()).save(tmp_path / "day_raw.fif", fmt="double", overwrite=True)
        return tmp_path / "day_raw.fif"

    return raw, write


@pytest.mark.parametrize("decoder", ["", "decoder.safetensors", "decoder.ts"])
def test_predict_matches_channels_by_name(cli, finished, other_day, tmp_path, decoder):
    folder, (raw, write) = finished(*RUNS["ecog_force"])[0], other_day
    file = write(lambda raw: raw.reorder_channels(raw.ch_names[::-1]).rename_channels(str.lower))
    assert cli("predict", folder / decoder, file, "--out", tmp_path / "out.csv")[0] == 0
    table = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(
        table[["Force", "EMG"]], cg.load(folder).predict(raw.get_data("ecog").T), rtol=1e-8, atol=1e-12
    )
    assert (
        np.corrcoef(table.Force, raw.get_data("Force")[0, (table.time * 1000).round().astype(int)])[0, 1]
        > 0.6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw.drop_channels("ECOG03"), "ECOG03"),
        (lambda raw: raw.resample(500), "rate of 500 Hz"),
        (lambda raw: raw.apply_function(lambda x: 1e6 * x, "ecog"), "unit is probably another"),
    ],
)
def test_predict_refuses_other_channels_rates_and_scales(cli, finished, other_day, tmp_path, change, message):
    status, _, err = cli(
        "predict", finished(*RUNS["ecog_force"])[0], other_day[1](change), "--out", tmp_path / "out.csv"
    )
    assert (status, message in err) == (2, True), err
    assert not (tmp_path / "out.csv").exists()


def test_predict_takes_a_table_with_no_rate_and_never_writes_over_it(cli, finished, tmp_path):
    folder, _ = finished("study=features", *QUICK)
    chain, file = cg.load(folder), tmp_path / "table.csv"
    table = pd.DataFrame(
        simulate("features", seed=1).recording.get(chain.channel_names), columns=chain.channel_names
    )
    table.iloc[:, ::-1].to_csv(file, index=False)
    assert cli("predict", folder, file, "--out", file)[0] == 2
    assert cli("predict", folder, file, "--out", tmp_path / "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").Force, chain.predict(table)[:, 0], atol=1e-9)


@pytest.mark.parametrize(
    "scenario", [("features",), ("synergy_weights", "--n-trials", 24)], ids=lambda words: words[0]
)
def test_simulate_prints_a_command_whose_run_is_labelled_simulated(cli, tmp_path, scenario):
    status, out, _ = cli("simulate", scenario[0], tmp_path / "a b", "--seed", 3, *scenario[1:])
    assert status == 0
    assert cli(*shlex.split(out.splitlines()[-1])[1:], *QUICK, f"out={tmp_path}/run")[0] == 0
    assert json.loads((tmp_path / "run/metrics.json").read_text())["simulated"]
    assert cli("simulate", scenario[0], tmp_path / "a b", *scenario[1:])[0] == 2
