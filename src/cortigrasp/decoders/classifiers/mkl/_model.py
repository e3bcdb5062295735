"""The fitted state of a multiple-kernel classifier, as a module that can be saved and exported."""

import torch
from torch import Tensor, nn

from cortigrasp.solvers.kernel._kernels import rbf_kernels, squared_distances
from cortigrasp.solvers.kernel._pairwise import class_probabilities, pair_signs


class KernelClassifier(nn.Module):
    """Trials (n, features) to calibrated class probabilities (n, classes).

    The constructor takes sizes alone. Every number is in the state dict.
    """

    columns: Tensor
    widths: Tensor
    support_vectors: Tensor
    coefficients: Tensor
    intercepts: Tensor
    signs: Tensor
    slope: Tensor
    penalty: Tensor
    objective: Tensor
    gap: Tensor

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        n_support: int,
        n_groups: int,
        largest_group: int,
        n_widths: int,
    ) -> None:
        super().__init__()
        self.n_features = n_features
        n_pairs = n_classes * (n_classes - 1) // 2
        weights = torch.full((n_groups, n_widths), 1 / (n_groups * n_widths), dtype=torch.float64)
        # The solver sets the weights. A gradient step would take them off the simplex.
        self.kernel_weights = nn.Parameter(weights, requires_grad=False)
        self.register_buffer("columns", weights.new_zeros(n_groups, largest_group, dtype=torch.long))
        self.register_buffer("widths", weights.new_ones(n_widths))
        self.register_buffer("support_vectors", weights.new_zeros(n_support, n_features))
        self.register_buffer("coefficients", weights.new_zeros(n_support, n_pairs))
        self.register_buffer("intercepts", weights.new_zeros(n_pairs))
        self.register_buffer("signs", pair_signs(n_classes, weights))
        for name in ("slope", "penalty", "objective", "gap"):
            self.register_buffer(name, weights.new_zeros(()))

    def settings(self) -> dict[str, int]:
        """The constructor's arguments."""
        return {
            "n_features": self.n_features,
            "n_classes": self.signs.shape[1],
            "n_support": len(self.support_vectors),
            "n_groups": len(self.columns),
            "largest_group": self.columns.shape[1],
            "n_widths": len(self.widths),
        }

    def margins(self, x: Tensor) -> Tensor:
        """(n, pairs): positive where a pair's first class wins."""
        distances = squared_distances(x.to(self.widths.dtype), self.support_vectors, self.columns)
        kernel = (rbf_kernels(distances, self.widths) * self.kernel_weights.view(-1, 1, 1)).sum(0)
        return kernel @ self.coefficients + self.intercepts

    def forward(self, x: Tensor) -> Tensor:
        return class_probabilities(self.margins(x), self.signs, self.slope)
