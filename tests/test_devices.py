"""Device discipline, on a pretend GPU that computes on the CPU, and on a real one where there is one."""

import numpy as np
import pytest
import torch
from pretend_gpu import META, counted, pretending
from torch import nn

import cortigrasp as cg
from cortigrasp.decoders import AutoClassifier, LogisticClassifier, ShrinkageLDA, TrialPipeline
from cortigrasp.evaluation import TrialFolds, TrialWindows, Unit, fits_at_every_time, hold_out, rhythm_maps
from cortigrasp.evaluation._cross_validate import array_folds, run_folds
from cortigrasp.evaluation._folds import FoldedData, Recipe
from cortigrasp.evaluation.analyses._contributions import score_subsets
from cortigrasp.evaluation.chance._chance import score_surrogates
from cortigrasp.evaluation.splitters._pooled import StratifiedTrials
from cortigrasp.features import Features, passthrough_front_end, rhythm_front_end
from cortigrasp.features.front_ends._ecog import band_power_front_end
from cortigrasp.features.front_ends._eeg import time_domain_front_end
from cortigrasp.solvers import upload
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers.moments._moments import total
from cortigrasp.training import SimpleJob, Training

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


@pytest.mark.parametrize(
    "make",
    [
        lambda: band_power_front_end(list("abc"), 500.0, notch=50.0, average_reference=True),
        lambda: time_domain_front_end(list("abc"), 250.0, causal=True, differentiate=True, delay=0.02),
        lambda: time_domain_front_end(list("abc"), 250.0, causal=False, detrend=True, cleaning=np.eye(3)),
    ],
    ids=["band_power", "causal", "zero_phase"],
)
@pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
def test_front_ends(make, device):
    raw, _ = data(n=700)
    expected = make().transform(lambda start, stop: raw[start:stop].clone(), len(raw))
    features = make().to(device).transform(lambda start, stop: raw[start:stop].clone(), len(raw))
    assert features.device == device
    torch.testing.assert_close(features.cpu(), expected)


@pytest.mark.parametrize("name", [*CLOSED_FORM, "robust", "dual"])
def test_closed_form_decoders(name, device):
    others = {"robust": cg.RobustFilter(2), "dual": cg.WienerFilter(2, 0.0)}
    decoder = others[name] if name in others else CLOSED_FORM[name](3)
    x, y = data(60 if name == "dual" else 3)
    result = cg.cross_validate(decoder, x.to(device), y.to(device), n_folds=3)
    assert result.predictions.device == device
    expected = cg.cross_validate(decoder, x, y, n_folds=3).predictions
    torch.testing.assert_close(result.predictions.cpu(), expected, equal_nan=True)
    expected = decoder.fit(x, y).predict(x)
    torch.testing.assert_close(decoder.fit(x.to(device), y.to(device)).predict(x), expected)


def test_tiled_products_on_trials_read_in_pieces(device, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "2")
    x, _ = data(26, 1200)
    decoder = cg.WienerFilter(5, 1.0)

    def predictions(values):
        return cg.cross_validate(decoder, values[:, :13].split(300), values[:, 13:].split(300), 2).predictions

    torch.testing.assert_close(predictions(x.to(device)).cpu(), predictions(x), equal_nan=True)


@pytest.mark.parametrize("name", GRADIENT)
def test_gradient_decoders(name, device):
    x, y = (values.to(device) for values in data())
    decoder = GRADIENT[name].fit(x, y)
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    assert decoder.predict(x).device == device
    assert decoder.validation_errors_[1] != decoder.validation_errors_[0]
    on_device = decoder.predict(x).cpu()
    torch.testing.assert_close(decoder.cpu().predict(x.cpu()), on_device)


def test_selection_synergies_chance_and_the_curve(device):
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


def test_the_kernel_classifier(device):
    x, y = data(4, 40)
    labels = (y[:, 0] > 0).numpy()
    make = lambda: cg.SimpleMKL(groups=[[0, 1], [2, 3]], widths=[2], C=1.0)  # noqa: E731
    found, expected = make().fit(x.to(device), labels), make().fit(x, labels)
    assert {tensor.device for tensor in found.buffers()} == {device}
    torch.testing.assert_close(found.model(x.to(device)).cpu(), expected.model(x), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("classifier", "bank"),
    [
        (LogisticClassifier(), {"spatial": "csp"}),
        (ShrinkageLDA(), {"mean": "riemann"}),
        (AutoClassifier(2, max_epochs=1), {}),
    ],
    ids=["csp", "riemann", "auto"],
)
def test_recentred_rhythms_and_their_classifiers(classifier, bank, device):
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


@pytest.mark.parametrize("name", ["lda", "mkl"])
def test_the_folds_chance_and_maps_of_a_classifier(name, device):
    labels = np.random.default_rng(0).permutation(np.arange(18) % 2)
    folds = TrialFolds([Unit(label=str(label)) for label in labels], StratifiedTrials(3))
    front_end, classifier, n_samples = rhythm_front_end(["C3", "C4"], 100), ShrinkageLDA(), 50
    if name == "mkl":
        front_end, classifier, n_samples = passthrough_front_end(["C3", "C4"], 100), cg.SimpleMKL(tol=0.01), 2

    def everything(x):
        features = Features(x, [len(x)], np.zeros(len(x), int), np.arange(len(x), dtype=float))
        ends = 50 * np.arange(1, 19) - 1
        windows = TrialWindows(TrialPipeline(front_end, classifier, n_samples), features, ends[None])
        held_out = hold_out(fits_at_every_time(windows, folds), folds, folds.shuffles(3))
        maps = rhythm_maps(zip(x.split(50), labels, strict=True), 2, 100, 0.0)
        return held_out.probabilities, held_out.shuffled_predictions, maps.change

    x = torch.from_numpy(np.random.default_rng(1).standard_normal((900, 2)))
    for found, expected in zip(everything(x.to(device)), everything(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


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


@pytest.mark.parametrize("n_at_once", [1, 3, 100])
def test_a_total_is_the_same_in_any_batches_and_changes_no_term(n_at_once, device, monkeypatch):
    x, _ = data(4, 7)
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", str(n_at_once * x[0].nbytes / 2**20))
    terms = x.clone().to(device)
    torch.testing.assert_close(total(iter(terms.unbind())).cpu(), x.sum(0))
    assert torch.equal(terms.cpu(), x)


@pytest.mark.parametrize("make", [cg.WienerFilter, cg.WienerCascade])
def test_scrambled_features_and_subsets_in_batches(make, device):
    def everything(x, y):
        whole = array_folds(make(2), x, y, 4)[0].whole.select(upload([4, 0, 2], x.device))
        folds = FoldedData(whole, Recipe(standardise=True, synergies=1, refit=True))
        null = score_surrogates(folds, run_folds(make(2), folds), "neural_phase", 3)
        return null.r, null.fvaf, score_subsets(make(2), folds, {"a": [0], "b": [1, 2], "c": [3]}).r

    x, y = data(5)
    for found, expected in zip(everything(x.to(device), y.to(device)), everything(x, y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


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


def test_the_scores_of_quick_folds_are_fetched_for_the_log_in_one_wait(pretend):
    jobs = [
        SimpleJob(lambda drive, k=k: torch.full((), k, device=META), numbers=lambda r: {"r": r})
        for k in range(5)
    ]
    logged = []
    run = Training({}, torch.device("cpu")).run
    assert (
        counted(pretend, lambda: run(jobs, lambda numbers, step: logged.append(numbers["r"])))["waits"] == 1
    )
    assert logged == [0, 1, 2, 3, 4]


def test_descent_waits_once_an_epoch_and_never_in_a_step(pretend):
    def waits(n_epochs, n_channels):
        x, y = (values.to(META) for values in data(n_channels))
        fold = array_folds(GRADIENT["tcn"], x, y, 3)[0].fold(0, validate=True)
        before = pretend.waits
        cg.TCNDecoder(2, 4, max_epochs=n_epochs, batch_size=2).fit_split(fold.train, fold.validation)
        return pretend.waits - before

    before_training = waits(0, 3)
    assert before_training <= 2
    assert waits(2, 6) == before_training + 2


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
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "lots")
    with pytest.raises(cg.CortigraspError, match="no size"):
        batch_size(1, torch.device("cpu"))


def test_the_automatic_blend(device):
    x, y = data(n=60)
    expected = cg.AutoDecoder(2, effort=0).fit(x, y).predict(x)
    decoder = cg.AutoDecoder(2, effort=0).fit(x.to(device), y.to(device))
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    torch.testing.assert_close(decoder.predict(x), expected)


def test_the_trees_of_the_automatic_blend(device, monkeypatch):
    monkeypatch.setattr("cortigrasp.decoders.auto._auto.NETWORKS", {})
    x, y = data(3, 90)
    expected = cg.AutoDecoder(1, effort=0.07).fit(x, y[:, 0]).predict(x)
    decoder = cg.AutoDecoder(1, effort=0.07).fit(x.to(device), y[:, 0].to(device))
    assert "trees" in decoder.members_
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    torch.testing.assert_close(decoder.predict(x), expected)


def test_the_networks_of_the_automatic_blend(device, monkeypatch):
    monkeypatch.setattr("cortigrasp.decoders.auto._networks._STEPS_PER_EPOCH", 1)
    x, y = (values.to(device) for values in data(n=12))
    decoder = cg.AutoDecoder(1, effort=0.01).fit(x, y)
    assert {tensor.device for tensor in [*decoder.parameters(), *decoder.buffers()]} == {device}
    on_device = decoder.predict(x).cpu()
    torch.testing.assert_close(decoder.cpu().predict(x.cpu()), on_device)
