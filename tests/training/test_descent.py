import numpy as np
import pytest
import torch
from cortigrasp.solvers.descent._descent import Descent

import cortigrasp as cg
from cortigrasp.evaluation._cross_validate import array_folds
from cortigrasp.training._training import Training

CPU = torch.device("cpu")


def fit(folder, settings=(), shift=0.0):
    """Return the first fold's predictions and validation errors."""
    x = np.random.default_rng(0).standard_normal((150, 3))
    decoder = cg.TCNDecoder(
        2, 8, min_epochs=1, max_epochs=3, batch_size=4, noise=0.1, drift=0.1, learning_rate=0.02
    )
    folds, _ = array_folds(decoder, x, x[:, 0] + shift * x[:, 1], 3)
    final = Training(dict(settings), CPU, folder).fit_whole(decoder, folds.whole, [])
    return final.predict(x), final.validation_errors_


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("unbroken"), {"checkpoints": False})


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps, and is interrupted at the 50th: in the third epoch."""
    taken, after_step = [], Descent.after_step

    def counted(descent):
        taken.append(descent.steps)
        if len(taken) == 50:
            raise RuntimeError("killed")
        after_step(descent)

    monkeypatch.setattr(Descent, "after_step", counted)
    return taken


def interrupt(folder, steps):
    with pytest.raises(RuntimeError, match="killed"):
        fit(folder)
    assert len(steps) == 50
    (file,) = folder.iterdir()
    return file


def test_resuming_repeats_no_finished_epoch_and_changes_nothing(unbroken, steps, tmp_path):
    interrupt(tmp_path, steps)
    with pytest.warns(cg.CortigraspWarning, match="resumed"):
        predictions, errors = fit(tmp_path)
    assert steps[50] == 40
    assert errors == unbroken[1]
    np.testing.assert_array_equal(predictions, unbroken[0])


def test_other_data_start_afresh(steps, tmp_path):
    interrupt(tmp_path, steps)
    fit(tmp_path, shift=0.01)
    assert steps[50] == 0


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-60] + b"x" * 60])
def test_a_damaged_checkpoint_is_told_and_not_used(damage, unbroken, steps, tmp_path):
    file = interrupt(tmp_path, steps)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(cg.CortigraspWarning, match="damaged"):
        np.testing.assert_array_equal(fit(tmp_path)[0], unbroken[0])


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_mixed_precision_stays_near_float32(precision, unbroken, tmp_path):
    predictions, _ = fit(tmp_path, {"precision": precision})
    assert 0 < np.abs(predictions - unbroken[0]).mean() < 0.05 * unbroken[0].std()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"precision": "bf16-true"}, "precision must be"),
        ({"devices": 2}, "one device"),
        ({"typo": 1}, "refuses"),
    ],
)
def test_wrong_trainer_settings(settings, message, tmp_path):
    with pytest.raises(cg.CortigraspError, match=message):
        fit(tmp_path, settings)
