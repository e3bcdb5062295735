import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.svm import SVC
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted, validate_data

import cortigrasp as cg
from cortigrasp.decoders import ConvNetClassifier


@pytest.fixture
def epochs(plant):
    planted = plant()
    return planted.raw.reshape(60, -1, 4).transpose(0, 2, 1), np.array(["a", "b", "c"])[planted.labels]


@pytest.mark.parametrize("decoder", ["lda", "mkl", SVC(), ConvNetClassifier(8, max_epochs=4)], ids=str)
def test_it_classifies_epochs_each_by_itself_and_survives_pickling(decoder, epochs):
    X, y = epochs
    classifier = clone(cg.RhythmClassifier(100, decoder=decoder, bands=[[8, 30]])).fit(X[:40], y[:40])
    assert classifier.score(X[40:], y[40:]) > 0.85
    again = pickle.loads(pickle.dumps(classifier))
    np.testing.assert_allclose(again.predict_proba(X[[45, 3]]), classifier.predict_proba(X)[[45, 3]])


def test_the_unit_and_an_offset_do_not_matter(epochs):
    X, y = epochs
    in_volts = cg.RhythmClassifier(100).fit(X[:40], y[:40]).predict_proba(X[40:])
    X = 1e6 * X + 3000
    np.testing.assert_allclose(
        cg.RhythmClassifier(100).fit(X[:40], y[:40]).predict_proba(X[40:]), in_volts, atol=1e-6
    )


def test_mne_epochs_give_their_rate_and_keep_their_trigger_out(epochs):
    X, y = epochs
    info = mne.create_info(["C3", "Cz", "C4", "STI"], 100, ["eeg", "eeg", "eeg", "stim"])
    given = mne.EpochsArray(X, info, verbose=False)
    classifier = cg.RhythmClassifier().fit(given, y)
    expected = cg.RhythmClassifier(100).fit(X[:, :3], y).predict_proba(X[:, :3])
    np.testing.assert_allclose(classifier.predict_proba(given), expected)
    np.testing.assert_allclose(
        classifier.predict_proba(given.copy().reorder_channels(["C4", "Cz", "C3"])), expected
    )
    with pytest.raises(cg.CortigraspError, match="epochs are at 100 Hz"):
        cg.RhythmClassifier(250).fit(given, y)
    with pytest.raises(cg.CortigraspError, match="sfreq must be"):
        cg.RhythmClassifier().fit(X, y)


class OfTables(cg.RhythmClassifier):
    """scikit-learn checks only estimators of tables. So each row becomes an epoch, whose power it sets."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        return tags

    def fit(self, X, y):
        return super().fit(self._epochs_of(X, reset=True), y)

    def partial_fit(self, X, y, classes=None):
        is_fitted = hasattr(self, "classifier_")
        return super().partial_fit(self._epochs_of(X) if is_fitted else X, y, classes)

    def predict(self, X):
        check_is_fitted(self, "classes_")
        return super().predict(self._epochs_of(X))

    def predict_proba(self, X):
        check_is_fitted(self, "classes_")
        return super().predict_proba(self._epochs_of(X))

    def _epochs_of(self, X, reset=False):
        rows = validate_data(self, X, reset=reset, dtype=float)
        waves = np.random.default_rng(0).standard_normal((rows.shape[1], 100))
        return np.exp(np.tanh(rows / 3))[:, :, None] * waves


def test_scikit_learns_checks():
    results = estimator_checks.check_estimator(OfTables(100, bands=[[8, 30]]), on_skip=None, on_fail=None)
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []
    assert sum(each["status"] == "passed" for each in results) > 40
    for check in (
        "check_parameters_default_constructible",
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimator_repr",
        "check_estimators_unfitted",
        "check_mixin_order",
        "check_valid_tag_types",
    ):
        getattr(estimator_checks, check)("RhythmClassifier", cg.RhythmClassifier(100))


@pytest.mark.filterwarnings("ignore")
def test_it_runs_in_moabb(tmp_path, monkeypatch):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    pytest.importorskip("moabb")
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=1, n_sessions=2, n_runs=1)
    evaluation = CrossSessionEvaluation(
        LeftRightImagery(), [dataset], overwrite=True, hdf5_path=str(tmp_path)
    )
    results = evaluation.process({"rhythms": cg.RhythmClassifier(sfreq=128)})
    assert len(results) == 2
    assert results["score"].between(0.2, 0.8).all()  # its data are noise
