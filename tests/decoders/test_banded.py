import numpy as np
import pytest
import torch
from himalaya.ridge import GroupRidgeCV

import cortigrasp as cg
from cortigrasp.features.front_ends import passthrough_front_end
from cortigrasp.solvers.split import Split
from cortigrasp.tasks.channels import feature_groups

GROUPS = [[4, 0], [1, 2, 5], [3]]


def data(n=200, n_features=6, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, n_features)) + 3
    return x, np.c_[x[:, 0] - np.roll(x[:, 4], 1), x[:, 3]] + rng.standard_normal((n, 2))


@pytest.mark.parametrize("n", [200, 14], ids=["tall", "wide"])
@pytest.mark.filterwarnings("ignore:Solving banded ridge is slower")
def test_given_penalties_match_himalaya(n):
    x, y = data(n)
    alphas = np.array([0.5, 300.0, 20.0])
    design = np.hstack([x[2 - lag : len(x) - lag] for lag in range(3)])
    shares = (1 / alphas) / (1 / alphas).sum()
    search = {"n_iter": shares[None], "alphas": 1 / (1 / alphas).sum(), "progress_bar": False}
    reference = GroupRidgeCV(
        groups=np.tile([0, 1, 1, 2, 0, 1], 3), solver_params=search, fit_intercept=True, cv=2
    )
    expected = reference.fit(design, y[2:]).predict(design)
    np.testing.assert_allclose(
        cg.BandedRidge(GROUPS, 3, alphas).fit(x, y).predict(x)[2:], expected, atol=1e-6
    )


def test_each_target_penalises_the_groups_that_tell_it_nothing():
    groups = [[0, 4], [3], [1, 2, *range(5, 60)]]
    (x, y), new = data(400, 60), data(2000, 60, seed=1)
    banded = cg.BandedRidge(groups, n_lags=2).fit(x, y)
    first, second = banded.penalties_
    assert first[2] > 10 * first[0] and second[2] > 10 * second[1]
    assert banded.score(*new) > cg.WienerFilter(n_lags=2).fit(x, y).score(*new) + 0.05


def test_groups_survive_feature_selection():
    x, y = data()
    split = Split.of(torch.tensor(x), torch.tensor(y), [np.arange(1, len(x))], 2).select(
        torch.tensor([1, 3, 4])
    )
    selected = cg.BandedRidge(GROUPS, 2, [0.5, 300, 20])
    selected.fit_split(split, None)
    direct = cg.BandedRidge([[2], [0], [1]], 2, [0.5, 300, 20]).fit(x[:, [1, 3, 4]], y)
    np.testing.assert_allclose(selected.coef_, direct.coef_, atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"groups": [[0, 1], [1, 2, 3, 4, 9]]}, "Correct 1, 5, 9"),
        ({"groups": [0, 0, 1, 1, 2, 2]}, "lists of column numbers"),
        ({"groups": GROUPS, "alpha": [1, 2]}, "2 numbers for 3 groups"),
        ({"alpha": -1.0}, "a number from 0 up"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        cg.BandedRidge(**settings).fit(*data())


def test_a_run_groups_by_bands_else_regions_else_electrodes():
    def groups(names, kind="auto"):
        return feature_groups(passthrough_front_end(names, 10), kind)

    grid = ["C3_mu", "C3_beta", "C4_mu", "C4_beta"]
    assert groups(grid) == {"mu": [0, 2], "beta": [1, 3]}
    assert groups(grid, "electrodes") == {"C3": [0, 1], "C4": [2, 3]}
    assert groups(["C3", "F4", "Cz", "x"]) == {
        "left_sensorimotor": [0, 2],
        "right_frontal": [1],
        "other": [3],
    }
    assert groups(["a", "b"]) == {"a": [0], "b": [1]}
    with pytest.raises(cg.CortigraspError, match="decoder.groups=electrodes"):
        groups(["a", "b"], "bands")
