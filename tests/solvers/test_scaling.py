import numpy as np
import torch

import cortigrasp as cg
from cortigrasp.solvers.split import Split, standardising_gain


def test_only_sparse_features_are_scaled_by_more_than_their_deviation():
    rng = np.random.default_rng(0)
    x = np.c_[rng.standard_normal(1000), rng.poisson(0.5, 1000), np.zeros((1000, 2))]
    x[[10, 700], 2] = 20
    values = torch.from_numpy(x + 3)
    gain = standardising_gain(Split.of(values, values, np.split(np.arange(1000), 4), 1))
    np.testing.assert_allclose(gain[:2], 1 / x[:, :2].std(0))
    np.testing.assert_allclose(gain[2:], [1 / (20 * 0.3**0.5), 0], rtol=0.01)


def test_a_unit_that_wakes_up_in_one_fold_does_not_wreck_a_study():
    rng = np.random.default_rng(0)
    speed = np.sin(np.arange(1500) / 8)
    counts = rng.poisson(np.exp(speed[:, None] * rng.standard_normal(12))).astype(float)
    counts[:1000, :2] = 0
    counts[500, 1] = 1
    names = [f"unit{index}" for index in range(12)]
    recording = cg.Recording.from_arrays(np.c_[counts, speed], 20, [*names, "speed"])
    settings = {"data.targets": ["speed"], "data.neural": names, "cv.folds": 3, "selection.keep": 1}
    settings |= {"chance.surrogates": 0, "analyses.electrodes": False, "decoder.alpha": 1000}
    assert min(cg.run("features", recording, settings).metrics["targets"]["speed"]["fvaf_folds"]) > 0.85
