"""Covariances as vectors in the tangent space at their mean."""

import math
from typing import Self

import torch
from torch import Tensor

from cortigrasp.stages._fitted import FittedStage
from cortigrasp.stages.covariance._matrices import logarithm, mean_covariance, whitener


class TangentSpace(FittedStage):
    """Whiten each covariance by the training trials' mean, and give the upper triangle of its logarithm.

    Entries off the diagonal are multiplied by the root of 2, so that a vector's length is the Riemannian
    distance to the mean. Directions that the training data lack, as after an average reference, give zeros.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row is (matrices * channels * channels). Each matrix has its own mean.
    mean : {'euclid', 'logeuclid', 'riemann'}
        The kind of mean. The first takes no iteration; it limits a trial to 10 times the median power.

    References
    ----------
    Barachant et al. (2012), IEEE Transactions on Biomedical Engineering 59:920.

    Examples
    --------
    >>> variances = torch.tensor([[1.0], [4.0]]).double()
    >>> stage = TangentSpace(1, 1, "riemann").fit(variances, torch.tensor([0, 1]))
    >>> stage.transform(variances).exp().round(decimals=6).tolist()
    [[0.5], [2.0]]
    """

    uses_labels = False
    whitener: Tensor
    missing: Tensor
    upper: Tensor
    weights: Tensor

    def __init__(self, n_matrices: int, n_channels: int, mean: str = "euclid") -> None:
        row, column = torch.triu_indices(n_channels, n_channels)
        super().__init__(n_matrices * len(row), n_matrices=n_matrices, n_channels=n_channels, mean=mean)
        self.mean = mean
        self.keep("whitener", torch.eye(n_channels).repeat(n_matrices, 1, 1), stored=True)
        self.keep("missing", torch.zeros_like(self.whitener), stored=True)
        self.keep("weights", (row != column).double() * (math.sqrt(2) - 1) + 1)
        self.register_buffer("upper", row * n_channels + column, persistent=False)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        stacks = x.unflatten(1, self.whitener.shape).unbind(1)
        means = torch.stack([mean_covariance(stack, self.mean) for stack in stacks])
        self.whitener, self.missing = whitener(means)
        return self

    def transform(self, x: Tensor) -> Tensor:
        matrices = x.unflatten(1, self.whitener.shape)
        logs = logarithm(self.whitener @ matrices @ self.whitener + self.missing)
        return (logs.flatten(2).index_select(2, self.upper) * self.weights).flatten(1)
