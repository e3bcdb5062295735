"""Lightning in a run: users' callbacks, optimisers and loggers, and what it must leave alone."""

import inspect
import logging
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import yaml
from gpu.small_runs import small_run
from pytorch_lightning.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LambdaCallback,
    LearningRateFinder,
    LearningRateMonitor,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only
from torch import nn

import cortigrasp as cg
from cortigrasp.cli import _main

NETWORKS = [
    ("features", "gru"),
    ("features", "auto"),
    ("motor_imagery", "convnet"),
    ("motor_imagery", "auto"),
]
QUICK = ["study=features", "simulation.duration=30", "simulation.n_channels=2", "cv.folds=3", "decoder=tcn"]
QUICK += ["chance.surrogates=0", "analyses.bands=false", "analyses.electrodes=false", "decoder.max_epochs=3"]


def run(study="features", decoder="gru", **settings):
    """`trainer__x` stands for `trainer.x`."""
    return small_run(
        study, decoder, "cpu", **{key.replace("__", "."): value for key, value in settings.items()}
    )


def in_each_step(action):
    return LambdaCallback(on_train_batch_start=lambda trainer, module, *_: action(trainer, module))


def log_of(folder):
    return pd.read_csv(folder / "log/metrics.csv")


class Spy(pl.Callback):
    def __init__(self):
        self.fits, self.depths = [], set()

    def on_train_batch_start(self, trainer, module, batch, _):
        self.depths.add(sum(frame.function == "_run_stage" for frame in inspect.stack(0)))
        assert isinstance(module, cg.DecoderModule) and isinstance(trainer.datamodule, cg.FoldDataModule)
        assert batch.inputs.ndim >= 3 and len(batch.inputs) == len(batch.targets)

    def on_train_epoch_end(self, trainer, module):
        module.log("mine", 7.0)

    def on_fit_end(self, trainer, module):
        self.fits.append(trainer.logger.name)


@pytest.mark.parametrize(("study", "decoder"), [*NETWORKS, ("onset", "gru")])
def test_a_users_callback_sees_every_network_in_one_trainer_and_its_losses_are_kept(study, decoder, tmp_path):
    run(study, decoder, trainer__callbacks=[spy := Spy()], save__figures=True).save(tmp_path)
    assert spy.depths == {1}
    epochs = log_of(tmp_path).dropna(subset="network")
    assert epochs["network"].tolist() == spy.fits and len(set(spy.fits)) == len(spy.fits)
    assert {name.split("/")[0] for name in spy.fits} >= {"fold_1", "fold_3", "final"}
    assert (epochs["train/loss"] > 0).all() and (epochs["mine"] == 7).all()
    shown = pd.read_csv(tmp_path / "tables/losses.csv")
    assert set(shown["train/loss"].round(5)) <= set(epochs["train/loss"].round(5))
    assert (tmp_path / "figures/losses.png").exists()
    recorded = yaml.safe_load((tmp_path / "config.yaml").read_text())["trainer"]["callbacks"]
    assert recorded == [{"given_from_python": f"{Spy.__module__}.Spy"}]


@pytest.mark.parametrize(("study", "decoder"), NETWORKS)
def test_early_stopping_and_checkpoints_start_afresh_in_every_fit(study, decoder, tmp_path):
    stop = EarlyStopping("val/loss", min_delta=100, patience=2)  # which only a first epoch can satisfy
    keep = ModelCheckpoint(monitor="val/loss")
    longer = (
        {"decoder__effort": 1.0} if (study, decoder) == ("features", "auto") else {"decoder__max_epochs": 5}
    )
    run(study, decoder, trainer__callbacks=[stop, keep], out=tmp_path, **longer)
    validated = log_of(tmp_path).dropna(subset="val/loss").groupby("network")["val/loss"]
    assert len(validated) >= 3 and set(validated.size()) == {3}
    for name, losses in validated:
        (file,) = (tmp_path / "checkpoints" / name).glob("*.ckpt")
        assert torch.load(file, weights_only=True)["epoch"] == losses.to_numpy().argmin()
    assert (stop.wait_count, keep.best_k_models, keep.dirpath) == (0, {}, None)


def test_a_classifier_spends_no_trials_on_validation_unless_asked(tmp_path):
    run("motor_imagery", "convnet", out=tmp_path / "plain")
    run("motor_imagery", "convnet", out=tmp_path / "asked", trainer__validate=True, simulation__n_trials=30)
    assert "val/loss" not in log_of(tmp_path / "plain")
    assert log_of(tmp_path / "asked")["val/accuracy"].dropna().between(0, 1).sum() >= 4


def test_the_command_line_takes_callbacks_an_optimiser_a_schedule_and_a_logger(cli, tmp_path):
    status, _, said = cli(
        "run",
        *QUICK,
        "trainer.callbacks=[{_target_:pytorch_lightning.callbacks.LearningRateMonitor}]",
        "trainer.optimizer._target_=torch.optim.SGD",
        "trainer.optimizer.momentum=0.9",
        "trainer.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:1,gamma:0.5}",
        "trainer.logger._target_=pytorch_lightning.loggers.CSVLogger",
        f"trainer.logger.save_dir={tmp_path}/mine",
        "decoder.learning_rate=0.04",
        f"out={tmp_path}/run",
    )
    assert status == 0 and "Warning" not in said, said
    rates = log_of(tmp_path / "run").query("network == 'fold_2'")["lr-SGD"].dropna()
    assert rates.tolist() == pytest.approx([0.04, 0.02, 0.01])
    mine = pd.read_csv(tmp_path / "mine/lightning_logs/version_0/metrics.csv")
    for column in ("train/loss", "val/loss", "fold/r/Force"):
        assert mine[column].dropna().tolist() == log_of(tmp_path / "run")[column].dropna().tolist()
    assert mine["step"].is_monotonic_increasing
    assert mine["network"].dropna().unique().tolist() == [1, 2, 3, 4]
    assert mine["score/r"].dropna().tolist() == pytest.approx(
        [cg.open_run(tmp_path / "run").metrics["targets"]["Force"]["r"]]
    )


def shrink(part):
    def at_the_end(_, module):
        for weight in part(module).parameters():
            weight.data *= 0.01

    return LambdaCallback(on_train_end=at_the_end)


@pytest.mark.parametrize(
    "callback",
    [
        shrink(lambda module: module),
        shrink(lambda module: module.network),
        EMAWeightAveraging(decay=0.99999),
        ModelPruning("l1_unstructured", amount=0.99),
    ],
    ids=["module", "network", "average", "pruning"],
)
def test_the_folds_score_the_harm_that_a_callback_does_to_the_saved_decoder(callback):
    def spreads(**settings):
        result = run(
            decoder="tcn",
            decoder__cascade=False,
            decoder__max_epochs=12,
            decoder__learning_rate=0.02,
            **settings,
        )
        x = torch.randn(
            200, result.decoder.decoder.n_features_in_, generator=torch.Generator().manual_seed(0)
        )
        return result.metrics["targets"]["Force"]["fvaf"], result.decoder.decoder.predict(x.numpy()).std()

    (scored, saved), (scored_with, saved_with) = spreads(), spreads(trainer__callbacks=[callback])
    assert scored_with < scored / 2 and saved_with < saved / 2


@pytest.mark.parametrize(("study", "decoder"), NETWORKS)
def test_stochastic_averaging_makes_the_weights_of_every_fit(study, decoder):
    def predictions(**settings):
        result = run(study, decoder, **settings)
        return pd.DataFrame(result.predictions).select_dtypes(float)

    averaged = predictions(
        trainer__callbacks=[StochasticWeightAveraging(0.01, swa_epoch_start=1, device=None)]
    )
    assert np.isfinite(averaged.dropna()).all(axis=None) and not averaged.equals(predictions())


def test_a_schedule_of_steps_is_given_their_number_and_a_callback_reaches_the_users_logger(tmp_path):
    rates, logger = [], CSVLogger(tmp_path)

    def note(trainer, _):
        assert trainer.logger.experiment is logger.experiment
        if trainer.logger.name == "fold_1":
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    schedule = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1, pct_start=0.51)
    run(
        trainer__scheduler=schedule,
        trainer__callbacks=in_each_step(note),
        decoder__max_epochs=3,
        logger=logger,
    )
    assert (len(rates), np.argmax(rates), max(rates)) == (6, 2, pytest.approx(0.1, rel=0.01))


def test_closed_forms_are_run_and_logged_by_lightning(tmp_path, monkeypatch):
    test, trainers = pl.Trainer.test, []
    monkeypatch.setattr(pl.Trainer, "test", lambda *a, **k: trainers.append(a[0]) or test(*a, **k))
    result = run(
        decoder="wiener", logger=CSVLogger(tmp_path, "", ""), trainer__callbacks=[LearningRateMonitor()]
    )
    assert len(trainers) == 1
    logged = pd.read_csv(tmp_path / "metrics.csv")["fold/r/Force"].dropna()
    assert logged.tolist() == pytest.approx(result.metrics["targets"]["Force"]["r_folds"])
    assert any("trains no network" in each for each in result.metrics["notices"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer__precision": "bf16-true"}, "precision must be"),
        ({"+trainer__devices": 2}, "one device"),
        ({"+trainer__max_epochs": 2}, "decoder.max_epochs"),
        ({"+trainer__typo": 1}, "refuses.*typo"),
        ({"trainer__callbacks": [Spy]}, "no Callback.*instance"),
        ({"trainer__callbacks": [{"_target_": "nowhere.Spy"}]}, "trainer.callbacks cannot be built"),
        ({"trainer__callbacks": [EarlyStopping("val_loss")]}, "val_loss.*val/loss"),
        ({"trainer__callbacks": [ModelCheckpoint(monitor="val/acc")]}, "val/acc.*val/loss"),
        ({"+trainer__fast_dev_run": True}, "look like a result"),
        ({"+trainer__val_check_interval": 1000}, "refuses.*val_check_interval"),
        ({"trainer__callbacks": [LearningRateFinder()]}, "search.trials"),
        ({"trainer__optimizer": partial(torch.optim.Adam, momentum=0.9)}, "cannot be built.*momentum"),
        (
            {"trainer__optimizer": {"_target_": "torch.optim.Adam", "momentum": 0.9}},
            "cannot be built.*momentum",
        ),
        ({"trainer__optimizer": "adam"}, "No module named 'adam'.*torch.optim.Adam"),
        ({"study": "motor_imagery", "decoder": "convnet", "decoder__shift": 5000}, "a trial has only"),
        ({"trainer__logger": [object()]}, "no Logger"),
        ({"+logger___target_": "x.Y"}, "logger"),
        ({"trainer__optimizer": torch.optim.SGD([nn.Parameter(torch.ones(1))])}, "must be a class"),
        ({"trainer__scheduler": torch.optim.lr_scheduler.StepLR}, "scheduler cannot be built.*step_size"),
    ],
)
def test_a_wrong_trainer_setting_is_refused_in_words(settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cg.CortigraspError, match=message):
        run(**{key.replace("___", "._"): value for key, value in settings.items()})


@pytest.mark.parametrize("decoder", ["gru", "wiener"])
@pytest.mark.parametrize(
    ("number", "status", "message"),
    [(signal.SIGTERM, 143, "Terminated"), (signal.SIGINT, 130, "Interrupted")],
)
def test_a_signal_in_lightning_ends_the_command_as_failed(
    decoder, number, status, message, monkeypatch, capsys
):
    def send(*_):
        signal.raise_signal(number)

    monkeypatch.setattr(
        _main, "_dispatch", lambda _: run(decoder=decoder, trainer__callbacks=in_each_step(send))
    )
    monkeypatch.setattr(cg.WienerFilter, "fit_split", send)
    usual = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    try:
        assert _main.main([]) == status
        assert {number: signal.getsignal(number) for number in usual} == usual
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert message in capsys.readouterr().err


def test_a_foreign_checkpoint_under_slurm_is_left_alone(tmp_path, monkeypatch):
    expected = run().predictions
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another project's")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert run(**{"+trainer__default_root_dir": "."}).predictions.equals(expected)
    assert [path.name for path in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]


def test_any_task_of_a_cluster_job_writes_its_log(tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning reads it from SLURM_PROCID or RANK
    run(out=tmp_path / "run", logger=CSVLogger(tmp_path, "", ""))
    assert log_of(tmp_path / "run")["fold/r/Force"].count() == 3
    assert pd.read_csv(tmp_path / "metrics.csv")["train/loss"].count() == 4
    assert rank_zero_only.rank == 3


def test_lightning_repeats_no_banner_but_a_callback_may_speak(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    run(trainer__callbacks=EarlyStopping("val/loss", verbose=True))
    assert len(caplog.messages) >= 3 and all("val/loss improved" in each for each in caplog.messages)


def test_a_run_leaves_the_callers_random_numbers_alone(monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: pytest.fail("A CPU run seeded the GPUs."))
    before = torch.get_rng_state()
    run()
    assert torch.equal(torch.get_rng_state(), before)


def test_determinism_is_strict_in_a_network_alone_and_does_not_outlast_the_run(monkeypatch):
    def mode():
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )

    inside, outside = set(), set()
    monkeypatch.setattr(cg.GRUDecoder, "review", lambda *_: outside.add(mode()))
    run(trainer__deterministic=True, trainer__callbacks=in_each_step(lambda *_: inside.add(mode())))
    assert (inside, outside, mode()) == ({(True, False)}, {(True, True)}, (False, False))


def test_a_kernel_that_cannot_be_deterministic_gets_a_remedy_that_works():
    put = in_each_step(lambda *_: torch.zeros(2).put_(torch.tensor([0]), torch.ones(1)))
    with pytest.raises(cg.CortigraspError, match="put_.*trainer.deterministic=warn"):
        run(trainer__deterministic=True, trainer__callbacks=put)
    with pytest.warns(UserWarning, match="put_"):
        run(trainer__deterministic="warn", trainer__callbacks=put)


def test_mixed_precision_leaves_recurrent_layers_and_validation_in_float32(monkeypatch):
    seen = set()

    def note(kind):
        forward = kind.forward

        def noted(layer, *inputs):
            seen.add((kind, layer.training and torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")))
            return forward(layer, *inputs)

        monkeypatch.setattr(kind, "forward", noted)

    note(nn.GRU)
    note(nn.Linear)
    run(decoder="gru", trainer="mixed")
    assert {(kind, is_step) for kind, is_step, is_mixed in seen if is_mixed} == {(nn.Linear, True)}
    assert (nn.GRU, True, False) in seen


def test_a_stored_network_opens_without_lightning(tmp_path):
    run(decoder="auto", out=tmp_path)
    code = f"import sys, cortigrasp; cortigrasp.load({str(tmp_path)!r})\n"
    code += "sys.exit('pytorch_lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
