"""Features of a window that ends at the output's time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy import signal
from torch import Tensor

from cortigrasp.stages._linear import last_rows
from cortigrasp.stages._stage import OutputClock, Stage, due_in_chunk, exporting, outputs_due


def bins_in(band: Sequence[float], window: int, sfreq: float) -> NDArray[np.intp]:
    """Return the Fourier bins with low <= frequency < high."""
    freqs = np.fft.rfftfreq(window, 1 / sfreq)
    return np.flatnonzero((freqs >= band[0]) & (freqs < band[1]))


class _Windowed(Stage):
    def __init__(self, window: int, step: int, n_channels: int, **settings: Any) -> None:
        super().__init__((window, n_channels), window=window, step=step, n_channels=n_channels, **settings)
        self.window = window
        self.step = step
        self.n_features = n_channels
        self.line = math.gcd(n_channels, 8)  # channels that share a cache line

    def clock(self) -> OutputClock:
        return OutputClock(self.window - 1, self.step)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x])
        first = self.window - 1
        if exporting():
            # A spare window, because a Fourier transform refuses to take none.
            starts = F.pad(due_in_chunk(x, seen, first, self.step, 1) + 1, (1, 0))
            windows = joined.t()[:, starts.unsqueeze(1) + torch.arange(self.window, device=x.device)]
            y = self._features(windows).flatten(1).narrow(0, 1, starts.shape[0] - 1)
        else:
            start = self.window + outputs_due(seen, first, self.step, 1) * self.step - seen
            if start > x.shape[0]:
                y = x.new_empty(0, self.n_features)
            elif x.shape[0] < 4 * self.window:
                y = self._features(joined[start:].t().contiguous().unfold(1, self.window, self.step)).flatten(
                    1
                )
            else:
                y = self._features_in_cache(joined[start:]).flatten(1)
        return y, last_rows(joined, self.window)

    def _features_in_cache(self, samples: Tensor) -> Tensor:
        """Transpose in two steps, and take a few channels at a time: a third faster on a long chunk."""
        lines = samples.view(samples.shape[0], -1, self.line).transpose(0, 1).contiguous()
        windows = lines.transpose(1, 2).contiguous().flatten(0, 1).unfold(1, self.window, self.step)
        parts = windows.split(32 if samples.is_cpu else windows.shape[0])
        return torch.cat([self._features(some) for some in parts], dim=2)

    def _features(self, windows: Tensor) -> Tensor:
        """Take (channels, outputs, window) to (outputs, kinds of feature, channels)."""
        raise NotImplementedError


class BandPower(_Windowed):
    """Each channel's mean (with `lmp`), then the log of its mean spectral density in each band.

    The density is that of SciPy's `spectrogram` with a Hann taper and the window's mean removed.
    Features are ordered by band, then channel.
    """

    taper: Tensor
    pooling: Tensor

    def __init__(
        self,
        window: int,
        step: int,
        n_channels: int,
        sfreq: float,
        bands: Sequence[Sequence[float]],
        lmp: bool,
    ) -> None:
        super().__init__(window, step, n_channels, sfreq=sfreq, bands=[list(b) for b in bands], lmp=lmp)
        self.lmp = lmp
        self.n_features = n_channels * (len(bands) + lmp)
        members = [bins_in(band, window, sfreq) for band in bands]
        bins = np.arange(max((member[-1] + 1 for member in members), default=1))
        taper = signal.get_window("hann", window)
        density = np.where(2 * bins % window == 0, 1, 2) / (sfreq * (taper**2).sum())
        pooling = np.zeros((len(bins), len(bands)))
        for column, member in zip(pooling.T, members, strict=True):
            column[member] = density[member] / len(member)
        self.keep("taper", taper)
        self.keep("pooling", pooling.repeat(2, axis=0).T)  # for the real and the imaginary part

    def _features(self, windows: Tensor) -> Tensor:
        mean = windows.mean(2, keepdim=True)
        spectrum = torch.view_as_real(torch.fft.rfft((windows - mean).mul_(self.taper)))
        needed = spectrum.flatten(2).flatten(0, 1)[:, : self.pooling.shape[1]]
        power = self.pooling.mm(needed.mul_(needed).t())
        features = power.clamp_(min=1e-60).log_().view(power.shape[0], windows.shape[0], windows.shape[1])
        if self.lmp:
            features = torch.cat([mean.permute(2, 0, 1), features])
        return features.permute(2, 0, 1)


class MeanPower(_Windowed):
    """Each channel's mean square."""

    def _features(self, windows: Tensor) -> Tensor:
        return windows.square().mean(2).t().unsqueeze(1)
