import numpy as np
import pytest
import torch
from reference import trials

import cortigrasp as cg
from cortigrasp.solvers.scores import reference_scores, scores

TARGET = torch.tensor(trials([200])[1][0])
ROUNDING = torch.tensor(trials([200], seed=1)[1][0])


@pytest.mark.parametrize(("level", "size"), [(0.0, 0.0), (0.0, 1e-17), (3.0, 1e-15), (1e9, 1e-7)])
def test_the_r_of_a_constant_prediction_is_undefined_and_a_baselines_is_zero(level, size):
    constant = level + size * ROUNDING
    r, fvaf = scores(constant, TARGET)
    assert r.isnan().all() and (fvaf <= 0).all()
    assert cg.PearsonR()(constant, TARGET).isnan().all()
    assert (reference_scores(constant, TARGET)[0] == 0).all()


def test_the_metric_takes_predictions_in_another_unit():
    np.testing.assert_allclose(cg.PearsonR()(1e-7 * TARGET, TARGET), 1)


@pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
def test_a_run_whose_fit_collapses_has_no_r(tmp_path):
    (x,), (y,) = trials([300], n_targets=1)
    recording = cg.Recording.from_arrays(np.c_[x, y], 10, [*"abcd", "y"])
    settings = {"data.targets": ["y"], "decoder": "wiener", "decoder.alpha": 1e15, "chance.surrogates": 20}
    result = cg.run("features", recording, settings | {"cv.folds": 3}, out=tmp_path, progress=False)
    entry = result.metrics["targets"]["y"]
    assert [entry[key] for key in ("r", "r_mean", "r_pooled")] == [None] * 3
    assert entry["chance"]["p"] is None and entry["fvaf"] <= 0
    assert result.metrics["verdict"] == "Nothing was decoded."
