"""Device discipline, on a pretend GPU that computes on the CPU, and on a real one where there is one."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpu.checks import CHECKS, CLOSED_FORM, CUDA_CHECKS, GRADIENT, data
from pretend_gpu import META, counted, pretending
from torch import nn

import cortigrasp as cg
from cortigrasp.decoders import (
    ConvNetClassifier,
)
from cortigrasp.evaluation.analyses import score_subsets
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe
from cortigrasp.solvers.devices import batch_size, sharing_gpu, upload
from cortigrasp.stages.covariances import logarithm
from cortigrasp.training.lightning import FoldJob
from cortigrasp.training.log import RunLog
from cortigrasp.training.trainer import Training

pytestmark = pytest.mark.filterwarnings(
    "ignore:The validation error was still falling", "ignore:The penalty was chosen", "ignore:.*non-meta"
)


@pytest.fixture
def pretend():
    with pretending() as mode:
        yield mode


@pytest.fixture(params=["pretend", "cuda"])
def device(request):
    if request.param == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("there is no CUDA GPU here")
        return torch.device("cuda", 0)
    request.getfixturevalue("pretend")
    return META


@pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
@pytest.mark.parametrize("name", CHECKS)
def test_on_a_device(name, device):
    CHECKS[name](device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA GPU here")
@pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
@pytest.mark.parametrize("name", CUDA_CHECKS)
def test_on_cuda_alone(name):
    CUDA_CHECKS[name](torch.device("cuda", 0))


def test_the_pretend_gpu_counts_the_uploads_that_block(pretend):
    x = torch.ones(3).to(META)
    blocking = [
        lambda: torch.tensor([1], device=META),
        lambda: x.new_tensor([1]),
        lambda: x[torch.tensor([0, 1])],
    ]
    assert [counted(pretend, work)["uploads"] for work in blocking] == [1, 1, 1]
    assert counted(pretend, lambda: upload([1], META) + 1) == {"waits": 0, "uploads": 0, "launches": 2}


def test_the_pretend_gpu_catches_a_stray_tensor_and_counts_waits(pretend):
    x = torch.ones(3).to(META)
    with pytest.raises(AssertionError, match="mixes the GPU"):
        x + torch.ones(3)
    assert (x * 2).device == META and pretend.waits == 0
    assert (float(x.sum()), x.tolist(), len(x[x > 0])) == (3, [1, 1, 1], 3)
    assert pretend.waits == 3


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_waits_do_not_grow_with_folds_penalties_or_channels(name, pretend):
    def counts(n_folds, n_penalties, n_channels):
        x, y = (values.to(META) for values in data(n_channels))
        return counted(pretend, lambda: cg.cross_validate(CLOSED_FORM[name](n_penalties), x, y, n_folds))

    small, wide, many_folds = counts(3, 2, 3), counts(3, 7, 6), counts(6, 2, 3)
    assert 0 < small["waits"] == wide["waits"] == many_folds["waits"] <= 4
    assert small["uploads"] == wide["uploads"] == many_folds["uploads"] == 0
    assert wide["launches"] == small["launches"]
    assert many_folds["launches"] < 2.5 * small["launches"]  # each fold has launches of its own


def test_the_channel_curve_waits_no_more_for_more_folds_or_channels(pretend):
    def counts(n_folds, n_channels):
        x, y = (values.to(META) for values in data(n_channels))
        return counted(pretend, lambda: cg.channel_curve(cg.WienerFilter(2), x, y, n_folds))

    small, wide, many_folds = counts(3, 3), counts(3, 9), counts(6, 3)
    assert small == wide
    assert (small["waits"], small["uploads"]) == (many_folds["waits"], many_folds["uploads"])


@pytest.mark.parametrize("method", ["phase", "circular_shift", "prediction_shift", "neural_phase"])
def test_waits_do_not_grow_with_surrogates(method, pretend):
    def counts(n_folds, n_surrogates):
        decoder = cg.WienerFilter(2)
        folds = array_folds(decoder, *(values.to(META) for values in data()), n_folds)[0]
        results = run_folds(decoder, folds)
        return counted(pretend, lambda: score_surrogates(folds, results, method, n_surrogates))

    # Under 12 columns a product takes another way, so the fewest surrogates here are 4, of 3 channels.
    few, many, many_folds = counts(3, 4), counts(3, 12), counts(4, 4)
    assert few["waits"] == many["waits"] == many_folds["waits"]
    assert few["uploads"] == many["uploads"] == many_folds["uploads"] == 0
    assert few["launches"] == many["launches"]


@pytest.mark.parametrize("job", ["wiener", "cascade", "curve", "phase", "neural_phase", "electrodes"])
def test_every_further_fold_costs_the_same_launches(job, pretend):
    x, y = (values.to(META) for values in data())
    decoder = cg.WienerCascade(2) if job == "cascade" else cg.WienerFilter(2)

    def launches(n_folds):
        if job in ("wiener", "cascade"):
            return counted(pretend, lambda: cg.cross_validate(decoder, x, y, n_folds))["launches"]
        if job == "curve":
            return counted(pretend, lambda: cg.channel_curve(decoder, x, y, n_folds))["launches"]
        folds = array_folds(decoder, x, y, n_folds)[0]
        if job == "electrodes":
            return counted(pretend, lambda: score_subsets(decoder, folds, {"a": [0], "b": [1]}))["launches"]
        results = run_folds(decoder, folds)
        return counted(pretend, lambda: score_surrogates(folds, results, job, 2))["launches"]

    four, five, six = map(launches, (4, 5, 6))
    assert six - five == five - four


def test_launches_and_waits_do_not_grow_with_electrodes(pretend):
    decoder = cg.WienerCascade(2)
    folds = array_folds(decoder, *(values.to(META) for values in data(8)), 3)[0]
    counts = [
        counted(pretend, lambda n=n: score_subsets(decoder, folds, {k: [k] for k in range(n)}))
        for n in (2, 2, 8)
    ]
    assert counts[1] == counts[2]  # the first also reads the targets
    assert (counts[2]["waits"], counts[2]["uploads"]) == (1, 0)


def test_synergies_and_the_best_channels_wait_no_more_for_more_folds(pretend):
    def counts(n_folds):
        whole = array_folds(cg.WienerFilter(2), *(values.to(META) for values in data(5)), n_folds)[0].whole
        folds = FoldedData(whole, Recipe(standardise=True, keep=0.8, synergies=1, n_best=4))
        return counted(pretend, lambda: run_folds(cg.WienerFilter(2), folds))

    few, many = counts(4), counts(6)
    assert (few["waits"], few["uploads"]) == (many["waits"], many["uploads"])


def test_the_scores_of_quick_folds_are_fetched_for_the_log_in_one_wait(pretend, tmp_path):
    jobs = [
        FoldJob("fold", lambda k=k: torch.full((), k, device=META), lambda r: [{"r": r}]) for k in range(5)
    ]
    log = RunLog()
    assert counted(pretend, lambda: Training({}, log, has_networks=False).run_folds(jobs))["waits"] == 1
    log.write(tmp_path)
    assert pd.read_csv(tmp_path / "log/metrics.csv")["r"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", ["tcn", "gru", "auto", "convnet"])
def test_a_training_step_neither_waits_nor_uploads(name, pretend):
    x, y = (values.to(META) for values in data(n=40))
    decoder = cg.AutoDecoder(2, effort=0.01) if name == "auto" else GRADIENT.get(name)
    if name == "convnet":
        decoder, y = ConvNetClassifier(2, max_epochs=1), np.arange(40) % 2

    def counts(n_steps):
        with Training({"limit_train_batches": n_steps}).active():
            return counted(pretend, lambda: decoder.fit(x, y))

    few, many = counts(2), counts(4)
    assert many["launches"] > few["launches"]
    assert (many["waits"], many["uploads"]) == (few["waits"], few["uploads"])


@pytest.mark.parametrize("name", ["wiener", "banded", "tcn"])
def test_a_tiny_memory_budget_changes_no_result(name, monkeypatch):
    decoder = GRADIENT[name] if name in GRADIENT else CLOSED_FORM[name](5)
    x, y = data(n=900)
    expected = cg.cross_validate(decoder, x, y, 3).predictions
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "0.0001")
    assert batch_size(x.nbytes, x.device) == 1
    torch.testing.assert_close(cg.cross_validate(decoder, x, y, 3).predictions, expected, equal_nan=True)


def test_the_budget_follows_a_gpus_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (7000, 10**6))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2000)
    assert [batch_size(size, torch.device("cuda")) for size in (100, 10**9)] == [10, 1]
    shares = []
    monkeypatch.setattr(
        torch.cuda, "set_per_process_memory_fraction", lambda share, device: shares.append(share)
    )
    with sharing_gpu(torch.device("cuda"), 250):  # 4,000 bytes, of which 2,000 are in use
        assert batch_size(50, torch.device("cuda")) == 5
    assert shares == [1 / 250, 1]
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "lots")
    with pytest.raises(cg.CortigraspError, match="no size"):
        batch_size(1, torch.device("cpu"))


def test_no_batch_of_matrices_is_too_large_for_cusolver(pretend, monkeypatch):
    eigh, sizes = torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(x.shape[:-2].numel()) or eigh(x))
    factors = data(12, 40_000)[0].view(2, -1, 2, 6)
    matrices = factors @ factors.mT
    found = logarithm(matrices.to(META)).cpu()
    assert (sum(sizes), max(sizes) < 31_000) == (40_000, True)
    torch.testing.assert_close(torch.linalg.matrix_exp(found), matrices)


@pytest.mark.parametrize("name", ["gru", "auto"])
def test_a_fitted_recurrent_layer_does_without_cudnn_while_gradients_are_recorded(name):
    """cuDNN keeps what a backward pass needs in training mode alone."""
    x, y = data()
    decoder = (GRADIENT["gru"] if name == "gru" else cg.AutoDecoder(2, effort=0.01)).fit(x, y)
    with_cudnn = set()
    for layer in decoder.modules():
        if isinstance(layer, nn.RNNBase):
            layer.register_forward_hook(
                lambda *_: with_cudnn.add((torch.is_grad_enabled(), torch.backends.cudnn.enabled))
            )
    decoder(x).sum().backward()
    decoder.predict(x)
    assert with_cudnn == {(True, False), (False, True)}
