"""The Kalman filter, whose state is the targets."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cortigrasp.decoders._decoder import Decoder
from cortigrasp.decoders._wiener import WienerFilter
from cortigrasp.decoders._wiener_stages import LaggedFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.features._stage import Stage, exporting
from cortigrasp.solvers._kalman import fit_kalman
from cortigrasp.solvers._ridge import Penalty
from cortigrasp.solvers._split import Split


class KalmanStage(Stage):
    """A lagged filter, then a linear recurrence. The state is the estimate, then the filter's own."""

    mean: Tensor
    carry: Tensor
    gain: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int) -> None:
        shape = {"n_features": n_features, "n_targets": n_targets, "n_lags": n_lags}
        super().__init__((n_targets + n_lags * n_features,), n_lags - 1, **shape)
        self.readout = LaggedFilter(n_features, n_targets, n_lags)
        self.doublings = 23  # an exported graph has no loop; these cover 8 million samples a chunk
        self.keep("mean", torch.zeros(n_targets), stored=True)
        self.keep("carry", torch.zeros(n_targets, n_targets), stored=True)
        self.keep("gain", torch.zeros(n_targets, n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n, n_targets = x.shape[0], self.mean.shape[0]
        observed, window = self.readout(x, state[n_targets:].view_as(self.readout.rest), seen)
        estimates = torch.cat([state[None, :n_targets], (observed - self.mean).mm(self.gain.t())])
        leap = self.carry.t()
        for k in range(self.doublings):
            stride = 1 << k
            if exporting() or stride <= n:
                earlier = torch.arange(n + 1, device=x.device) - stride
                reached = estimates.index_select(0, earlier.clamp(min=0)) * (earlier >= 0).unsqueeze(1)
                estimates, leap = torch.addmm(estimates, reached, leap), leap.mm(leap)
        state = torch.cat([estimates.narrow(0, n, 1).flatten(), window.flatten()])
        return estimates.narrow(0, 1, n) + self.mean, state


class KalmanFilter(Decoder):
    """A steady-state Kalman filter with the targets as its state, and the lagged features as its observation.

    The features enter through a Wiener filter with penalty `alpha`. With `alpha=0` that loses nothing, so
    `n_lags=1, alpha=0` is the textbook decoder, and no covariance of features is ever inverted.
    """

    model: KalmanStage

    def __init__(
        self, n_lags: int = 11, alpha: Penalty = "auto", *, device: str | torch.device | None = None
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.alpha = alpha
        self.device = device

    @property
    def needs_validation(self) -> bool:
        return self._wiener().needs_validation

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        wiener = self._wiener()
        wiener.fit_split(train, validation, refit)
        self.edge_ = wiener.edge_
        self._adopt(wiener, train + validation if refit and validation else train)

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        if not tuned:
            return super().fit_whole(whole, tuned)
        wiener = self._wiener()
        wiener.fit_whole(whole, [decoder._wiener() for decoder in tuned])
        self._adopt(wiener, whole)

    def review(self, fitted: Sequence[Self]) -> None:
        self._wiener().review([decoder._wiener() for decoder in fitted])

    def _wiener(self) -> WienerFilter:
        wiener = WienerFilter(self.n_lags, self.alpha)
        if hasattr(self, "edge_") and hasattr(self, "model"):
            wiener.model, wiener.edge_ = self.model.readout, self.edge_
        return wiener

    def _adopt(self, wiener: WienerFilter, train: Split) -> None:
        lengths = np.concatenate([block.run_lengths for block in train.blocks])
        follows = np.delete(np.arange(train.n_rows), np.cumsum(lengths) - lengths)
        if not len(follows):
            raise CortigraspError(
                "The Kalman filter learns how the targets move, and no two usable samples are consecutive. "
                "Give longer trials, lower n_lags, or use the Wiener filter."
            )
        mean = train.y_mean
        model = KalmanStage(train.n_features, train.n_targets, self.n_lags).to(mean.device)
        model.readout, model.mean = wiener.model, mean
        model.carry, model.gain = fit_kalman(
            train.targets() - mean,
            wiener.predict_split(train) - mean,
            torch.as_tensor(follows, device=mean.device),
        )
        self.model = model
        self.n_features_in_ = train.n_features
