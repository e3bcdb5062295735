from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from cortigrasp.solvers.kernels import alignment, fit_kernel_ridge
from cortigrasp.solvers.mkl import fit_svms


def problem(seed, n=30):
    generator = np.random.default_rng(seed)
    labels = np.r_[0, 1, 2, generator.integers(3, size=n - 3)]
    x = generator.normal(size=(n, 4)) + 0.7 * np.eye(4)[labels]
    return np.stack([rbf_kernel(x[:, g], gamma=rate) for g in ([0, 1], [2, 3]) for rate in (0.1, 1)]), labels


def solve(kernels, labels, penalties, **options):
    costs = torch.tensor(penalties).double()[None, :, None].expand(len(labels), -1, len(labels[0]))
    kernels, labels = torch.tensor(np.array(kernels)), torch.tensor(np.array(labels))
    return fit_svms(kernels, labels, costs, 3, **{"tol": 1e-9, "max_iter": 60, **options})


def libsvm_objective(weights, kernels, labels, C):
    total = 0
    for pair in combinations(range(3), 2):
        own = np.isin(labels, pair)
        kernel = np.tensordot(weights, kernels, 1)[own][:, own]
        svc = SVC(C=C, kernel="precomputed", tol=1e-9).fit(kernel, labels[own])
        dual = svc.dual_coef_[0]
        total += np.abs(dual).sum() - dual @ kernel[svc.support_][:, svc.support_] @ dual / 2
    return total


@pytest.mark.parametrize(("seed", "C"), [(0, 0.1), (1, 3.0), (2, 100.0)])
def test_optimum_equals_slsqp_over_libsvm_and_the_gap_bounds_the_error(seed, C):
    kernels, labels = problem(seed)
    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda d: d.sum() - 1}}
    options = {"eps": 1e-4, "ftol": 1e-8, "maxiter": 30}
    best = minimize(libsvm_objective, np.full(4, 0.25), (kernels, labels, C), options=options, **simplex).fun
    assert solve([kernels], [labels], [C]).objective.item() == pytest.approx(best, rel=1e-4)
    rough = solve([kernels], [labels], [C], tol=0.05)
    assert 0 < 1 - best / rough.objective.item() <= rough.gap.item() <= 0.05


def test_a_padded_batch_equals_each_problem_alone_without_its_left_out_trials():
    kernels, labels = zip(problem(0), problem(1), strict=True)
    labels[1][20:] = -1
    together = solve(kernels, labels, [1.0, 10.0])
    alone = solve([kernels[1][:, :20, :20]], [labels[1][:20]], [10.0])
    np.testing.assert_allclose(together.coefficients[1, 1, :20], alone.coefficients[0, 0], atol=1e-5)
    assert not together.coefficients[1, :, 20:].any()


def test_a_warm_start_is_ahead_of_a_cold_one_and_ends_at_the_same_optimum():
    kernels, labels = problem(3)
    near = solve([kernels], [labels], [12.0])
    start = near.coefficients, near.weights
    warm, cold = (solve([kernels], [labels], [10.0], max_iter=2, start=s) for s in (start, None))
    assert warm.gap < cold.gap
    warm, cold = (solve([kernels], [labels], [10.0], start=s) for s in (start, None))
    np.testing.assert_allclose(warm.objective, cold.objective, rtol=1e-8)


def test_kernel_ridge_solves_the_bordered_system_of_its_training_trials():
    kernels, labels = problem(4)
    labels[25:] = -1
    weights, tensor = np.array([0.1, 0.2, 0.3, 0.4]), torch.tensor(kernels)[None]
    costs = torch.full((1, 1, 30), 5.0).double()
    fit = fit_kernel_ridge(
        tensor, torch.tensor(weights)[None, None], torch.tensor(labels)[None, None], costs, 3
    )
    design = np.c_[np.tensordot(weights, kernels, 1)[:, :25], np.ones(30)]
    system = np.vstack([design[:25] + np.eye(25, 26) / 5, np.r_[np.ones(25), 0]])
    outputs = design @ np.linalg.solve(system, np.vstack([np.eye(3)[labels[:25]], np.zeros(3)]))
    np.testing.assert_allclose(
        fit.margins(tensor)[0, 0], outputs[:, [0, 0, 1]] - outputs[:, [1, 2, 2]], atol=1e-9
    )


def test_alignment_is_zero_over_all_shuffles_and_for_a_diagonal_kernel():
    kernels = torch.tensor(np.concatenate([problem(5, n=6)[0], np.eye(6)[None]]))[None]
    labellings = torch.tensor([[int(i in ones) for i in range(6)] for ones in combinations(range(6), 2)])
    scores = alignment(kernels, labellings[None])[0]
    np.testing.assert_allclose(scores.mean(0), 0, atol=1e-12)
    assert scores[:, :4].std(0).min() > 0.1
    assert not scores[:, 4].any()


def test_alignment_is_the_inner_product_with_the_whole_matrix_of_classmates():
    kernels, labels = problem(5, n=12)[0], np.array([0, 1, 2, -1, 0, 0, 1, 2, -1, 1, 1, 0])
    used, centring = np.flatnonzero(labels >= 0), np.eye(10) - 0.1
    found = alignment(torch.tensor(kernels)[None], torch.tensor(labels)[None, None])[0, 0]
    for kernel, ours in zip(kernels, found, strict=True):
        centred = centring @ kernel[np.ix_(used, used)] @ centring
        contrast = centred - np.trace(centred) / 9 * centring
        expected = contrast[labels[used, None] == labels[used]].sum() / np.linalg.norm(contrast)
        assert float(ours) == pytest.approx(expected, abs=1e-12)
