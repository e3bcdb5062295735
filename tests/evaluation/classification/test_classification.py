from itertools import permutations

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, mutual_info_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortigrasp.decoders.classifiers._mkl import SimpleMKL
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification._time_course import time_course
from cortigrasp.evaluation.scoring._information import confusion_matrices, expected_bits

MKL = SimpleMKL([[0, 1, 2], [3, 4, 5]], [2, 5], C=[1, 10])


def trials(n=50, n_classes=3, effect=3, n_times=3, seed=0):
    labels = np.arange(n) % n_classes
    features = np.random.default_rng(seed).normal(size=(n_times, n, 6))
    features[1] += effect * np.eye(6)[labels]
    return features, labels


@pytest.mark.parametrize("protocol", ["strict", "published"])
def test_each_time_equals_scikit_learns_cross_validation(protocol):
    features, labels = trials()
    result = time_course(MKL, features, labels, n_folds=4, n_shuffles=0, protocol=protocol)
    model, X = make_pipeline(StandardScaler(), MKL), features[1]
    if protocol == "published":
        model, X = MKL, StandardScaler().fit_transform(X)
    expected = cross_val_predict(model, X, labels, cv=PredefinedSplit(result.folds), method="predict_proba")
    np.testing.assert_allclose(result.probabilities[1], expected, atol=1e-3)
    assert result.balanced_accuracy[0] == pytest.approx(
        balanced_accuracy_score(labels, result.predictions[0])
    )
    assert result.bits_raw[0] == pytest.approx(mutual_info_score(labels, result.predictions[0]) / np.log(2))


@pytest.mark.parametrize("method", ["closed_form", "refit"])
def test_a_planted_peak_is_found_and_beats_every_shuffle(method):
    calls = []
    result = time_course(
        MKL,
        *trials(),
        n_folds=4,
        n_shuffles=9,
        chance_method=method,
        progress=lambda *call: calls.append(call),
    )
    assert (result.peak, result.chance.p, result.chance.method) == (1, 0.1, method)
    assert result.kernel_weights[1, 0].sum() > 0.7
    assert result.converged.all()
    assert calls[-1][0] == calls[-1][1]


def test_noise_is_at_chance_with_corrected_bits_near_zero():
    result = time_course(MKL, *trials(100, 5, effect=0, n_times=8), n_folds=4, n_shuffles=50)
    assert result.accuracy.mean() == pytest.approx(0.2, abs=0.04)
    assert result.baseline == 0.2
    assert abs(result.bits.mean()) < 0.05 < 0.09 < result.bits_raw.mean()


def test_the_peak_test_keeps_its_false_positive_rate_with_unequal_classes():
    noise = np.random.default_rng(0).normal(size=(60, 4, 30, 6))
    p = [time_course(MKL, x, np.arange(30) % 3 > 0, n_folds=3, n_shuffles=19).chance.p for x in noise]
    assert np.mean(np.array(p) <= 0.05) <= 0.1
    assert np.mean(np.array(p) <= 0.25) <= 0.33


def test_expected_bits_is_the_mean_over_every_shuffle():
    labels, predictions = np.array([0, 0, 1, 1, 2]), np.array([0, 1, 1, 1, 0])
    mean = np.mean([mutual_info_score(order, predictions) for order in permutations(labels)]) / np.log(2)
    assert expected_bits(confusion_matrices(labels, predictions, 3)) == pytest.approx(mean)


def test_every_tensor_is_made_on_the_device_of_the_data():
    features, labels = trials()
    mkl = SimpleMKL(MKL.groups, n_widths=2, class_weight="balanced")
    expected = time_course(mkl, features, labels, n_shuffles=5)
    with torch.device("meta"):  # a tensor made without a device lands here, and holds no numbers
        result = time_course(mkl, features, labels, n_shuffles=5)
        assert mkl.fit(features[1], labels).score(features[1], labels) > 0.8
    np.testing.assert_allclose(result.bits, expected.bits)


def test_a_class_with_fewer_trials_than_folds_is_named():
    with pytest.raises(CortigraspError, match="key has 3. Use at most 3 folds"):
        time_course(MKL, trials()[0], ["can"] * 47 + ["key"] * 3)
