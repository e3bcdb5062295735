"""Decoders that are, or begin with, a lagged linear filter."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders._regressor import Regressor
from cortigrasp.decoders.linear._wiener_stages import LaggedFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.moments._split import Split


class LinearDecoder(Regressor):
    """Gives the filter's weights, and predicts a split without building its design."""

    model: LaggedFilter
    has_weights = True
    is_linear = True

    @property
    def coef_(self) -> Array:
        """The weights as (targets, lags, features); lag 0 is the present."""
        return self.model.weight.detach().flip(2).mT.cpu().numpy()

    @property
    def intercept_(self) -> Array:
        return (self.model.bias - self.model.weight.sum(2) @ self.model.centre).detach().cpu().numpy()

    @property
    def weights(self) -> Tensor:
        """The weights as the solvers order them, (width, targets)."""
        return self.model.weight.detach().permute(2, 1, 0).flatten(0, 1)

    def review(self, fitted: Sequence[Self]) -> None:
        if not torch.stack([decoder.model.weight.isfinite().all() for decoder in fitted]).all():
            raise CortigraspError(
                "The ridge equations could not be solved. Rescale the features, or raise alpha."
            )
        super().review(fitted)

    def predict_split(self, split: Split) -> Tensor:
        return (
            split.convolve(self.weights, self.model.centre.expand(self.n_lags, -1)) + self.model.bias.detach()
        )

    def _output_spread(self, train: Split) -> Tensor:
        # An upper bound, which needs no pass over the data.
        return train.column_variance().flatten().sqrt() @ self.weights.abs()
