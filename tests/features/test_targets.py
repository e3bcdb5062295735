import numpy as np
import pytest
from pymatreader import read_mat
from sklearn.decomposition import PCA

import cortigrasp as cg
from cortigrasp.features.targets import emg_envelope, over_known, signal_to_error, smooth, velocity

TIME = np.arange(20_000) / 1000


def test_the_envelope_is_the_rectified_mean_of_a_modulated_carrier():
    size = 2 + np.sin(2 * np.pi * 0.5 * TIME)
    emg = size * np.sin(2 * np.pi * 217 * TIME) + 5 + np.sin(2 * np.pi * 2 * TIME)
    np.testing.assert_allclose(emg_envelope(emg, 1000)[500:-500], 2 / np.pi * size[500:-500], rtol=0.01)


def test_velocity_of_a_smoothed_sine_and_what_smoothing_cost():
    slow, fast = np.sin(2 * np.pi * 0.2 * TIME), 0.1 * np.sin(2 * np.pi * 10 * TIME)
    smoothed = smooth(slow + fast, 1000, 1.0)
    expected = 0.4 * np.pi * np.cos(2 * np.pi * 0.2 * TIME)
    np.testing.assert_allclose(velocity(smoothed, 1000), expected, atol=0.03)
    assert signal_to_error(slow + fast, smoothed) == pytest.approx(10 * np.log10(101), abs=0.05)


def test_a_gap_is_neither_filled_nor_spread():
    values = np.r_[np.arange(10.0), np.nan, 100 - 2 * np.arange(10.0)]
    np.testing.assert_array_equal(
        over_known(values, lambda run: velocity(run, 1)), [1] * 10 + [np.nan] + [-2] * 10
    )


def test_synergies_equal_scikit_learns_pca():
    angles = np.random.default_rng(0).standard_normal((200, 6)) * np.arange(1, 7) + 40
    ours, theirs = cg.fit_synergies(angles, 0.8), PCA(0.8).fit(angles)
    np.testing.assert_allclose(ours.components, theirs.components_, atol=1e-10)
    np.testing.assert_allclose(
        ours.inverse_transform(ours.transform(angles)), theirs.inverse_transform(theirs.transform(angles))
    )


def test_synergies_equal_the_glove_authors(shared):
    def variable(name):
        return next(
            value for key, value in read_mat(shared / f"data/glove/{name}.mat").items() if key[0] != "_"
        )

    angles, loadings = variable("X_R2G_bySubject"), variable("V_R2G_bySubject")
    for subject in range(angles.shape[2]):
        ours = cg.fit_synergies(angles[:, :, subject], 3)
        np.testing.assert_allclose(np.abs(np.diag(ours.components @ loadings[:, :3, subject])), 1, atol=1e-9)
    np.testing.assert_allclose(
        cg.fit_synergies(angles[:, :, 0]).variance[:3], [0.37647, 0.21735, 0.19144], atol=1e-5
    )


def test_trials_of_unequal_length_get_a_remedy():
    with pytest.raises(cg.CortigraspError, match="unequal length"):
        cg.fit_synergies([np.ones((5, 2)), np.ones((6, 2))])
