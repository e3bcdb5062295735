"""The published SimpleMKL algorithm over scikit-learn's libsvm, as a peer for the benchmark."""

from itertools import combinations

import numpy as np
import sklearn
from scipy.optimize import minimize_scalar
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

WIDTHS = (5, 10, 15)
PENALTY = 10.0
GAP = 0.01  # where the authors of SimpleMKL stop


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
