"""The regressors pass scikit-learn's checks, but for those that a decoder of time series cannot."""

import pytest
from sklearn.utils.estimator_checks import check_estimator

import cortigrasp as cg

pytestmark = pytest.mark.filterwarnings("ignore")
OF_TIME_SERIES = {
    "check_methods_sample_order_invariance": "An output depends on the samples before it.",
    "check_methods_subset_invariance": "An output depends on the samples before it.",
    "check_fit1d": "A vector is the time series of one feature.",
}
TOO_SHORT = dict.fromkeys(
    [
        "check_estimators_pickle",
        "check_n_features_in_after_fitting",
        "check_regressor_multioutput",
        "check_regressors_no_decision_function",
    ],
    "Its few samples hold too few whole windows of the default 11 lags.",
)
DECODERS = [
    cg.WienerCascade(1),
    cg.RobustFilter(),
    cg.KalmanFilter(1),
    cg.BandedRidge(n_lags=1, n_candidates=2),
    cg.AutoDecoder(1, effort=0),
    # The other networks share all that is checked with this one, and are slower.
    cg.TCNDecoder(1, 2, cascade=True, max_epochs=0),
]


@pytest.mark.parametrize("decoder", DECODERS, ids=lambda decoder: type(decoder).__name__)
def test_with_one_lag(decoder):
    results = check_estimator(decoder, expected_failed_checks=OF_TIME_SERIES)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_with_the_defaults_just_the_declared_checks_fail():
    results = check_estimator(cg.WienerFilter(), on_fail=None)
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    assert failed == {*OF_TIME_SERIES, *TOO_SHORT}
