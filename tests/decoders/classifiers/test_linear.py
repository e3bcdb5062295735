import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss

from cortigrasp.decoders import LogisticClassifier, ShrinkageLDA
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.discriminant import Components, fit_blend_weights, left_out_outputs


def trials(n_trials, n_features, n_classes, separation=1.0, seed=0):
    """Classes of unequal size, in correlated features."""
    rng = np.random.default_rng(seed)
    y = np.arange(n_trials) % (n_classes + 1) % n_classes
    noise = rng.standard_normal((n_trials, n_features)) + rng.standard_normal((n_trials, 1))
    return noise + separation * np.eye(n_classes, n_features)[y] + 5, y


@pytest.mark.parametrize(("n_features", "n_classes", "shrinkage"), [(5, 2, 0.0), (5, 4, 0.3), (90, 3, 0.2)])
def test_lda_is_scikit_learns_but_for_one_factor(n_features, n_classes, shrinkage):
    X, y = trials(100, n_features, n_classes)
    ours = ShrinkageLDA(shrinkage, priors="training").fit(X[:60], y[:60])
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage).fit(X[:60], y[:60])
    own_odds = np.diff(np.log(ours.predict_proba(X[60:])))
    their_odds = np.diff(theirs.predict_log_proba(X[60:]))
    factor = own_odds[0, 0] / their_odds[0, 0]
    assert factor > 0
    np.testing.assert_allclose(own_odds, factor * their_odds, atol=1e-6)


@pytest.mark.parametrize(("n_features", "n_classes", "priors"), [(5, 2, "training"), (90, 3, "equal")])
def test_logistic_is_scikit_learns(n_features, n_classes, priors):
    X, y = trials(100, n_features, n_classes)
    class_weight = "balanced" if priors == "equal" else None
    theirs = LogisticRegression(C=0.5, class_weight=class_weight, solver="newton-cg", tol=1e-10)
    theirs.fit(X[:60], y[:60])
    ours = LogisticClassifier(0.5, priors=priors).fit(X[:60], y[:60])
    np.testing.assert_allclose(ours.predict_proba(X[60:]), theirs.predict_proba(X[60:]), atol=1e-5)


@pytest.mark.parametrize("lda", [ShrinkageLDA(), ShrinkageLDA(0.2, priors="training")])
def test_the_closed_form_equals_a_fit_to_each_labelling(lda):
    X, y = trials(70, 50, 3)
    labellings = np.random.default_rng(1).permuted(np.tile(y[:40], (8, 1)), axis=1)
    together = lda.predict_permuted(torch.tensor(X[:40]), torch.tensor(labellings), 3, torch.tensor(X[40:]))
    apart = [lda.copy().fit(X[:40], labels).predict(X[40:]) for labels in labellings]
    np.testing.assert_array_equal(together, apart)


def test_left_out_outputs_are_those_of_refitting():
    X, y = trials(20, 30, 2)
    outputs = left_out_outputs(Components.of(torch.tensor(X)), torch.tensor(y), 2, torch.tensor(7.0))
    for trial in range(20):
        others = np.arange(20) != trial
        refitted = Ridge(7.0).fit(X[others], y[others]).predict(X[[trial]])[0]
        assert outputs[trial, 1].item() == pytest.approx(refitted - y[others].mean())


def test_lda_is_not_overconfident_with_many_features():
    X, y = trials(1100, 300, 2, separation=1.5)
    probabilities = ShrinkageLDA().fit(X[:100], y[:100]).predict_proba(X[100:])
    assert log_loss(y[100:], probabilities) < np.log(2)
    assert probabilities.max(1).mean() < np.mean(probabilities.argmax(1) == y[100:]) + 0.05


@pytest.mark.parametrize("kind", [ShrinkageLDA, LogisticClassifier])
def test_weak_evidence_does_not_give_every_trial_the_commonest_class(kind):
    X, y = trials(230, 200, 2, separation=0)
    assert 0.2 < kind().fit(X[:30], y[:30]).predict(X[30:]).mean() < 0.8


@pytest.mark.parametrize("kind", [ShrinkageLDA, LogisticClassifier])
def test_constant_features_give_equal_probabilities(kind):
    np.testing.assert_allclose(
        kind().fit(np.ones((6, 3)), [0, 0, 0, 0, 1, 1]).predict_proba([[1, 2, 3]]), 0.5
    )


def test_patterns_show_the_source_and_not_the_channel_that_cancels_noise():
    rng = np.random.default_rng(0)
    y = np.arange(4000) % 2
    distractor = 3 * rng.standard_normal(4000)
    X = np.c_[y + distractor + 0.1 * rng.standard_normal(4000), distractor]
    lda = ShrinkageLDA().fit(X, y)
    assert lda.model.weights[1, 1] == pytest.approx(-lda.model.weights[0, 1].item(), rel=0.05)
    assert abs(lda.patterns_[1, 1]) < 0.2 * lda.patterns_[1, 0]


def test_a_blend_adds_independent_evidence_and_shares_a_copy():
    rng = np.random.default_rng(0)
    y = np.arange(4000) % 2
    first, second = (2 * (2 * y - 1 + rng.standard_normal(4000)) for _ in range(2))  # true log odds
    odds = np.stack([first, second, second, 3 * rng.standard_normal(4000)], 1)
    scores = torch.tensor(np.stack([0 * odds, odds], 1))
    weights = fit_blend_weights(scores, torch.tensor(y), torch.ones(4000).double())
    np.testing.assert_allclose(weights, [1, 0.5, 0.5, 0], atol=0.12)


@pytest.mark.parametrize(
    "classifier",
    [ShrinkageLDA(2), ShrinkageLDA(priors="flat"), LogisticClassifier(0), LogisticClassifier("x")],
)
def test_wrong_settings_are_refused(classifier):
    with pytest.raises(CortigraspError, match="must be"):
        classifier.fit(*trials(12, 3, 2))


def test_many_features_do_not_favour_the_larger_class():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((430, 3000)), np.r_[[0] * 18, [1] * 12, np.arange(400) % 2]
    X[y == 1, :50] += 0.7
    assert 0.3 < ShrinkageLDA().fit(X[:30], y[:30]).predict(X[30:]).mean() < 0.7
