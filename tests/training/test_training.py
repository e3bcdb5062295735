import signal

import numpy as np
import pytest
import torch
from cortigrasp.solvers.descent._descent import Descent
from pytorch_lightning.utilities import rank_zero_only
from torch import nn

import cortigrasp as cg
from cortigrasp.cli import _main
from cortigrasp.evaluation._cross_validate import array_folds, run_folds
from cortigrasp.training import RunLog, SimpleJob, Training

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore:The validation error was still falling")


def fit_folds(decoder, settings=(), log=None):
    x = np.random.default_rng(0).standard_normal((150, 3))
    folds, _ = array_folds(decoder, x, x[:, 0] + x[:, 1] ** 2, 3)
    return Training(dict(settings), CPU).fit_folds(decoder, folds, ["y"], log), folds


def brief(kind=cg.TCNDecoder):
    return kind(2, 4, min_epochs=1, max_epochs=1, batch_size=2)


def during_a_step(monkeypatch, action):
    monkeypatch.setattr(Descent, "clip", lambda descent: action())


def test_jobs_of_one_fold_and_of_many_are_logged_fold_by_fold():
    jobs = [
        SimpleJob(lambda drive: 1, lambda fitted: fitted + 1, lambda scored: {"a": torch.tensor(scored)}),
        SimpleJob(lambda drive: [5, 6], numbers=lambda scored: [{"a": value} for value in scored]),
    ]
    logged, shares = [], []
    # A setting that is meant for the steps of a descent must not cut the folds short.
    training = Training({"limit_train_batches": 1}, CPU)
    assert training.run(jobs, lambda *entry: logged.append(entry), shares.append) == [2, [5, 6]]
    assert logged == [({"a": 2}, 0), ({"a": 5}, 1), ({"a": 6}, 2)]
    assert shares == [0, 0.5, 1]


@pytest.mark.parametrize("decoder", [cg.WienerCascade(2, 1.0), brief()], ids=["closed form", "descent"])
def test_lightning_gives_the_folds_of_the_plain_loop(decoder):
    logged = []
    results, folds = fit_folds(decoder, log=lambda numbers, step: logged.append(numbers["fold/r/y"]))
    for found, expected, r in zip(results, run_folds(decoder, folds), logged, strict=True):
        torch.testing.assert_close(found.predicted, expected.predicted)
        assert r == pytest.approx(np.corrcoef(found.predicted.T, found.measured.T)[0, 1])


@pytest.mark.parametrize(
    ("number", "status", "message"),
    [(signal.SIGTERM, 143, "Terminated"), (signal.SIGINT, 130, "Interrupted")],
)
def test_a_signal_in_training_ends_the_command_as_failed(number, status, message, monkeypatch, capsys):
    monkeypatch.setattr(_main, "_dispatch", lambda words: fit_folds(brief()) and 0)
    during_a_step(monkeypatch, lambda: signal.raise_signal(number))
    usual = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    try:
        assert _main.main([]) == status
        assert {number: signal.getsignal(number) for number in usual} == usual
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert message in capsys.readouterr().err


def test_a_foreign_checkpoint_under_slurm_is_left_alone(tmp_path, monkeypatch):
    expected = fit_folds(brief())[0][0].predicted
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another project's")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    torch.testing.assert_close(fit_folds(brief())[0][0].predicted, expected)
    assert [path.name for path in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]


def test_any_task_of_a_cluster_job_writes_its_log(tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning reads it from SLURM_PROCID or RANK
    with RunLog(tmp_path, {}, None) as log:
        fit_folds(cg.WienerFilter(2, 1.0), log=log.log)
    assert len((tmp_path / "log/metrics.csv").read_text().splitlines()) == 4
    assert rank_zero_only.rank == 3


def test_determinism_is_strict_in_a_descent_alone_and_does_not_outlast_the_run(monkeypatch):
    def mode():
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )

    modes = set()
    during_a_step(monkeypatch, lambda: modes.add(mode()))
    fit_folds(brief(), {"deterministic": True})
    assert modes == {(True, False)}
    assert Training({"deterministic": True}, CPU).run([SimpleJob(lambda drive: mode())]) == [(True, True)]
    assert mode() == (False, False)


def test_a_kernel_that_cannot_be_deterministic_gets_a_remedy_that_works(monkeypatch):
    during_a_step(monkeypatch, lambda: torch.zeros(2).put_(torch.tensor([0]), torch.ones(1)))
    with pytest.raises(cg.CortigraspError, match="put_.*trainer.deterministic=warn"):
        fit_folds(brief(), {"deterministic": True})
    with pytest.warns(UserWarning, match="put_"):
        assert len(fit_folds(brief(), {"deterministic": "warn"})[0]) == 3


def test_mixed_precision_leaves_recurrent_layers_in_float32(monkeypatch):
    seen = set()

    def note(kind):
        forward = kind.forward

        def noted(layer, *inputs):
            if layer.training and torch.is_grad_enabled():
                seen.add((kind, torch.is_autocast_enabled("cpu")))
            return forward(layer, *inputs)

        monkeypatch.setattr(kind, "forward", noted)

    note(nn.GRU)
    note(nn.Linear)
    fit_folds(brief(cg.GRUDecoder), {"precision": "bf16-mixed"})
    assert seen == {(nn.GRU, False), (nn.Linear, True)}
