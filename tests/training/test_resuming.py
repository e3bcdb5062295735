from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.optim import lr_scheduler

import cortigrasp as cg
from cortigrasp.decoders import AutoClassifier
from cortigrasp.training.log import RunLog
from cortigrasp.training.trainer import Training

pytestmark = pytest.mark.filterwarnings("ignore:The validation error was still falling")
X = np.random.default_rng(0).standard_normal((150, 3))


class Steps(pl.Callback):
    """Notes the number of each step, and is killed at the one after `most`."""

    def __init__(self, most=None):
        self.taken, self.most = [], most

    def on_train_batch_start(self, trainer, *_):
        if len(self.taken) == self.most:
            raise RuntimeError("killed")
        self.taken.append(trainer.global_step)

    def __repr__(self):
        return "Steps"  # which makes two of them the same setting


def fit(out, steps, kind="tcn", y=X[:, 0], more=(), **settings):
    """Return the predictions, and the log's text."""
    log = RunLog()
    with Training({"callbacks": [steps, *more], **settings}, log, out).active():
        if kind == "tcn":
            predicted = (
                cg.TCNDecoder(2, 8, max_epochs=4, batch_size=4, learning_rate=0.02).fit(X, y).predict(X)
            )
        else:
            predicted = AutoClassifier(2, max_epochs=4).fit(X, y > 0).predict_proba(X)
    log.write(out)
    written = (out / "log/metrics.csv").read_text()
    (out / "log/metrics.csv").unlink()
    return predicted, written


def kill(out, most=50, **options):
    with pytest.raises(RuntimeError, match="killed"):
        fit(out, Steps(most), **options)
    return sorted((out / ".checkpoints").iterdir())


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("unbroken"), Steps(), checkpoints=False)[0]


@pytest.mark.parametrize(
    ("options", "most", "next_step"),
    [
        ({}, 50, 40),
        ({}, 110, 20),  # in the second fit, after the first has ended
        ({"kind": "classifier"}, 70, 12),  # which has dropout and a schedule
        ({"scheduler": partial(lr_scheduler.OneCycleLR, max_lr=0.03)}, 50, 40),
        ({"scheduler": partial(lr_scheduler.StepLR, step_size=1)}, 50, 40),
        ({"scheduler": partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9)}, 50, 0),
        ({"more": [pl.callbacks.EarlyStopping("val/loss", min_delta=9, patience=2)]}, 50, 40),
        ({"more": [pl.callbacks.EarlyStopping("val/loss", min_delta=9, patience=1)]}, 45, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:Training was resumed")
def test_resuming_repeats_no_finished_epoch_and_changes_nothing(options, most, next_step, tmp_path):
    expected, whole_log = fit(tmp_path, everything := Steps(), checkpoints=False, **options)
    with pytest.raises(RuntimeError, match="killed"):
        fit(tmp_path, Steps(most), **options)
    predicted, log = fit(tmp_path, rest := Steps(), **options)
    assert rest.taken[0] == next_step
    assert rest.taken == everything.taken[-len(rest.taken) :]
    np.testing.assert_array_equal(predicted, expected)
    assert log == whole_log


@pytest.mark.parametrize("other", [{"y": X[:, 0] + 0.01 * X[:, 1]}, {"optimizer": torch.optim.Adam}])
def test_other_data_or_settings_start_afresh(other, tmp_path):
    kill(tmp_path)
    fit(tmp_path, steps := Steps(), **other)
    assert steps.taken[0] == 0


@pytest.mark.parametrize("damage", ["cut", "changed", "pickle"])
def test_a_damaged_checkpoint_is_told_and_not_used(damage, unbroken, tmp_path):
    (file,) = kill(tmp_path)
    data, planted = file.read_bytes(), tmp_path / "planted"
    opens_a_file = f"cbuiltins\nopen\n(V{planted}\nVw\ntR.".encode()
    file.write_bytes({"cut": data[:100], "changed": data[:-60] + b"x" * 60, "pickle": opens_a_file}[damage])
    with pytest.warns(cg.CortigraspWarning, match="damaged"):
        np.testing.assert_array_equal(fit(tmp_path, Steps())[0], unbroken)
    assert not planted.exists()


def test_a_callback_whose_state_cannot_be_stored_still_trains(unbroken, tmp_path):
    class Odd(pl.Callback):
        def state_dict(self):
            return {"thing": object()}

    np.testing.assert_array_equal(fit(tmp_path, Steps(), more=[Odd()])[0], unbroken)


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
@pytest.mark.filterwarnings("ignore:You passed `Trainer")
def test_mixed_precision_stays_near_float32(precision, unbroken, tmp_path):
    predictions, _ = fit(tmp_path, Steps(), precision=precision)
    assert 0 < np.abs(predictions - unbroken).mean() < 0.05 * unbroken.std()
