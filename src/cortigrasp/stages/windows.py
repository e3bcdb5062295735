"""Stages on a window that ends at the output's time: its power, its samples, and a detector's trigger."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy import signal
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.stages.base import OutputClock, Stage, due_in_chunk, exporting, outputs_due
from cortigrasp.stages.linear import last_rows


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


def cosine_basis(n_samples: int) -> Tensor:
    """Return the orthonormal type-II cosine transform. Row k has k half cycles in the window."""
    index = torch.arange(n_samples, dtype=torch.float64, device="cpu")
    basis = torch.cos(math.pi / n_samples * torch.outer(index, index + 0.5)) * math.sqrt(2 / n_samples)
    basis[0] /= math.sqrt(2)
    return basis


class SlidingWindow(Stage):
    """Give the last `n_samples` inputs as one row, oldest first, after every `hop` inputs.

    With a hop of 1 there is an output for every input, and the first ones take zeros for their past.
    Otherwise the first output comes when the window is full.

    Parameters
    ----------
    n_samples, hop : int
        The window's length and step, in input rows.
    columns : list of int
        The inputs to keep.
    """

    columns: Tensor

    def __init__(self, n_samples: int, hop: int, columns: Sequence[int]) -> None:
        self.first = n_samples - 1 if hop > 1 else 0
        super().__init__(
            (n_samples, len(columns)),
            n_samples - 1 - self.first,
            n_samples=n_samples,
            hop=hop,
            columns=list(columns),
        )
        self.n_samples = n_samples
        self.hop = hop
        self.register_buffer("columns", torch.tensor(list(columns), dtype=torch.long), persistent=False)

    def clock(self) -> OutputClock | None:
        return OutputClock(self.first, self.hop) if self.hop > 1 else None

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x.index_select(1, self.columns)])
        starts = due_in_chunk(x, seen, self.first, self.hop, 1) + 1
        windows = joined[starts.unsqueeze(1) + torch.arange(self.n_samples, device=x.device)]
        return windows.flatten(1), last_rows(joined, self.n_samples)


class WindowMap(Stage):
    """Take the same weighted sums over time of every channel of a window, such as its means in bins.

    Rows are (samples * channels) in and (sums * channels) out. `weights` (sums, samples) is set by whoever
    makes the stage.
    """

    weights: Tensor

    def __init__(self, n_samples: int, n_sums: int, n_channels: int) -> None:
        super().__init__(n_samples=n_samples, n_sums=n_sums, n_channels=n_channels)
        self.n_channels = n_channels
        self.keep("weights", torch.zeros(n_sums, n_samples), stored=True)

    @classmethod
    def of(cls, weights: Tensor, n_channels: int) -> "WindowMap":
        stage = cls(weights.shape[1], len(weights), n_channels)
        stage.weights = weights.contiguous()
        return stage

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows = x.unflatten(1, (self.weights.shape[1], self.n_channels))
        return torch.bmm(self.weights.expand(x.shape[0], -1, -1), windows).flatten(1), state


def firings(is_above: Tensor, dwell: int, refractory: int) -> Tensor:
    """Return where each column fires. The first `dwell - 1 + refractory` rows are the past, and give none.

    A column is *on* once it has been above for `dwell` rows. It fires where it is on and was off for the
    `refractory` rows before. So a long hold fires once, and no loop over time is needed.
    """
    n_rows = is_above.shape[0] - (dwell - 1 + refractory)
    is_on = _window_sums(is_above, dwell, n_rows + refractory) == dwell
    was_on = _window_sums(is_on, refractory, n_rows) > 0
    return is_on.narrow(0, refractory, n_rows) & ~was_on


def _window_sums(flags: Tensor, length: int, n_windows: int) -> Tensor:
    """Count the flags in the windows of `length` rows that start at each of the first rows."""
    counts = flags.to(torch.int64)
    totals = torch.cat([counts.new_zeros(1, counts.shape[1]), counts.cumsum(0)])
    return totals.narrow(0, length, n_windows) - totals.narrow(0, 0, n_windows)


class Trigger(Stage):
    """Turn one score into the probabilities of rest and onset, and a 1 at each detection.

    Parameters
    ----------
    threshold : float
        The score that must be passed.
    dwell, refractory : int
        In samples, as in `firings`.
    slope, intercept : float
        They take the score to the log odds of an onset.
    """

    def __init__(self, threshold: float, dwell: int, refractory: int, slope: float, intercept: float) -> None:
        history = dwell - 1 + refractory
        numbers = {"threshold": threshold, "slope": slope, "intercept": intercept}
        super().__init__((history, 1), history, dwell=dwell, refractory=refractory, **numbers)
        self.threshold, self.slope, self.intercept = float(threshold), float(slope), float(intercept)
        self.dwell, self.refractory = dwell, refractory

    def probability(self, score: Array) -> Array:
        """Return the probability of an onset that `forward` gives for each score."""
        return torch.sigmoid(self.slope * torch.from_numpy(score) + self.intercept).numpy()

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        score = x.narrow(1, 0, 1)
        is_above = torch.cat([state, (score > self.threshold).to(x.dtype)])
        detected = firings(is_above, self.dwell, self.refractory).to(x.dtype)
        onset = torch.sigmoid(self.slope * score + self.intercept)
        return torch.cat([1 - onset, onset, detected], dim=1), last_rows(is_above, self.history)
