import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from cortigrasp.evaluation.significance import holm, mean_and_sem, paired_difference


@given(st.integers(0, 1000), st.integers(2, 20))
def test_independent_pairs_give_scipys_test(seed, n):
    a, b = np.random.default_rng(seed).normal(size=(2, n))
    ours, theirs = paired_difference([*a, np.nan], [*b, 1.0]), stats.ttest_rel(a, b)
    assert [ours.p, ours.low, ours.high] == pytest.approx([theirs.pvalue, *theirs.confidence_interval()])


def test_the_correction_holds_its_level_for_folds_that_correlate_as_it_assumes():
    rng, k = np.random.default_rng(0), 10
    differences = (
        rng.normal(size=(1500, 1)) * (1 / k) ** 0.5 + rng.normal(size=(1500, k)) * (1 - 1 / k) ** 0.5
    )
    plain, corrected = (
        np.mean([paired_difference(row, 0, ratio).p < 0.05 for row in differences])
        for ratio in (0, 1 / (k - 1))
    )
    assert 0.035 < corrected < 0.065 < 0.12 < plain


def test_differences_without_spread_prove_little():
    assert paired_difference([0.5, 0.6, 0.7], np.array([0.5, 0.6, 0.7]) - 1e-13).p == 1
    assert paired_difference([0.75] * 3, [0.5] * 3).p == stats.binomtest(3, 3).pvalue
    assert paired_difference([0.5, math.nan], [0.1, 0.2]) is None


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_holm_equals_statsmodels(p):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gc.collect", lambda: 0)  # statsmodels calls it, at great cost once torch is loaded
        assert holm(p) == pytest.approx(multipletests(p, method="holm")[1])


def test_the_standard_error_skips_what_is_undefined():
    assert mean_and_sem([1.0, 3.0, math.nan]) == pytest.approx((2, 1))
    assert math.isnan(mean_and_sem([1.0])[1])
