"""What must hold on any device. pytest runs these on the pretend GPU, and `make test-gpu` on a real one.

They use no pytest, which a compute node may lack.
"""

import os
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytorch_lightning as pl
import torch
from gpu.small_runs import check_saved_and_exported, small_run
from torch import nn

import cortigrasp as cg
from cortigrasp.decoders import AutoClassifier, LogisticClassifier, ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.evaluation.analyses import score_subsets
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.classification.fits import TrialWindows, fits_at_every_time, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.classification.rhythm_maps import rhythm_maps
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe
from cortigrasp.evaluation.splitters import StratifiedTrials, Unit
from cortigrasp.features.extract import Features
from cortigrasp.features.front_ends import band_power_front_end, passthrough_front_end, time_domain_front_end
from cortigrasp.features.rhythms import rhythm_front_end
from cortigrasp.solvers.devices import sharing_gpu, upload
from cortigrasp.solvers.moments import total
from cortigrasp.stages.covariances import logarithm

CHECKS, CUDA_CHECKS = {}, {}  # by name; each takes the device


def check(cases=None, *, among=CHECKS):
    """Register a check, once for each of its cases. A mapping gives each case its name."""

    def register(function):
        if cases is None:
            among[function.__name__] = function
        named = (
            cases
            if isinstance(cases, dict)
            else {getattr(case, "__name__", case): case for case in cases or []}
        )
        for name, case in named.items():
            among[f"{function.__name__}[{name}]"] = partial(function, case)
        return function

    return register


def data(n_channels=3, n=120):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, n_channels, generator=generator, dtype=torch.float64)
    return x, x[:, :2] + x[:, 1:3].roll(1, 0) + 0.3 * torch.randn(
        n, 2, generator=generator, dtype=torch.float64
    )


class Linear(nn.Module):
    def __init__(self, n_inputs, n_lags, n_targets):
        super().__init__()
        self.layer = nn.Linear(n_inputs * n_lags, n_targets)

    def forward(self, windows):
        return self.layer(windows.flatten(1))


CLOSED_FORM = {
    "wiener": lambda penalties: cg.WienerFilter(2, np.logspace(-1, 2, penalties)),
    "cascade": lambda penalties: cg.WienerCascade(2, np.logspace(-1, 2, penalties)),
    "kalman": lambda penalties: cg.KalmanFilter(2, np.logspace(-1, 2, penalties)),
    "banded": lambda penalties: cg.BandedRidge(None, 2, n_candidates=penalties),
}


BRIEF = {"n_lags": 2, "max_epochs": 1, "batch_size": 2, "learning_rate": 0.02}


GRADIENT = {
    "refined_cascade": cg.RefinedCascade(**BRIEF),
    "gru": cg.GRUDecoder(**BRIEF, hidden=4),
    "tcn": cg.TCNDecoder(**BRIEF, hidden=4, cascade=True),
    "custom": cg.CustomDecoder(Linear, **BRIEF),
}


@check(
    {
        "band_power": lambda: band_power_front_end(list("abc"), 500.0, notch=50.0, average_reference=True),
        "causal": lambda: time_domain_front_end(
            list("abc"), 250.0, causal=True, differentiate=True, delay=0.02
        ),
        "zero_phase": lambda: time_domain_front_end(
            list("abc"), 250.0, causal=False, detrend=True, cleaning=np.eye(3)
        ),
    }
)
def front_ends(make, device):
    raw, _ = data(n=700)
    expected = make().transform(lambda start, stop: raw[start:stop].clone(), len(raw))
    features = make().to(device).transform(lambda start, stop: raw[start:stop].clone(), len(raw))
    assert features.device == device
    torch.testing.assert_close(features.cpu(), expected)


@check([*CLOSED_FORM, "robust", "dual"])
def closed_form_decoders(name, device):
    others = {"robust": cg.RobustFilter(2), "dual": cg.WienerFilter(2, 0.0)}
    decoder = others[name] if name in others else CLOSED_FORM[name](3)
    x, y = data(60 if name == "dual" else 3)
    result = cg.cross_validate(decoder, x.to(device), y.to(device), n_folds=3)
    assert result.predictions.device == device
    expected = cg.cross_validate(decoder, x, y, n_folds=3).predictions
    torch.testing.assert_close(result.predictions.cpu(), expected, equal_nan=True)
    expected = decoder.fit(x, y).predict(x)
    torch.testing.assert_close(decoder.fit(x.to(device), y.to(device)).predict(x), expected)


@check()
@patch.dict(os.environ, CORTIGRASP_BATCH_MB="2")
def tiled_products_on_trials_read_in_pieces(device):
    x, _ = data(26, 1200)
    decoder = cg.WienerFilter(5, 1.0)

    def predictions(values):
        return cg.cross_validate(decoder, values[:, :13].split(300), values[:, 13:].split(300), 2).predictions

    torch.testing.assert_close(predictions(x.to(device)).cpu(), predictions(x), equal_nan=True)


@check(list(GRADIENT))
def gradient_decoders(name, device):
    x, y = (values.to(device) for values in data())
    decoder = GRADIENT[name].fit(x, y)
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    assert decoder.predict(x).device == device
    assert decoder.validation_errors_[1] != decoder.validation_errors_[0]
    on_device = decoder.predict(x).cpu()
    torch.testing.assert_close(decoder.cpu().predict(x.cpu()), on_device)


@check()
def selection_synergies_chance_and_the_curve(device):
    def everything(x, y):
        decoder = cg.WienerCascade(2)
        whole = array_folds(decoder, x, y, 4)[0].whole
        folds = FoldedData(whole, Recipe(standardise=True, keep=0.8, synergies=1, n_best=4, refit=True))
        results = run_folds(decoder, folds)
        methods = ("phase", "circular_shift", "prediction_shift", "neural_phase")
        nulls = [score_surrogates(folds, results, method, 2).r for method in methods]
        return [*nulls, cg.channel_curve(cg.WienerFilter(2), x, y, 3).r.cpu().numpy()]

    x, y = data(5)
    for found, expected in zip(everything(x.to(device), y.to(device)), everything(x, y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


@check()
def the_kernel_classifier(device):
    x, y = data(4, 40)
    labels = (y[:, 0] > 0).numpy()
    make = lambda: cg.SimpleMKL(groups=[[0, 1], [2, 3]], widths=[2], C=1.0)  # noqa: E731
    found, expected = make().fit(x.to(device), labels), make().fit(x, labels)
    assert {tensor.device for tensor in found.buffers()} == {device}
    torch.testing.assert_close(found.model(x.to(device)).cpu(), expected.model(x), atol=1e-5, rtol=1e-5)


@check(
    {
        "csp": (LogisticClassifier(), {"spatial": "csp"}),
        "riemann": (ShrinkageLDA(), {"mean": "riemann"}),
        "auto": (AutoClassifier(2, max_epochs=1), {}),
    }
)
def recentred_rhythms_and_their_classifiers(case, device):
    classifier, bank = case

    def probabilities(x):
        front_end = rhythm_front_end(["C3", "C4"], 100, bands=[[8, 30]], **bank).to(x.device)
        features = Features(x, [len(x)], np.zeros(len(x), int), np.arange(len(x), dtype=float))
        pipeline = TrialPipeline(front_end, classifier, 60, adapt="running")
        rows = pipeline.describe(features, 60 * np.arange(1, 13) - 1)
        return pipeline.fit(rows, np.arange(12) % 2).probabilities(rows)

    x = torch.from_numpy(np.random.default_rng(1).standard_normal((12, 60, 2)))
    x[::2, :, 0] *= 0.3
    found = probabilities(x.flatten(0, 1).to(device))
    assert found.device == device
    assert found.argmax(1).tolist() == [0, 1] * 6
    if not classifier.uses_descent:  # a GPU draws other random numbers
        torch.testing.assert_close(found.cpu(), probabilities(x.flatten(0, 1)))


@check(["lda", "mkl"])
def the_folds_chance_and_maps_of_a_classifier(name, device):
    labels = np.random.default_rng(0).permutation(np.arange(18) % 2)
    folds = TrialFolds([Unit(label=str(label)) for label in labels], StratifiedTrials(3))
    front_end, classifier, n_samples = rhythm_front_end(["C3", "C4"], 100), ShrinkageLDA(), 50
    if name == "mkl":
        front_end, classifier, n_samples = passthrough_front_end(["C3", "C4"], 100), cg.SimpleMKL(tol=0.01), 2

    def everything(x):
        features = Features(x, [len(x)], np.zeros(len(x), int), np.arange(len(x), dtype=float))
        ends = 50 * np.arange(1, 19) - 1
        windows = TrialWindows(TrialPipeline(front_end, classifier, n_samples), features, ends[None])
        held_out = predict_held_out(fits_at_every_time(windows, folds), folds, folds.shuffles(3))
        maps = rhythm_maps(zip(x.split(50), labels, strict=True), 2, 100, 0.0)
        return held_out.probabilities, held_out.shuffled_predictions, maps.change

    x = torch.from_numpy(np.random.default_rng(1).standard_normal((900, 2)))
    for found, expected in zip(everything(x.to(device)), everything(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@check([1, 3, 100])
def a_total_is_the_same_in_any_batches_and_changes_no_term(n_at_once, device):
    x, _ = data(4, 7)
    terms = x.clone().to(device)
    with patch.dict(os.environ, CORTIGRASP_BATCH_MB=str(n_at_once * x[0].nbytes / 2**20)):
        torch.testing.assert_close(total(iter(terms.unbind())).cpu(), x.sum(0))
    assert torch.equal(terms.cpu(), x)


@check([cg.WienerFilter, cg.WienerCascade])
def scrambled_features_and_subsets_in_batches(make, device):
    def everything(x, y):
        whole = array_folds(make(2), x, y, 4)[0].whole.select(upload([4, 0, 2], x.device))
        folds = FoldedData(whole, Recipe(standardise=True, synergies=1, refit=True))
        null = score_surrogates(folds, run_folds(make(2), folds), "neural_phase", 3)
        return null.r, null.fvaf, score_subsets(make(2), folds, {"a": [0], "b": [1, 2], "c": [3]}).r

    x, y = data(5)
    for found, expected in zip(everything(x.to(device), y.to(device)), everything(x, y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@check()
def the_automatic_blend(device):
    x, y = data(n=60)
    expected = cg.AutoDecoder(2, effort=0).fit(x, y).predict(x)
    decoder = cg.AutoDecoder(2, effort=0).fit(x.to(device), y.to(device))
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    torch.testing.assert_close(decoder.predict(x), expected)


@check()
@patch("cortigrasp.decoders.auto.blend.NETWORKS", {})
def the_trees_of_the_automatic_blend(device):
    x, y = data(3, 90)
    expected = cg.AutoDecoder(1, effort=0.07).fit(x, y[:, 0]).predict(x)
    decoder = cg.AutoDecoder(1, effort=0.07).fit(x.to(device), y[:, 0].to(device))
    assert "trees" in decoder.members_
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    torch.testing.assert_close(decoder.predict(x), expected)


@check()
@patch("cortigrasp.decoders.auto.networks._STEPS_PER_EPOCH", 1)
def the_networks_of_the_automatic_blend(device):
    x, y = (values.to(device) for values in data(n=12))
    decoder = cg.AutoDecoder(1, effort=0.01).fit(x, y)
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    on_device = decoder.predict(x).cpu()
    torch.testing.assert_close(decoder.cpu().predict(x.cpu()), on_device)


@check(["gru", "convnet"])
def a_trainer_of_ones_own(name, device):
    x, y = data()
    decoder = GRADIENT["gru"]
    if name == "convnet":
        x, y = torch.randn(20, 2, 100, generator=torch.Generator().manual_seed(0)), np.arange(20) % 2
        decoder = cg.RhythmClassifier(100, decoder="convnet")
    module, fold = cg.DecoderModule(decoder), cg.FoldDataModule(x, y, fold=0)
    trainer = pl.Trainer(
        accelerator=device.type,
        devices=1,
        strategy=pl.strategies.SingleDeviceStrategy(device),
        max_epochs=1,
        limit_train_batches=2,
        barebones=True,
    )
    trainer.fit(module, fold)
    with tempfile.TemporaryDirectory() as folder:
        assert cg.export_decoder(module.decoder, Path(folder, "own.ts"), x, sfreq=100).exists()


@check(["gru", "auto", "convnet"])
def every_augmentation(name, device):
    study = "motor_imagery" if name == "convnet" else "features"
    changes = {"noise": 0.1, "shift": 2, "drop_channels": 0.2, "mixup": 0.3}
    settings = {f"decoder.{key}": value for key, value in changes.items()} | {"trainer.validate": True}
    assert small_run(study, name, device, **settings).predictions.notna().all(axis=None)


@check(["gru", "auto"], among=CUDA_CHECKS)
def a_fitted_recurrent_decoder_has_gradients(name, device):
    x, y = (values.to(device) for values in data())
    decoder = (GRADIENT["gru"] if name == "gru" else cg.AutoDecoder(2, effort=0.01)).fit(x, y)
    inputs = x.clone().requires_grad_()
    nn.functional.mse_loss(decoder(inputs), y).backward()
    assert inputs.grad.abs().sum() > 0


@check(among=CUDA_CHECKS)
def more_matrices_than_cusolver_takes_at_once(device):
    factors = data(36, 70_000)[0].view(-1, 3, 12)
    matrices = factors @ factors.mT
    torch.testing.assert_close(logarithm(matrices.to(device)).cpu(), logarithm(matrices))


@check(["bf16-mixed", "16-mixed"], among=CUDA_CHECKS)
def mixed_precision(precision, device):
    for study, decoder in (("features", "gru"), ("features", "auto"), ("motor_imagery", "convnet")):
        check_saved_and_exported(
            small_run(study, decoder, device, **{"trainer.precision": precision}), decoder
        )


@check(among=CUDA_CHECKS)
def a_run_repeats_and_leaves_the_callers_gpu_as_it_was(device):
    def state():
        return torch.cuda.current_device(), [each.tolist() for each in torch.cuda.get_rng_state_all()]

    before = state()
    last = torch.device("cuda", torch.cuda.device_count() - 1)
    first, second = (
        small_run("features", "gru", last, **{"trainer.deterministic": "warn"}) for _ in range(2)
    )
    assert first.predictions.equals(second.predictions)
    assert state() == before


@check(among=CUDA_CHECKS)
def a_killed_fit_goes_on(device):
    class Kill(pl.Callback):
        n_epochs = 0

        def on_train_epoch_start(self, *_):
            self.n_epochs += 1
            if self.n_epochs == 3:
                raise InterruptedError

    with tempfile.TemporaryDirectory() as folder:
        settings = {"trainer.callbacks": [Kill()], "decoder.max_epochs": 3, "out": folder}
        with suppress(InterruptedError):
            small_run("features", "tcn", device, **settings)
        assert any(
            "resumed" in each for each in small_run("features", "tcn", device, **settings).metrics["notices"]
        )


@check(among=CUDA_CHECKS)
def a_job_keeps_to_its_share_of_the_gpu(device):
    x, y = (values.to(device) for values in data(64, 50_000))
    expected = cg.cross_validate(cg.WienerFilter(11), x, y, 3).r
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats(device)
    with sharing_gpu(device, torch.cuda.get_device_properties(device).total_memory // 2**30):
        torch.testing.assert_close(cg.cross_validate(cg.WienerFilter(11), x, y, 3).r, expected)
    assert torch.cuda.max_memory_reserved(device) <= 1.2 * 2**30
