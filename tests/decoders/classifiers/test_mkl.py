import io
import json

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from cortigrasp.decoders.classifiers.mkl import KernelClassifier, SimpleMKL
from cortigrasp.errors import CortigraspError, CortigraspWarning


def trials(n=60, n_classes=3, n_features=4, effect=1.5, seed=0):
    generator = np.random.default_rng(seed)
    labels = np.arange(n) % n_classes
    return generator.normal(size=(n, n_features)) + effect * np.eye(n_features)[labels], labels


@given(
    st.integers(2, 4),
    st.sampled_from([0.02, 1, 50]),
    st.sampled_from([None, "balanced", {0: 3}]),
    st.integers(40, 60),
)
def test_one_kernel_decides_as_svc(n_classes, C, class_weight, n):
    assume((C, class_weight) != (0.02, "balanced"))  # the next test has this case
    X, y = trials(n, n_classes, seed=n)
    new = trials(200, n_classes, seed=1)[0]
    ours = SimpleMKL(widths=2, C=C, class_weight=class_weight, tol=1e-10).fit(X, y)
    svc = SVC(C=C, gamma=1 / 8, class_weight=class_weight, tol=1e-9).fit(X, y)
    np.testing.assert_array_equal(ours.predict(new), svc.predict(new))
    np.testing.assert_allclose(ours.decision_function(new), svc.decision_function(new), atol=1e-3)


def test_where_a_range_of_intercepts_is_optimal_ours_is_as_good_as_svcs():
    X, y = trials(41, 2, seed=41)
    ours = SimpleMKL(widths=2, C=0.02, class_weight="balanced", tol=1e-10).fit(X, y).decision_function(X)
    theirs = SVC(C=0.02, gamma=1 / 8, class_weight="balanced", tol=1e-9).fit(X, y).decision_function(X)
    assert np.ptp(ours - theirs) < 1e-6
    hinge = np.maximum(0, 1 - (2 * y - 1) * np.stack([ours, theirs])) @ (1 / np.bincount(y)[y])
    assert hinge[0] == pytest.approx(hinge[1])


@pytest.mark.parametrize("solver", ["svm", "ridge"])
def test_the_one_region_of_eight_with_the_class_gets_the_largest_weight(solver):
    X, y = trials(120, n_features=32)
    mkl = SimpleMKL(np.arange(32).reshape(8, 4), C=10, solver=solver).fit(np.roll(X, 20, axis=1), y)
    assert mkl.kernel_weights.shape == (8, 3)
    assert mkl.kernel_weights.sum(1).argmax() == 5
    assert mkl.kernel_weights.min() >= 0
    assert mkl.kernel_weights.sum().item() == pytest.approx(1)


def test_alignment_keeps_the_width_that_can_see_rings():
    X = trials(150)[0][:, :2]
    mkl = SimpleMKL(widths=[0.001, 1, 100], n_widths=1).fit(X, np.hypot(*(X - X.mean(0)).T) > 1.3)
    np.testing.assert_allclose(mkl.kernel_weights, [[0, 1, 0]])


def test_a_list_of_penalties_is_chosen_from_as_grid_search_does():
    X, y = trials(90)
    y = (X[:, 0] - 0.5) * (X[:, 1] - 0.5) > 0
    turns = np.where(y, y.cumsum(), (~y).cumsum()) % 3
    search = GridSearchCV(SVC(gamma=1 / 18), {"C": [0.01, 1, 100]}, cv=PredefinedSplit(turns)).fit(X, y)
    assert SimpleMKL(widths=3, C=[0.01, 1, 100]).fit(X, y).C_ == search.best_params_["C"] == 100


@pytest.mark.parametrize("effect", [0, 1.5])
def test_confidence_matches_accuracy_on_new_trials(effect):
    new, truth = trials(3000, effect=effect, seed=1)
    probabilities = SimpleMKL(C=10).fit(*trials(240, effect=effect)).predict_proba(new)
    np.testing.assert_allclose(probabilities.sum(1), 1)
    assert probabilities.max(1).mean() == pytest.approx((probabilities.argmax(1) == truth).mean(), abs=0.06)


def test_scikit_learn_can_search_a_pipeline_with_named_classes():
    X, y = trials(effect=3)
    pipeline = make_pipeline(StandardScaler(), SimpleMKL([[0, 1], [2, 3]]))
    search = GridSearchCV(pipeline, {"simplemkl__C": [1, 10]}, cv=2).fit(X, np.array(["can", "cd", "key"])[y])
    assert search.best_score_ > 0.85


def test_the_model_is_rebuilt_scripted_and_exported_for_any_number_of_trials():
    X, y = trials()
    mkl = SimpleMKL([[0], [1, 2, 3]]).fit(X, y)
    model = KernelClassifier(**json.loads(json.dumps(mkl.model.settings())))
    model.load_state_dict(mkl.model.state_dict())
    x = torch.tensor(X)
    exported = torch.export.export(model, (x,), dynamic_shapes=({0: torch.export.Dim("n", min=0)},)).module()
    scripted = torch.jit.load(io.BytesIO(torch.jit.script(model).save_to_buffer()))
    for n in (0, 1, 60):
        for copy in (exported, scripted):
            np.testing.assert_allclose(copy(x[:n]), mkl.predict_proba(X[:n]), atol=1e-12)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(CortigraspWarning, match="did not converge"):
        mkl = SimpleMKL(max_iter=1).fit(*trials())
    assert not mkl.converged_


def test_an_empty_group_is_skipped_with_a_notice():
    with pytest.warns(CortigraspWarning, match="no features: 1"):
        mkl = SimpleMKL([[0, 1], [], [2, 3]]).fit(*trials())
    np.testing.assert_allclose(
        mkl.kernel_weights[[0, 2]], SimpleMKL([[0, 1], [2, 3]]).fit(*trials()).kernel_weights
    )
    assert not mkl.kernel_weights[1].any()


def test_duplicate_trials_constant_features_and_a_lone_trial_are_fitted():
    X, y = trials(effect=4)
    X, y = np.c_[np.tile(X, (2, 1)), np.ones(120)], np.r_[y, y[:-1], 7]
    assert SimpleMKL([[0, 1, 2, 3], [4]], C=[1, 1e4]).fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, {"y": ["can"] * 60}, "one class: can"),
        ({}, {"y": ["can", "cd", np.nan] * 20}, "no label"),
        ({}, {"y": [0, 1]}, "one label a trial"),
        ({}, {"X": np.full((60, 4), np.nan)}, "NaN"),
        ({"groups": [[0, 4]]}, {}, "columns 4"),
        ({"groups": [[True, False]]}, {}, "column numbers"),
        ({"C": 0}, {}, "C must be"),
        ({"class_weight": {"cup": 2}}, {}, "classes are 0, 1, 2"),
    ],
)
def test_bad_input_is_named(settings, change, message):
    with pytest.raises(CortigraspError, match=message):
        SimpleMKL(**settings).fit(**dict(zip("Xy", trials(), strict=True)) | change)


def test_devices_are_named_as_for_every_decoder():
    X, labels = np.random.default_rng(0).normal(size=(20, 2)), np.arange(20) % 2
    assert SimpleMKL(device="auto").fit(X, labels).converged_
    with pytest.raises(CortigraspError, match="need float64"):
        SimpleMKL(device="mps").fit(X, labels)
