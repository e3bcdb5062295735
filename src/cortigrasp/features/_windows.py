"""Features of a window that ends at the output's time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal
from torch import Tensor

from cortigrasp.features._linear import last_rows
from cortigrasp.features._stage import Clock, Stage, due_in_chunk, exporting, outputs_due


def bins_in(band: Sequence[float], window: int, sfreq: float) -> NDArray[np.intp]:
    """Return the Fourier bins with low <= frequency < high."""
    freqs = np.fft.rfftfreq(window, 1 / sfreq)
    return np.flatnonzero((freqs >= band[0]) & (freqs < band[1]))


class _Windowed(Stage):
    def __init__(self, window: int, step: int, n_channels: int, **settings: Any) -> None:
        super().__init__((window, n_channels), window=window, step=step, n_channels=n_channels, **settings)
        self.window = window
        self.step = step

    def clock(self) -> Clock:
        return Clock(self.window - 1, self.step)

    def _windows(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        """Return the windows that end in this chunk, as (outputs, window, channels), and the next state."""
        joined = torch.cat([state, x])
        first = self.window - 1
        if exporting():
            starts = due_in_chunk(x, seen, first, self.step, 1) + 1
            windows = joined[starts.unsqueeze(1) + torch.arange(self.window, device=x.device)]
        else:
            start = self.window + outputs_due(seen, first, self.step, 1) * self.step - seen
            if start > x.shape[0]:
                windows = x.new_empty(0, self.window, x.shape[1])
            else:
                windows = joined[start:].unfold(0, self.window, self.step).transpose(1, 2)
        return windows, last_rows(joined, self.window)


class BandPower(_Windowed):
    """Each channel's mean (with `lmp`), then the log of its mean spectral density in each band.

    The density is that of SciPy's `spectrogram` with a Hann taper and the window's mean removed. Only the
    bins that a band needs are computed, as one matrix product. Features are ordered by band, then channel.
    """

    basis: Tensor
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
        members = [bins_in(band, window, sfreq) for band in bands]
        bins = np.unique(np.concatenate([np.zeros(0, int), *members]))
        taper = signal.get_window("hann", window)
        angle = 2 * np.pi * np.outer(bins, np.arange(window)) / window
        waves = np.concatenate([np.cos(angle), np.sin(angle)]) * taper
        waves -= waves.mean(axis=1, keepdims=True)
        density = np.where(2 * bins % window == 0, 1, 2) / (sfreq * (taper**2).sum())
        pooling = np.zeros((len(bands), 1 + len(waves)))
        for row, member in zip(pooling, members, strict=True):
            row[1:] = np.tile(np.isin(bins, member) * density / len(member), 2)
        self.keep("basis", np.concatenate([np.full((1, window), 1 / window), waves]))
        self.keep("pooling", pooling)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows, state = self._windows(x, state, seen)
        count = windows.shape[0]
        spectrum = self.basis.expand(count, -1, -1).bmm(windows)
        power = self.pooling.expand(count, -1, -1).bmm(spectrum.square())
        features = power.clamp(min=1e-60).log()
        if self.lmp:
            features = torch.cat([spectrum[:, :1], features], dim=1)
        return features.flatten(1), state


class MeanPower(_Windowed):
    """Each channel's mean square."""

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows, state = self._windows(x, state, seen)
        return windows.square().mean(1), state
