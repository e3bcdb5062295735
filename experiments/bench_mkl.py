"""Time the grasp-type time course beside SimpleMKL over scikit-learn's libsvm, on simulated trials.

    python experiments/bench_mkl.py [--threads 2] [--peer-fits 136]

Both sides get the same folds, penalty and threads, build their own kernels, and stop at the same relative
duality gap. Neither side tunes the penalty, calibrates probabilities or shuffles labels.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sklearn
import torch
from scipy.optimize import minimize_scalar
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from cortigrasp.decoders._mkl import SimpleMKL
from cortigrasp.evaluation._classification import time_course

WIDTHS = (5, 10, 15)
PENALTY = 10.0
GAP = 0.01  # where the authors of SimpleMKL stop


class Timing(NamedTuple):
    our_seconds: float
    peer_seconds: float
    peer_is_estimate: bool
    objective_difference: float  # the largest over the peer's fits, relative
    same_decisions: float  # the share of held-out trials


def simulate(n_times: int, n_trials: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, list[list[int]]]:
    """58 channels with 11 lags of a slow signal. Of 8 regions, one carries the class around 250 ms."""
    generator = np.random.default_rng(seed)
    labels = generator.permutation(np.arange(n_trials) % 5)
    regions = np.array_split(np.arange(58), 8)
    level, drift = generator.normal(size=(2, n_times, n_trials, 58))
    strength = 0.5 * np.exp(-(np.linspace(-1.25, 2.75, n_times) ** 2))
    level[..., regions[4]] += strength[:, None, None] * generator.normal(size=(5, len(regions[4])))[labels]
    features = (level[..., None] + drift[..., None] * np.linspace(0, 0.4, 11)).reshape(n_times, n_trials, -1)
    return features, labels, [list(range(11 * region[0], 11 * region[-1] + 11)) for region in regions]


class LibsvmSimpleMkl:
    """Algorithm 1 of Rakotomamonjy et al. 2008: reduced gradient, with one SVC fit for each trial point."""

    def __init__(self, kernels: np.ndarray, labels: np.ndarray) -> None:
        self.kernels, self.labels = kernels, labels
        self.weights = np.full(len(kernels), 1 / len(kernels))
        for _ in range(500):
            self.objective, self.svc, coefficients = self._solve(self.weights)
            energies = (kernels.reshape(len(kernels), -1) @ (coefficients @ coefficients.T).ravel()) / 2
            if energies.max() - energies @ self.weights <= GAP * self.objective:
                return
            self._descend(-energies)
        raise RuntimeError("The peer did not reach the gap.")

    def _solve(self, weights: np.ndarray) -> tuple[float, SVC, np.ndarray]:
        kernel = np.tensordot(weights, self.kernels, 1)
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            svc = SVC(C=PENALTY, kernel="precomputed").fit(kernel, self.labels)
        pairs = list(combinations(range(len(svc.classes_)), 2))
        coefficients = np.zeros((len(kernel), len(pairs)))
        support_labels = self.labels[svc.support_]
        for pair, (first, second) in enumerate(pairs):
            for label, row in ((first, second - 1), (second, first)):
                own = support_labels == label
                coefficients[svc.support_[own], pair] = svc.dual_coef_[row, own]
        return (
            np.abs(coefficients).sum() - (coefficients * (kernel @ coefficients)).sum() / 2,
            svc,
            coefficients,
        )

    def _descend(self, gradient: np.ndarray) -> None:
        weights, objective = self.weights, self.objective
        pivot = weights.argmax()
        direction = gradient[pivot] - gradient
        longest = 0.0
        while True:  # go from face to face of the simplex while the objective falls
            direction[(weights <= 0) & (direction < 0)] = 0
            direction[pivot] -= direction.sum()
            falling = direction < 0
            if not falling.any():
                break
            longest = (-weights[falling] / direction[falling]).min()
            corner = weights + longest * direction
            corner[corner < 1e-12] = 0
            value = self._solve(corner)[0]
            if value >= objective:
                break
            weights, objective = corner, value
            pivot = pivot if weights[pivot] > 0 else weights.argmax()
        # Brent's search needs fewer fits than the golden section of the original.
        search = minimize_scalar(
            lambda step: self._solve(weights + step * direction)[0],
            bounds=(0, longest),
            method="bounded",
            options={"xatol": 0.1 * longest},
        )
        step = search.x
        value = search.fun
        while value >= objective and step > 1e-6 * longest:
            step /= 4
            value = self._solve(weights + step * direction)[0]
        self.weights = weights + step * direction


def run_peer(features: np.ndarray, labels: np.ndarray, groups: list[list[int]], train: np.ndarray):
    """One fold at one time: the objective and the held-out decisions."""
    scaled = StandardScaler().fit(features[train]).transform(features)
    distances = [euclidean_distances(scaled[:, g], scaled[train][:, g], squared=True) for g in groups]
    kernels = np.stack([np.exp(distance / (-2 * width**2)) for distance in distances for width in WIDTHS])
    peer = LibsvmSimpleMkl(np.ascontiguousarray(kernels[:, train]), labels[train])
    return peer.objective, peer.svc.predict(np.tensordot(peer.weights, kernels[:, ~train], 1))


def compare(threads: int = 1, peer_fits: int = 17, n_times: int = 17, n_trials: int = 250) -> Timing:
    """Run both and check that they agree. With fewer `peer_fits` than fits, the peer is estimated."""
    features, labels, groups = simulate(n_times, n_trials)
    classifier = SimpleMKL(groups, WIDTHS, C=PENALTY, tol=GAP)
    torch.set_num_threads(threads)
    start = time.perf_counter()
    ours = time_course(classifier, features, labels, n_folds=8, n_shuffles=0, calibrate=False)
    our_seconds = time.perf_counter() - start

    n_fits = ours.gaps.size
    sample = np.unique(np.linspace(0, n_fits - 1, peer_fits).round().astype(int))
    fits = [(index // 8, ours.folds != index % 8) for index in sample]
    # libsvm has one thread and releases the GIL, so the peer does best with a fold on each thread.
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        start = time.perf_counter()
        peers = list(pool.map(lambda fit: run_peer(features[fit[0]], labels, groups, fit[1]), fits))
        peer_seconds = (time.perf_counter() - start) * n_fits / len(fits)

    differences, same = [], []
    for (when, train), (objective, decisions) in zip(fits, peers, strict=True):
        classifier.fit(StandardScaler().fit_transform(features[when, train]), labels[train])
        differences.append(abs(classifier.objective_ / objective - 1))
        same.extend(ours.predictions[when, ~train] == decisions)
    timing = Timing(
        our_seconds, peer_seconds, len(fits) < n_fits, float(max(differences)), float(np.mean(same))
    )
    if not ours.converged.all() or timing.objective_difference > GAP or timing.same_decisions < 0.85:
        raise RuntimeError(f"The two solvers disagree: {timing}")
    return timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--peer-fits", type=int, default=17, help="how many of the 136 fits the peer runs")
    timing = compare(**vars(parser.parse_args()))
    estimated = " (estimated from a sample)" if timing.peer_is_estimate else ""
    print("Simulated: 17 times, 8 folds, 250 trials, 5 classes, 24 kernels")
    print(f"cortigrasp             {timing.our_seconds:.1f} s")
    print(f"SimpleMKL over libsvm  {timing.peer_seconds:.1f} s{estimated}")
    print(f"ratio                  {timing.peer_seconds / timing.our_seconds:.1f}")
    print(
        f"objectives within {timing.objective_difference:.2%}, {timing.same_decisions:.1%} of decisions equal"
    )


if __name__ == "__main__":
    main()
