"""What every classifier does, with either front end."""

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.svm import SVC
from torch import nn

from cortigrasp import decoders
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.decoders import (
    AutoClassifier,
    Classifier,
    ConvNetClassifier,
    CustomClassifier,
    LogisticClassifier,
    ShrinkageLDA,
    SimpleMKL,
    SklearnClassifier,
)
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.errors import CortigraspError
from cortigrasp.features.front_ends import time_domain_front_end
from cortigrasp.features.rhythms import rhythm_front_end
from cortigrasp.storage import save
from cortigrasp.training.trainer import Training

CHANNELS = ["C3", "Cz", "C4", "Pz"]


class PowerAndMean(nn.Module):
    def __init__(self, n_chans: int, n_times: int, n_outputs: int):
        super().__init__()
        # braindecode's models constrain their weights in this way.
        self.linear = nn.utils.parametrizations.weight_norm(nn.Linear(2 * n_chans, n_outputs))

    def forward(self, x):
        return self.linear(torch.cat([x.square().mean(2), x.mean(2)], 1))


CLASSIFIERS = [
    ShrinkageLDA(),
    LogisticClassifier(),
    SimpleMKL(widths=10, tol=0.01),
    ConvNetClassifier(8, max_epochs=4),
    CustomClassifier(PowerAndMean, max_epochs=3, learning_rate=0.1),
    AutoClassifier(2, max_epochs=1),
    SklearnClassifier(SVC()),
]
each_classifier = pytest.mark.parametrize("classifier", CLASSIFIERS, ids=lambda own: type(own).__name__)


def chain_of(fitted):
    names = [str(label) for label in fitted.classes]
    facts = ChainFacts(["V"] * 4, [1e-5] * 4, names, [""] * len(names), [1.0] * len(names), kind="classifier")
    return Chain(*fitted.chain_parts(), facts)


def test_no_classifier_is_left_out():
    exported = [getattr(decoders, name) for name in decoders.__all__]
    kinds = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Classifier)}
    assert kinds - {Classifier} == {type(classifier) for classifier in CLASSIFIERS}


@each_classifier
def test_it_finds_rhythms_and_streams_what_was_evaluated(classifier, plant, tmp_path):
    planted = plant()
    front_end = rhythm_front_end(CHANNELS, 100, bands=[[8, 20], [20, 40]])
    features, ends = planted.through(front_end)
    pipeline = TrialPipeline(front_end, classifier, 120, adapt="running")
    ends = pipeline.window_ends(features, ends)
    rows = pipeline.describe(features, ends)
    training = Training()
    with training.active():
        fitted = pipeline.fit(rows[:39], planted.labels[:39])
    descents = training.curves
    probabilities = fitted.probabilities(rows).numpy()
    assert bool(descents) == classifier.uses_descent
    assert hasattr(fitted.classifier, "patterns_") == classifier.has_patterns
    np.testing.assert_allclose(probabilities.sum(1), 1)
    assert np.mean(probabilities[39:].argmax(1) == planted.labels[39:]) > 0.85

    chain, path = chain_of(fitted), tmp_path / "decoder.safetensors"
    decisions = (ends - 119) // pipeline.hop
    if not classifier.can_export:
        np.testing.assert_allclose(chain.predict(planted.raw)[decisions], probabilities, atol=1e-9)
        with pytest.raises(CortigraspError, match="cannot hold"):
            save(chain, path)
        return
    save(chain, path)
    export(CustomClassifier.load(path, PowerAndMean), tmp_path / "decoder.ts")
    stream = open_decoder(tmp_path / "decoder.ts")
    state, outputs = stream.initial_state(), []
    with torch.jit.optimized_execution(False):
        for chunk in np.split(planted.raw, [0, 1, 8, 119, 120, 700, 701, 4000]):
            output, state = stream(torch.from_numpy(chunk), state)
            outputs.append(output.detach().numpy())
    np.testing.assert_allclose(np.concatenate(outputs)[decisions], probabilities, atol=1e-9)


@each_classifier
def test_it_finds_slow_potentials(classifier, plant):
    planted = plant(power=1.0, ramp=2.0)
    front_end = time_domain_front_end(
        CHANNELS, 100, highpass=None, lowpass=3, causal=True, differentiate=False
    )
    features, ends = planted.through(front_end)
    pipeline = TrialPipeline(front_end, classifier, 11)
    rows = pipeline.describe(features, ends)
    fitted = pipeline.fit(rows[:39], planted.labels[:39])
    probabilities = fitted.probabilities(rows).numpy()
    assert np.mean(probabilities[39:].argmax(1) == planted.labels[39:]) > 0.85
    streamed = chain_of(fitted).predict(planted.raw[: ends[2] + 1])
    np.testing.assert_allclose(streamed[ends[:3]], probabilities[:3], atol=1e-9)


@each_classifier
def test_it_is_a_repeatable_scikit_learn_estimator(classifier):
    X = np.random.default_rng(0).standard_normal((12, 6))
    y = np.tile(["power", "pinch"], 6)
    if classifier.uses_descent:
        classifier = classifier.copy(max_epochs=1)
    with pytest.raises(NotFittedError):
        clone(classifier).predict(X)
    before = torch.get_rng_state()
    first, second = clone(classifier).fit(X, y), clone(classifier).fit(X, y)
    assert torch.equal(torch.get_rng_state(), before)
    np.testing.assert_array_equal(first.predict_proba(X), second.predict_proba(X))
    np.testing.assert_array_equal(
        first.predict(X), np.array(["pinch", "power"])[first.predict_proba(X).argmax(1)]
    )
    with pytest.raises(CortigraspError, match="5 features, but the fit had 6"):
        first.predict(X[:, :5])


def test_the_blend_exports_as_a_program_and_finds_what_only_one_member_sees(plant, tmp_path):
    planted = plant(n_trials=120, n_classes=2, power=1.0, ramp=1.0)
    front_end = rhythm_front_end(CHANNELS, 100, highpass=None, bands=[[8, 30]])
    features, ends = planted.through(front_end)
    pipeline = TrialPipeline(front_end, AutoClassifier(2, max_epochs=1), 150, adapt="running")
    rows = pipeline.describe(features, pipeline.window_ends(features, ends))
    fitted = pipeline.fit(rows[:80], planted.labels[:80])
    assert np.mean(fitted.probabilities(rows[80:]).argmax(1).numpy() == planted.labels[80:]) > 0.9
    assert export(chain_of(fitted), tmp_path / "decoder.pt2") < 1e-9


class Unscriptable(PowerAndMean):
    def forward(self, x):
        return super().forward(x)


def test_a_module_that_torchscript_refuses_is_named_as_the_cause(plant, tmp_path):
    planted = plant(n_trials=6)
    front_end = rhythm_front_end(CHANNELS, 100, bands=[[8, 30]])
    pipeline = TrialPipeline(front_end, CustomClassifier(Unscriptable, max_epochs=1), 150)
    fitted = pipeline.fit(pipeline.describe(*planted.through(front_end)), planted.labels)
    with pytest.raises(CortigraspError, match="TorchScript cannot take"):
        export(chain_of(fitted), tmp_path / "decoder.ts")


@pytest.mark.filterwarnings("ignore")
def test_a_braindecode_model_learns_and_exports(plant, tmp_path):
    models = pytest.importorskip("braindecode.models", exc_type=(ImportError, OSError))
    planted = plant(n_trials=120)
    front_end = rhythm_front_end(CHANNELS, 100)
    pipeline = TrialPipeline(front_end, CustomClassifier(models.EEGNet, max_epochs=25), 150)
    rows = pipeline.describe(*planted.through(front_end))
    fitted = pipeline.fit(rows[:90], planted.labels[:90])
    assert np.mean(fitted.probabilities(rows[90:]).argmax(1).numpy() == planted.labels[90:]) > 0.85
    assert export(chain_of(fitted), tmp_path / "decoder.ts") < 1e-6
