"""Common spatial patterns."""

from typing import Self

import torch
from torch import Tensor

from cortigrasp.stages._fitted import FittedStage
from cortigrasp.stages.covariance._matrices import eigh, in_range, robust_mean


class CommonSpatialPatterns(FittedStage):
    """Give the log variance of the spatial filters whose power differs most between the classes.

    Two classes share one set of filters, ordered by how far a class's share of the power lies from a half.
    With more classes, each is set against the mean of the others, and their best filters are taken in turn.
    Filters lie in the range of the training data; any beyond its rank give zeros.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row is (matrices * channels * channels). Each matrix has its own filters.
    n_filters : int
        How many to keep for each matrix.

    Attributes
    ----------
    filters : Tensor, (matrices, channels, filters)

    References
    ----------
    Ramoser et al. (2000), IEEE Transactions on Rehabilitation Engineering 8:441.

    Examples
    --------
    >>> x = torch.tensor([[9.0, 0, 0, 1], [1.0, 0, 0, 1]]).double()
    >>> stage = CommonSpatialPatterns(1, 2, 1).fit(x, torch.tensor([0, 1]))
    >>> stage.transform(x).exp().round(decimals=6).tolist()
    [[0.9], [0.1]]
    """

    filters: Tensor

    def __init__(self, n_matrices: int, n_channels: int, n_filters: int) -> None:
        super().__init__(
            n_matrices * n_filters, n_matrices=n_matrices, n_channels=n_channels, n_filters=n_filters
        )
        self.shape = [n_matrices, n_channels, n_channels]
        self.keep("filters", torch.zeros(n_matrices, n_channels, n_filters), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        matrices = x.unflatten(1, self.shape)
        means = torch.stack([robust_mean(matrices[labels == label]) for label in labels.unique()])
        others = (means.sum(0) - means) / (len(means) - 1)
        n_sets = 1 if len(means) == 2 else len(means)
        ranked = _ranked_filters(means[:n_sets], others[:n_sets])
        in_turn = ranked.permute(1, 2, 3, 0).flatten(2)
        self.filters = in_turn[..., : self.filters.shape[2]].contiguous()
        return self

    def transform(self, x: Tensor) -> Tensor:
        power = (x.unflatten(1, self.shape) @ self.filters * self.filters).sum(2)
        used = self.filters.abs().amax(1) > 0
        return (power.clamp(min=1e-6).log() * used).flatten(1)


def _ranked_filters(own: Tensor, others: Tensor) -> Tensor:
    """Return (..., channels, filters), the best first, scaled to a summed power of one."""
    values, vectors = eigh(own + others)
    kept = in_range(values)
    whitening = vectors * (values.clamp(min=1e-200).rsqrt() * kept).unsqueeze(-2)
    # A missing direction is given a share of -1, which keeps it apart from the real ones.
    whitened = whitening.mT @ own @ whitening - torch.diag_embed((~kept).to(own.dtype))
    shares, rotation = eigh(whitened)
    real = shares > -0.5
    order = torch.where(real, (shares - 0.5).abs(), -1.0).argsort(dim=-1, descending=True, stable=True)
    filters = whitening @ rotation * real.unsqueeze(-2)
    return filters.take_along_dim(order.unsqueeze(-2), -1)
