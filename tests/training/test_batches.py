import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_lightning.callbacks import LambdaCallback

import cortigrasp as cg
from cortigrasp.training.batches import CropBatches, Crops, EnsembleBatches, TrialBatches
from cortigrasp.training.plan import Augmentation

LENGTHS = st.lists(st.integers(1, 600), min_size=1, max_size=4)


def numbered_crops(lengths, warm_up):
    """A sample's value is its run's thousands, and its time."""
    torch.manual_seed(0)
    inputs = torch.cat([torch.arange(-warm_up, n) + 1000 * run for run, n in enumerate(lengths)])[:, None]
    targets = torch.cat([torch.arange(n) + 1000 * run for run, n in enumerate(lengths)])[:, None]
    return Crops(inputs, targets, np.array(lengths), warm_up)


def drawn(crops, size=50, channel_of=(0,), **amounts):
    return CropBatches(crops, size, Augmentation(**amounts), torch.tensor(channel_of)).draw()


@given(LENGTHS, st.integers(0, 5))
def test_crops_stay_in_their_run_and_tiles_score_each_row_once(lengths, warm_up):
    crops = numbered_crops(lengths, warm_up)
    for inputs, targets, scored in [drawn(crops), *crops.in_order()]:
        assert scored.any(1).all() and not scored[:, :warm_up].any()
        assert torch.equal(inputs[scored], targets[scored])
        since_start = inputs[..., 0] - inputs[:, :1, 0]
        assert (since_start == torch.arange(since_start.shape[1]))[scored].all()
    assert torch.equal(torch.cat([batch.targets[batch.weights] for batch in crops.in_order()]), crops.targets)


@given(LENGTHS, st.integers(0, 5), st.integers(1, 30))
def test_a_shift_is_bounded_and_never_leaves_the_run(lengths, warm_up, shift):
    inputs, targets, scored = drawn(numbered_crops(lengths, warm_up), shift=shift)
    assert (inputs - targets)[scored].abs().max() <= shift
    assert ((inputs + warm_up) // 1000 == targets[:, -1:] // 1000).all()


def test_every_shift_is_drawn():
    inputs, targets, _ = drawn(numbered_crops([5000], 0), 500, shift=2)
    assert set((inputs - targets)[:, 12, 0].tolist()) == {-2, -1, 0, 1, 2}


def test_mixup_keeps_a_linear_relation_and_changes_the_samples():
    inputs, targets, scored = drawn(numbered_crops([500], 3), mixup=0.5)
    torch.testing.assert_close(inputs[scored], targets[scored])
    assert (targets[scored] % 1 > 0).float().mean() > 0.9


def test_a_dropped_channel_loses_all_its_features_for_the_whole_crop():
    torch.manual_seed(0)
    crops = Crops(torch.ones(100, 5), torch.ones(100, 1), np.array([100]), 0)
    inputs = drawn(crops, 4000, channel_of=(0, 1, 0, 1), drop_channels=0.25).inputs
    assert torch.equal(inputs[..., :2], inputs[..., 2:4]) and torch.equal(inputs[:, 0], inputs[:, -1])
    assert not torch.equal(inputs[..., 0], inputs[..., 1])
    assert inputs.mean((0, 1)).tolist() == pytest.approx([0.75] * 4 + [1], abs=0.02)


def test_a_run_drops_whole_electrodes():
    silent = []
    spy = LambdaCallback(
        on_train_batch_start=lambda _, __, batch, ___: silent.append(batch.inputs[:, 0] == 0)
    )
    settings = {
        "decoder": "tcn",
        "decoder.max_epochs": 1,
        "decoder.drop_channels": 0.5,
        "trainer.callbacks": spy,
    }
    settings |= {"simulation.duration": 30, "simulation.n_channels": 2, "selection.keep": 1.0, "cv.folds": 3}
    with pytest.warns(cg.CortigraspWarning):
        cg.run("features", None, settings | {"chance.surrogates": 0}, progress=False)
    by_band = torch.cat(silent).view(-1, 2, 3)  # (crops, electrodes, bands)
    assert torch.equal(by_band.all(2), by_band.any(2))
    assert by_band.float().mean() == pytest.approx(0.5, abs=0.05)


def test_no_copy_of_an_ensemble_learns_from_the_fold_that_validates_it():
    folds = np.repeat([0, -1, 1, 2], 100)
    sizes = {"n_steps": 20, "batch_size": 8, "length": 48, "n_unscored": 2, "seed": 0}
    batches = EnsembleBatches(numbered_crops([400], 0), folds, Augmentation(), torch.tensor([0]), **sizes)
    for copy in range(3):
        learnt = torch.cat([batch.targets[copy][batch.weights[copy]] for batch in batches]).long()
        validated = torch.cat([batch.targets[copy][batch.weights[copy]] for batch in batches.left_out()])
        assert set(folds[learnt.flatten()]) == {0, 1, 2} - {copy}
        assert validated.flatten().tolist() == np.flatnonzero(folds == copy).tolist()


def trials(windows, **amounts):
    torch.manual_seed(0)
    labels = torch.arange(len(windows)) % 2
    return TrialBatches(windows, labels, 2, 4000, 1, Augmentation(**amounts)).draw()


def test_mixed_trials_have_the_shares_of_their_classes():
    inputs, targets, _ = trials(torch.eye(2)[:, :, None].expand(2, 2, 5), mixup=0.4)
    torch.testing.assert_close(targets.sum(1), torch.ones(4000))
    assert 0.59 < targets.amax(1).min() < 0.62
    assert np.corrcoef(inputs[:, 0, 0] / inputs[:, :, 0].sum(1), targets[:, 0])[0, 1] > 0.99


def test_trials_get_noise_shifts_and_dropped_channels_of_the_stated_size():
    pulse = torch.zeros(2, 3, 21)
    pulse[:, :, 10] = 1
    assert set(trials(pulse, shift=3).inputs.argmax(2).flatten().tolist()) == set(range(7, 14))
    assert trials(pulse, noise=2.0).inputs[:, :, 0].std() == pytest.approx(2 * float(pulse.std()), rel=0.03)
    assert (trials(pulse, drop_channels=0.3).inputs[:, :, 10] == 0).float().mean() == pytest.approx(
        0.3, abs=0.02
    )
    assert trials(pulse, shift=20).inputs.isfinite().all()


@pytest.mark.parametrize("wrong", [{"mixup": 1.0}, {"drop_channels": -0.1}, {"shift": 0.5}, {"noise": None}])
def test_a_wrong_amount_is_refused_by_name(wrong):
    with pytest.raises(cg.CortigraspError, match=next(iter(wrong))):
        cg.GRUDecoder(**wrong).fit(np.zeros((50, 2)), np.zeros(50))
