from itertools import permutations

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, cohen_kappa_score, mutual_info_score, roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortigrasp.data.dataset import Origin
from cortigrasp.decoders.classifiers.mkl import SimpleMKL
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.classification.fits import BatchedFits, best_time, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.classification.scores import final_scores, time_course
from cortigrasp.evaluation.splitters import ByFile, StratifiedTrials, Unit
from cortigrasp.solvers.scores import confusion_matrices, expected_bits

MKL = SimpleMKL([[0, 1, 2], [3, 4, 5]], [2, 5], C=[1, 10])


def trials(n=50, n_classes=3, effect=3, n_times=3, seed=0):
    labels = np.arange(n) % n_classes
    features = np.random.default_rng(seed).normal(size=(n_times, n, 6))
    features[1] += effect * np.eye(6)[labels]
    return features, labels


def folds_of(labels, n_folds=4):
    return TrialFolds([Unit(label=str(label)) for label in labels], StratifiedTrials(n_folds))


def validated(features, folds, n_shuffles=0, classifier=MKL, refit=False, **options):
    fits = BatchedFits(classifier, torch.from_numpy(features), folds, **options)
    return predict_held_out(fits, folds, folds.shuffles(n_shuffles), refit=refit)


@pytest.mark.parametrize("published", [False, True])
def test_each_time_equals_scikit_learns_cross_validation(published):
    features, labels = trials()
    folds = folds_of(labels)
    held_out = validated(features, folds, scale_on_all=published)
    model, X = make_pipeline(StandardScaler(), MKL), features[1]
    if published:
        model, X = MKL, StandardScaler().fit_transform(X)
    split = PredefinedSplit(folds.fold_of_tested)
    expected = cross_val_predict(model, X, labels, cv=split, method="predict_proba")
    np.testing.assert_allclose(held_out.probabilities[1], expected, atol=1e-3)
    course, predictions = time_course(held_out, folds, published), held_out.predictions[0]
    assert course.balanced_accuracy[0] == pytest.approx(balanced_accuracy_score(labels, predictions))
    assert course.bits_raw[0] == pytest.approx(mutual_info_score(labels, predictions) / np.log(2))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_final_scores_equal_scikit_learns(n_classes):
    features, labels = trials(n_classes=n_classes, effect=1)
    folds = folds_of(labels)
    final = final_scores(validated(features[1:2], folds), folds)
    probabilities = final.probabilities[:, 1] if n_classes == 2 else final.probabilities
    assert final.auc == pytest.approx(roc_auc_score(labels, probabilities, multi_class="ovr"))
    assert final.kappa == pytest.approx(cohen_kappa_score(labels, final.probabilities.argmax(axis=1)))


@pytest.mark.parametrize("refit", [False, True])
def test_a_planted_peak_is_found_and_beats_every_shuffle(refit):
    features, labels = trials()
    folds, shares = folds_of(labels), []
    held_out = validated(features, folds, 9, refit=refit, progress=shares.append)
    course = time_course(held_out, folds)
    assert (course.peak, course.chance.p) == (1, 0.1)
    assert held_out.details["kernel_weights"][1, :, 0].sum(axis=1).mean() > 0.7
    assert held_out.details["converged"].all()
    assert shares[-1] == 1


def test_the_time_is_chosen_on_the_training_trials_alone():
    features, labels = trials(effect=0)
    folds = folds_of(labels)
    fold = folds.partitions[0]
    features[0, fold.test] += 9 * np.eye(6)[labels[fold.test]]
    features[2, fold.train] += 2 * np.eye(6)[labels[fold.train]]
    assert best_time(BatchedFits(MKL, torch.from_numpy(features), folds), folds, fold.train) == 2


def test_inner_folds_hold_out_whole_files_where_the_test_does():
    units = [Unit(Origin(str(trial // 10)), str(trial % 2)) for trial in range(40)]
    folds = TrialFolds(units, ByFile())
    inner = folds.inner_partitions(folds.partitions[0].train)
    assert sorted(fold.test for fold in inner) == [list(range(first, first + 10)) for first in (10, 20, 30)]


def test_noise_is_at_chance_with_corrected_bits_near_zero():
    features, labels = trials(100, 5, effect=0, n_times=8)
    folds = folds_of(labels)
    course = time_course(validated(features, folds, 50), folds)
    assert course.accuracy.mean() == pytest.approx(0.2, abs=0.04)
    assert abs(course.bits.mean()) < 0.05 < 0.09 < course.bits_raw.mean()


def test_the_peak_test_keeps_its_false_positive_rate_with_unequal_classes():
    noise, folds = np.random.default_rng(0).normal(size=(60, 4, 30, 6)), folds_of(np.arange(30) % 3 > 0, 3)
    p = np.array([time_course(validated(x, folds, 19), folds).chance.p for x in noise])
    assert np.mean(p <= 0.05) <= 0.1
    assert np.mean(p <= 0.25) <= 0.33


def test_expected_bits_is_the_mean_over_every_shuffle():
    labels, predictions = np.array([0, 0, 1, 1, 2]), np.array([0, 1, 1, 1, 0])
    mean = np.mean([mutual_info_score(order, predictions) for order in permutations(labels)]) / np.log(2)
    assert expected_bits(confusion_matrices(labels, predictions, 3)) == pytest.approx(mean)


def test_every_tensor_is_made_on_the_device_of_the_data():
    features, labels = trials()
    mkl, folds = SimpleMKL(MKL.groups, n_widths=2, class_weight="balanced"), folds_of(labels)
    expected = time_course(validated(features, folds, 5, mkl), folds)
    with torch.device("meta"):  # a tensor made without a device lands here, and holds no numbers
        result = time_course(validated(features, folds, 5, mkl), folds)
        assert mkl.fit(features[1], labels).score(features[1], labels) > 0.8
    np.testing.assert_allclose(result.bits, expected.bits)


def test_a_class_with_fewer_trials_than_folds_is_named():
    with pytest.raises(CortigraspError, match="key has 3. Use at most 3 folds"):
        validated(trials()[0], folds_of(["can"] * 47 + ["key"] * 3, 8))
