"""DecoderModule and FoldDataModule in a Trainer of the user's own."""

from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from gpu.small_runs import LaggedNet, WindowNet
from pytorch_lightning.callbacks import EMAWeightAveraging, ModelCheckpoint
from pytorch_lightning.tuner import Tuner
from sklearn.metrics import accuracy_score, r2_score

import cortigrasp as cg
from cortigrasp.decoders import CustomClassifier

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore:.*logging interval")
RNG = np.random.default_rng(0)
X = 3 * RNG.standard_normal((600, 3)) + 5
Y = np.c_[X[:, 0] + np.roll(X[:, 1], 1), 10 * X[:, 2]] + RNG.standard_normal((600, 2))
HANDS = RNG.permutation(np.tile(["left", "right"], 30))
EPOCHS = 1e-5 * RNG.standard_normal((60, 3, 200))
EPOCHS[HANDS == "right", 0] *= 0.4


def trainer(max_epochs=3, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet["enable_checkpointing"] = "callbacks" in options
    return pl.Trainer(max_epochs=max_epochs, **quiet | options)


def fitted(decoder, data, **options):
    torch.manual_seed(0)
    module, own = cg.DecoderModule(decoder), trainer(**options)
    own.fit(module, data)
    return module, own


def streamed(file, samples):
    step = torch.jit.load(file)
    return step, step(torch.from_numpy(samples), step.initial_state())[0].numpy()


@pytest.mark.parametrize(
    "decoder",
    [
        cg.TCNDecoder(2),
        cg.TCNDecoder(2, cascade=True),
        cg.GRUDecoder(2),
        cg.RefinedCascade(2),
        cg.CustomDecoder(LaggedNet, 2, learning_rate=0.05),
    ],
    ids=lambda decoder: type(decoder).__name__,
)
def test_a_regressor_learns_is_scored_as_scikit_learn_would_and_exports(decoder, tmp_path):
    data = cg.FoldDataModule(X, Y, fold=4)
    module, own = fitted(decoder, data)
    (tested,) = own.test(module, data, verbose=False)
    assert not hasattr(decoder, "model") and len(module.history) == 3
    # The last fifth, less the sample whose lags reach into the part before.
    assert tested["test/fvaf"] == pytest.approx(
        r2_score(Y[482:], module.decoder.predict(X[481:])[1:]), abs=1e-4
    )
    assert tested["test/fvaf"] > 0.5

    table = pd.DataFrame(X, columns=["C3", "Cz", "C4"])
    file = cg.export_decoder(module.decoder, tmp_path / "own.ts", X, sfreq=20, ch_names=table.columns)
    step, outputs = streamed(file, X)
    np.testing.assert_allclose(outputs[1:], module.decoder.predict(X)[1:], atol=1e-8)
    assert (step.channel_names, step.sfreq, step.input_scale) == (list(table), 20, pytest.approx(X.std(0)))


@pytest.mark.parametrize("network", ["convnet", CustomClassifier(WindowNet)], ids=["convnet", "own"])
def test_a_classifier_of_epochs_learns_and_exports(network, tmp_path):
    epochs = mne.EpochsArray(EPOCHS, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose=False)
    data = cg.FoldDataModule(epochs, HANDS, fold=0, n_folds=3)
    module, own = fitted(cg.RhythmClassifier(decoder=network), data, max_epochs=6)
    first_third = np.sort(np.concatenate([np.flatnonzero(hand == HANDS)[:10] for hand in ("left", "right")]))
    accuracy = accuracy_score(HANDS[first_third], module.decoder.predict(EPOCHS[first_third]))
    assert own.test(module, data, verbose=False)[0]["test/accuracy"] == pytest.approx(accuracy)
    assert accuracy > 0.8 or network != "convnet"  # a linear map cannot see power

    step, outputs = streamed(
        cg.export_decoder(module.decoder, tmp_path / "own.ts", epochs), EPOCHS[0].T.copy()
    )
    np.testing.assert_allclose(outputs, module.decoder.predict_proba(EPOCHS[:1]), atol=1e-8)
    assert (step.kind, step.channel_names, step.target_names) == (
        "classifier",
        epochs.ch_names,
        ["p(left)", "p(right)"],
    )
    if network == "convnet":
        kept = cg.load(cg.export_decoder(module.decoder, tmp_path / "own.safetensors", epochs))
        np.testing.assert_allclose(kept.predict(EPOCHS[0].T), outputs)


@pytest.mark.parametrize("kind", ["samples", "trials", "classes"])
def test_the_held_out_parts_reach_neither_the_scaling_nor_the_weights(kind):
    def predictions(spoil):
        if kind == "classes":
            epochs = EPOCHS.copy()
            for hand in ("left", "right"):
                epochs[np.flatnonzero(hand == HANDS)[:12]] *= spoil
            decoder, data = (
                cg.RhythmClassifier(100, decoder="convnet"),
                cg.FoldDataModule(epochs, HANDS, fold=0),
            )
            return fitted(decoder, data, max_epochs=1)[0].decoder.predict_proba(EPOCHS)
        x, y = X.copy(), Y.copy()
        x[:240] *= spoil
        y[:240] *= spoil
        x, y = (np.split(values, 10) if kind == "trials" else values for values in (x, y))
        return fitted(cg.TCNDecoder(3), cg.FoldDataModule(x, y, fold=0), max_epochs=1)[0].decoder.predict(X)

    np.testing.assert_allclose(predictions(-7), predictions(1), atol=1e-5)


def test_a_checkpoint_gives_its_epochs_decoder_and_training_goes_on_from_it(tmp_path):
    data, keep = cg.FoldDataModule(X, Y, fold=0), ModelCheckpoint(tmp_path, monitor="val/loss", mode="max")
    module, own = fitted(cg.GRUDecoder(2), data, callbacks=[keep])
    last = module.decoder
    own.test(module, data, ckpt_path="best", weights_only=True, verbose=False)
    assert (module.decoder.n_epochs_, last.n_epochs_) == (1, 3)
    assert module.decoder.score(X, Y) < last.score(X, Y)

    later = cg.DecoderModule(cg.GRUDecoder(2))
    trainer(2).fit(later, data, ckpt_path=keep.best_model_path, weights_only=True)
    assert [epoch["epoch"] for epoch in later.history] == [0, 1]


@pytest.mark.parametrize(
    ("decoder", "arrays"),
    [(cg.TCNDecoder(2), (X, Y)), (cg.RhythmClassifier(100, decoder="convnet"), (EPOCHS, HANDS))],
)
def test_a_checkpoint_loads_with_its_own_fold_and_no_other(decoder, arrays, tmp_path):
    module, own = fitted(decoder, cg.FoldDataModule(*arrays, fold=0), max_epochs=1)
    own.save_checkpoint(tmp_path / "a.ckpt", weights_only=False)
    load = partial(cg.DecoderModule.load_from_checkpoint, tmp_path / "a.ckpt", decoder=decoder)
    loaded = load(data=cg.FoldDataModule(*arrays, fold=0))
    assert loaded.decoder.score(*arrays) == module.decoder.score(*arrays)
    for fold in range(1, 5):
        with pytest.raises(cg.CortigraspError, match="another fold"):
            load(data=cg.FoldDataModule(*arrays, fold=fold))
    with pytest.raises(cg.CortigraspError, match="both decoder= and data="):
        load()


def test_a_callback_that_copies_the_module_finds_its_network():
    plain, _ = fitted(cg.TCNDecoder(2), cg.FoldDataModule(X, Y))
    slow, _ = fitted(
        cg.TCNDecoder(2),
        cg.FoldDataModule(X, Y),
        callbacks=[EMAWeightAveraging(decay=0.99999)],
        enable_checkpointing=False,
    )
    assert slow.average is None and slow.decoder.score(X, Y) < 0.1 < plain.decoder.score(X, Y)


def test_lightnings_tuner_sets_the_learning_rate(tmp_path):
    module, data, own = (
        cg.DecoderModule(cg.TCNDecoder(2)),
        cg.FoldDataModule(X, Y),
        trainer(default_root_dir=tmp_path),
    )
    found = Tuner(own).lr_find(module, datamodule=data, num_training=30).suggestion()
    own.fit(module, data)
    assert own.optimizers[0].param_groups[0]["lr"] == found and len(module.history) == 3


def test_an_export_takes_its_names_from_the_table(tmp_path):
    table = pd.DataFrame(X, columns=["C3", "Cz", "C4"])
    file = cg.export_decoder(cg.WienerFilter(1).fit(X, Y), tmp_path / "a.safetensors", table, sfreq=10)
    assert list(cg.load(file).channel_names) == ["C3", "Cz", "C4"]


def test_the_trainer_and_not_the_decoder_says_how_long_and_the_user_how():
    module = cg.DecoderModule(
        cg.TCNDecoder(2, max_epochs=1, cascade=True), optimizer=partial(torch.optim.SGD, lr=0.0)
    )
    own = trainer(4)
    own.fit(module, cg.FoldDataModule(X, Y, validate=False))
    assert len(module.history) == 4 and "val/loss" not in module.history[0]
    assert type(own.optimizers[0]) is torch.optim.SGD
    assert not module.network.layers[-1].weight.any()  # as it began


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: cg.DecoderModule(cg.WienerFilter()), "WienerFilter is not one"),
        (lambda: cg.DecoderModule(cg.AutoDecoder()), "trainer.callbacks"),
        (lambda: cg.DecoderModule(cg.GRUDecoder()).decoder, "trainer.fit"),
        (lambda: cg.DecoderModule(cg.GRUDecoder(), data=cg.FoldDataModule(X, Y)).decoder, "not trained"),
        (
            lambda: trainer().predict(cg.DecoderModule(cg.GRUDecoder()), cg.FoldDataModule(X, Y)),
            "decoder.predict",
        ),
        (lambda: cg.FoldDataModule(X, Y).train_dataloader(), "depend on the decoder"),
        (lambda: cg.FoldDataModule(X, Y, fold=5), "from 0 to 4"),
        (lambda: cg.FoldDataModule(X, Y, fold=0, n_folds=2), "at least 3"),
        (lambda: fitted(cg.GRUDecoder(), cg.FoldDataModule(X, Y[1:])), "600 samples"),
        (lambda: fitted(cg.GRUDecoder(), cg.FoldDataModule(X[:40], Y[:40])), "too few"),
        (lambda: fitted(cg.RhythmClassifier(100), cg.FoldDataModule(EPOCHS, HANDS)), "decoder='convnet'"),
        (lambda: cg.export_decoder(cg.WienerFilter(1).fit(X, Y), "x.ts", X), "sfreq must be"),
        (
            lambda: cg.export_decoder(cg.WienerFilter(1).fit(X, Y), "x.ts", X, sfreq=1, ch_names=["a"]),
            "3 different",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(cg.CortigraspError, match=message):
        mistake()


def test_a_module_stays_with_the_data_that_scaled_it():
    module, own = fitted(cg.TCNDecoder(2), data := cg.FoldDataModule(X, Y), max_epochs=1)
    with pytest.raises(cg.CortigraspError, match="no part to test on"):
        own.test(module, data)
    with pytest.raises(cg.CortigraspError, match="another FoldDataModule"):
        own.test(module, cg.FoldDataModule(X, Y, fold=0))


@pytest.mark.parametrize("limit", [{}, {"limit_train_batches": 7}, {"max_steps": 25}])
def test_the_logged_loss_is_the_mean_of_each_epochs_batches(limit):
    losses = {}

    def note(trainer, module, outputs, *_):
        losses.setdefault(trainer.current_epoch, []).append(float(outputs["loss"]))

    module = cg.DecoderModule(cg.TCNDecoder(2))
    own = trainer(2, **limit)
    own.callbacks.append(pl.callbacks.LambdaCallback(on_train_batch_end=note))
    own.fit(module, cg.FoldDataModule(X, Y))
    assert [epoch["train/loss"] for epoch in module.history] == pytest.approx(
        [np.mean(losses[k]) for k in (0, 1)]
    )
