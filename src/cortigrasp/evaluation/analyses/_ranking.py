"""Ranking channels by the size of their weights."""

import torch
from torch import Tensor

from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.ridge._ridge import Penalty, RidgeFit, fit_ridge


def fit_one_penalty(train: Split, validation: Split | None, penalty: Penalty, n_leading: int) -> RidgeFit:
    """Fit ridge with the one penalty that suits the leading targets best, each counting alike."""

    def loss(weights: Tensor) -> Tensor:
        assert validation is not None
        leading = weights[:, :, :n_leading]
        predicted = validation.convolve(leading.flatten(1), train.x_mean).unflatten(1, leading.shape[1:])
        errors = (predicted + (train.y_mean - validation.targets())[:, None, :n_leading]).square().mean(0)
        shares = errors / train.y_squares()[:n_leading].clamp(min=1e-100)
        return shares.sum(1, keepdim=True).expand(weights.shape[1:])

    return fit_ridge(train, penalty, loss)


def weight_sizes(weights: Tensor, n_lags: int) -> Tensor:
    """Return (lags, features), oldest lag first: the norm over targets of weights of (width, targets)."""
    return weights.unflatten(0, (n_lags, -1)).norm(dim=2)


def rank_channels(weights: Tensor, n_lags: int, channel_of: Tensor, n_channels: int) -> Tensor:
    """Return the channels, best first, by their features' summed weight sizes."""
    sizes = weights.new_zeros(n_channels).index_add_(0, channel_of, weight_sizes(weights, n_lags).sum(0))
    return torch.argsort(sizes, descending=True, stable=True)
