"""Whole runs on the pretend GPU: through Lightning and its teardown, to the saved and exported decoder."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from gpu.measure import compared
from gpu.small_runs import check_saved_and_exported, every_pair, has_networks, largest_difference, small_run
from pretend_gpu import pretending

import cortigrasp as cg
from cortigrasp.training.plan import TrainedNetwork

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:.*non-meta")


@pytest.mark.parametrize(("study", "decoder"), every_pair())
def test_every_study_with_every_decoder(study, decoder):
    with pretending() as gpu:
        result = small_run(study, decoder, "meta")
    assert gpu.launches > 100
    check_saved_and_exported(result, decoder)
    # The pretend GPU draws the CPU's random numbers, so even a network must agree.
    assert largest_difference(result, small_run(study, decoder, "cpu")) < (
        1e-4 if has_networks(study, decoder) else 1e-7
    )


def test_a_network_that_is_left_where_lightning_put_it_is_caught(monkeypatch):
    """Lightning ends a fit by moving its module to the CPU. `auto` must not go on with that module."""
    monkeypatch.setattr(
        cg.DecoderModule, "_trained", lambda module, *rest: TrainedNetwork(module._kept, *rest)
    )
    with pretending(), pytest.raises(AssertionError, match="mixes the GPU with a CPU tensor"):
        small_run("features", "auto", "meta")


@pytest.mark.parametrize(
    ("study", "decoder", "function"),
    [
        ("features", "cascade", "cholesky_ex"),
        ("features", "gru", "inv_ex"),
        ("eeg_kinematics", "wiener", "eigh"),
        ("onset", "wiener", "cholesky_ex"),
        ("synergy_weights", "wiener", "cholesky_ex"),
        ("motor_imagery", "lda", "eigh"),
        ("motor_imagery", "convnet", "eigh"),
        ("grasp_type", "mkl", "cholesky_ex"),
    ],
)
def test_a_moment_without_memory_anywhere_loses_no_run(study, decoder, function, monkeypatch):
    real, calls = getattr(torch.linalg, function), []

    def predictions(failing_call):
        def fails_once(*arguments, **options):
            calls.append(None)
            if len(calls) == failing_call:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return real(*arguments, **options)

        calls.clear()
        monkeypatch.setattr(torch.linalg, function, fails_once)
        return small_run(study, decoder, "cpu")

    expected, n_calls = predictions(None), len(calls)
    assert n_calls > 2
    for failing_call in (1, n_calls // 3 + 1, 2 * n_calls // 3, n_calls):
        assert largest_difference(predictions(failing_call), expected) < 1e-5


def test_make_test_gpu_runs_with_no_pytest_wandb_or_lsl(tmp_path):
    for name in ("pytest", "wandb", "mne_lsl", "optuna", "hypothesis"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    flags = f"--device cpu --size 0.1 --out {tmp_path}/gpu.json --only kernel 'small features gru' convnet_on"
    command = ["make", "-C", ROOT, "test-gpu", f"GPU_PYTHON={sys.executable}", f"GPU_FLAGS={flags}"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((tmp_path / "gpu.json").read_text())
    assert (report["device"], report["simulated"], len(report["results"])) == ("CPU", True, 3)
    large = report["results"]["large convnet_on_many_people"]
    assert large["speed_up"] == large["on_cpu"]["seconds"] / large["on_device"]["seconds"]


@pytest.mark.parametrize(("score", "state"), [(0.5, "passed"), (0.501, "differs"), (float("nan"), "differs")])
def test_other_numbers_on_the_gpu_fail_it(score, state):
    def timed(r):
        return {"state": "passed", "seconds": 1.0, "scores": {"r": r}}

    assert compared(timed(score), timed(0.5), has_networks=False)["state"] == state


@pytest.mark.parametrize(
    ("study", "decoder"), [("features", "wiener"), ("features", "gru"), ("motor_imagery", "lda")]
)
def test_learning_stays_on_the_device(study, decoder):
    with pretending():
        result = small_run(study, decoder, "meta", adapt="supervised")
    assert largest_difference(result, small_run(study, decoder, "cpu", adapt="supervised")) < 1e-4
