"""What a fitted linear filter and a fitted cascade compute."""

from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.ridge._polynomial import apply_polynomials
from cortigrasp.stages import Stage
from cortigrasp.stages._linear import lagged_rows, last_rows
from cortigrasp.stages._stage import exporting


class LaggedFilter(Stage):
    """A `conv1d` over time; `weight` is (targets, features, lags), oldest lag first."""

    centre: Tensor
    alpha: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int, **settings: Any) -> None:
        # One sample more than the lags need, so that an empty chunk still fills the kernel.
        super().__init__(
            (n_lags, n_features),
            n_lags - 1,
            n_features=n_features,
            n_targets=n_targets,
            n_lags=n_lags,
            **settings,
        )
        self.weight = nn.Parameter(torch.zeros(n_targets, n_features, n_lags, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(n_targets, dtype=torch.float64))
        self.keep("centre", torch.zeros(n_features), stored=True)
        self.keep("alpha", torch.zeros(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self._filter(x, state)

    def _filter(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x - self.centre])
        n_lags = self.history + 1
        if exporting():  # torch.export cannot pick a convolution kernel for a length that it does not know
            y = F.linear(
                lagged_rows(joined, x.shape[0], n_lags), self.weight.transpose(1, 2).flatten(1), self.bias
            )
        elif x.shape[0] <= 16:  # a live chunk: setting up a convolution would cost more than doing it
            y = F.linear(joined.unfold(0, n_lags, 1)[1:].flatten(1), self.weight.flatten(1), self.bias)
        else:
            y = torch.conv1d(joined.t(), self.weight, self.bias).t()[1:]
        return y, last_rows(joined, n_lags)

    @torch.no_grad()
    def assign(self, weights: Tensor, train: Split) -> Self:
        """Take centred least-squares weights of (width, targets)."""
        self.to(weights.device)
        self.weight.copy_(weights.unflatten(0, (train.n_lags, -1)).permute(2, 1, 0))
        self.centre.copy_(train.x_mean[-1])
        self.bias.copy_(train.y_mean + (self.centre - train.x_mean).flatten() @ weights)
        return self


class PolynomialFilter(LaggedFilter):
    """A lagged filter, then a bounded polynomial for each target."""

    middle: Tensor
    reach: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int, degree: int) -> None:
        super().__init__(n_features, n_targets, n_lags, degree=degree)
        self.coefficients = nn.Parameter(torch.zeros(degree + 1, n_targets, dtype=torch.float64))
        self.keep("middle", torch.zeros(n_targets), stored=True)
        self.keep("reach", torch.ones(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        z, state = self._filter(x, state)
        return apply_polynomials(z, self.coefficients, self.middle, self.reach), state
