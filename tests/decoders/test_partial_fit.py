"""Decoders go on learning from moments alone."""

import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import cortigrasp as cg
from cortigrasp import decoders
from cortigrasp.decoders.learner import Learner, Pace
from cortigrasp.decoders.memory import MOST_COLUMNS
from cortigrasp.errors import CortigraspError

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

REGRESSORS = {
    "wiener": lambda: cg.WienerFilter(2),
    "cascade": lambda: cg.WienerCascade(2),
    "banded": lambda: cg.BandedRidge(n_lags=2, n_candidates=2),
    "robust": lambda: cg.RobustFilter(2),
    "kalman": lambda: cg.KalmanFilter(),
    "auto": lambda: cg.AutoDecoder(2, effort=0),
    "refined_cascade": lambda: cg.RefinedCascade(2, max_epochs=10),
    "gru": lambda: cg.GRUDecoder(n_lags=2, max_epochs=10, noise=0, drift=0),
    "tcn": lambda: cg.TCNDecoder(n_lags=2, max_epochs=10, noise=0, drift=0),
}
CLASSIFIERS = {
    "lda": decoders.ShrinkageLDA,
    "logistic": decoders.LogisticClassifier,
    "mkl": decoders.SimpleMKL,
    "auto": lambda: decoders.AutoClassifier(n_networks=0),
}


def day(seed, weights, n=1500):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, len(weights)))
    return x, x @ weights + 0.3 * rng.standard_normal(n)


def trials(seed, column, n=60, width=6):
    rng = np.random.default_rng(seed)
    x, labels = rng.standard_normal((n, width)), rng.permutation(np.arange(n) % 2)
    x[:, column] += 3 * labels - 1.5
    return x, np.array(["a", "b"])[labels]


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_filter_becomes_the_ridge_of_all_its_data(seed):
    rng = np.random.default_rng(seed)
    n_lags, alpha = int(rng.integers(1, 5)), 10 ** rng.uniform(-1, 2)
    xs = [
        rng.standard_normal((n, 4)) * 10.0 ** rng.uniform(-1, 1, 4) + rng.standard_normal(4)
        for n in (90, 20, 200)
    ]
    ys = [rng.standard_normal((len(x), 2)) + x[:, :2] for x in xs]
    decoder = cg.WienerFilter(n_lags, alpha)
    for x, y in zip(xs, ys, strict=True):
        decoder.partial_fit(x, y)
    lagged = np.vstack([np.hstack([x[n_lags - 1 - lag : len(x) - lag] for lag in range(n_lags)]) for x in xs])
    peer = Ridge(alpha).fit(lagged, np.vstack([y[n_lags - 1 :] for y in ys]))
    np.testing.assert_allclose(decoder.coef_.reshape(2, -1), peer.coef_, atol=1e-6)
    np.testing.assert_allclose(decoder.intercept_, peer.intercept_, atol=1e-6)


@pytest.mark.parametrize("name", REGRESSORS)
def test_every_regressor_learns_a_changed_day_from_its_file(name, tmp_path):
    old, new = np.array([1.0, 1, 0]), np.array([1.0, 0, 1])
    REGRESSORS[name]().fit(*day(0, old, 500)).save(tmp_path / "a.safetensors")
    decoder, (x, y) = cg.load(tmp_path / "a.safetensors"), day(2, new)
    before = decoder.score(x, y)
    assert decoder.partial_fit(*day(1, new)).score(x, y) > before + 0.2
    decoder.save(tmp_path / "b.safetensors")
    np.testing.assert_array_equal(cg.load(tmp_path / "b.safetensors").predict(x), decoder.predict(x))


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_every_classifier_learns_a_new_person_from_its_file(name, tmp_path):
    CLASSIFIERS[name]().fit(*trials(0, 0, 30)).save(tmp_path / "a.safetensors")
    classifier, (x, y) = cg.load(tmp_path / "a.safetensors"), trials(2, 1, 200)
    assert classifier.score(x, y) < 0.7
    for row, label in zip(*trials(1, 1, 120), strict=True):
        classifier.partial_fit([row], [label])
    assert classifier.score(x, y) > 0.85
    classifier.save(tmp_path / "b.safetensors")
    np.testing.assert_array_equal(
        cg.load(tmp_path / "b.safetensors").predict_proba(x), classifier.predict_proba(x)
    )
    with pytest.raises(CortigraspError, match="cannot learn c as a new class"):
        classifier.partial_fit(x[:1], ["c"])


def test_a_network_of_rhythms_is_fine_tuned():
    def epochs(seed, channel):
        rng = np.random.default_rng(seed)
        x, y = rng.standard_normal((60, 3, 100)), np.arange(60) % 2
        x[y == 1, channel] *= 2
        return x, y

    classifier = cg.RhythmClassifier(100, decoder="convnet").fit(*epochs(0, 0))
    before = copy.deepcopy(classifier.classifier_.model.networks[0].spatial)
    assert classifier.partial_fit(*epochs(1, 2)).score(*epochs(2, 2)) > 0.85
    assert not torch.equal(classifier.classifier_.model.networks[0].spatial, before)


def test_what_is_kept_has_a_bounded_size_and_holds_no_trial():
    x, y = trials(0, 0, 300, width=400)
    classifier = decoders.ShrinkageLDA().fit(x[:40], y[:40])
    sizes = [tensor.shape for tensor in classifier.state_dict().values()]
    classifier.partial_fit(x[40:], y[40:])
    assert [tensor.shape for tensor in classifier.state_dict().values()] == sizes
    kept = classifier.memory.scatter[:, 2:-1].numpy()
    assert np.abs(np.corrcoef(kept, x)[: len(kept), len(kept) :]).max() < 0.8
    wide = cg.WienerFilter(11, 1.0).fit(*day(0, np.ones(250), 300))
    assert len(wide.memory.scatter) <= MOST_COLUMNS + 2


def in_use(decoder, x, y, size=100):
    """Return the learner, and whether each block's update was kept."""
    learner, sources = Learner(decoder, Pace.at(10)), decoder.sources()
    rows = sources(torch.as_tensor(x), sources.initial_state, 0)[0]
    blocks = zip(rows.split(size), torch.as_tensor(y)[:, None, None].split(size), strict=True)
    return learner, [learner.learn(*block) for block in blocks]


def test_an_update_that_harms_the_recent_blocks_is_rolled_back():
    weights = np.array([1.0, 1, 0])
    decoder, (x, y) = cg.WienerFilter(1).fit(*day(0, weights)), day(1, weights, 600)
    y[500:] = 20 * x[500:, 2]
    learner, kept = in_use(decoder, x, y)
    assert kept == [True] * 5 + [False]
    learner.commit()
    np.testing.assert_allclose(decoder.coef_[0, 0], weights, atol=0.05)


def test_a_lasting_change_is_learnt_in_the_end_and_an_artefact_is_not():
    decoder, (x, y) = cg.WienerFilter(1).fit(*day(0, np.array([1.0, 0]))), day(1, np.array([-1.0, 0]), 8000)
    x[150:160] = 1e6
    learner, _ = in_use(decoder, x, y)
    learner.commit()
    np.testing.assert_allclose(decoder.coef_[0, 0], [-1, 0], atol=0.25)
