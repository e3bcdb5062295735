"""Decorrelate the channels of a waveform."""

from typing import Self

import torch
from torch import Tensor

from cortigrasp.stages._fitted import FittedStage
from cortigrasp.stages.covariance._matrices import robust_mean, traces, whitener


class WhitenChannels(FittedStage):
    """Whiten by the channels' shrunk covariance over all times and training trials, and clip artefacts.

    Slow EEG is ruled by a few sources that all channels share. Without this step they would rule a classifier
    that has few trials to learn from.

    Parameters
    ----------
    n_times, n_channels : int
        A row is (times * channels).
    shrinkage : float
        The share of the covariance that is replaced by the identity times its mean variance.
    """

    uses_labels = False
    whitener: Tensor

    def __init__(self, n_times: int, n_channels: int, shrinkage: float) -> None:
        super().__init__(n_times * n_channels, n_times=n_times, n_channels=n_channels, shrinkage=shrinkage)
        self.shape = [n_times, n_channels]
        self.shrinkage = shrinkage
        self.keep("whitener", torch.eye(n_channels), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        trials = x.unflatten(1, self.shape)
        covariance = robust_mean(trials.mT @ trials) / trials.shape[1]
        variance = traces(covariance) / len(covariance)
        target = variance * torch.eye(len(covariance), dtype=x.dtype, device=x.device)
        self.whitener, _ = whitener(torch.lerp(covariance, target, self.shrinkage))
        return self

    def transform(self, x: Tensor) -> Tensor:
        whitened = x.unflatten(1, self.shape) @ self.whitener
        return whitened.clamp(-6.0, 6.0).flatten(1)
