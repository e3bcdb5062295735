"""A filter bank inside a window, and the covariance in each band."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cortigrasp.stages._stage import Stage
from cortigrasp.stages._trial_window import cosine_basis
from cortigrasp.stages.covariance._matrices import traces


def cosines_in(band: Sequence[float], n_samples: int, sfreq: float) -> range:
    """Return the rows of `cosine_basis` with low <= frequency < high. The mean is in no band."""
    inside = [k for k in range(1, n_samples) if band[0] <= k * sfreq / (2 * n_samples) < band[1]]
    return range(inside[0], inside[-1] + 1) if inside else range(0)


class BandCovariances(Stage):
    """Give the channels' shrunk covariance in each tile of frequency and time of a window.

    A band is cut out of the span's cosine transform. So the filter has no delay and no transient, sees
    nothing outside the window, and takes one matrix product for the whole bank.

    Parameters
    ----------
    n_samples, n_channels : int
        The window's size. An input row is (samples * channels), oldest sample first.
    sfreq : float
        Its sampling rate, in Hz.
    tiles : list of (low, high, start, stop)
        A band in Hz, and a span of the window in samples. An output row is (tiles * channels * channels).
    shrinkage : float or 'auto'
        The share of a covariance that is replaced by the identity times its mean variance. 'auto' takes
        0.003, and more where a tile has fewer independent values than channels.

    Examples
    --------
    >>> time = torch.arange(200).double() / 100
    >>> alpha = torch.cos(2 * torch.pi * 10 * (time + 0.005))
    >>> stage = BandCovariances(200, 1, 100, [(8, 12, 0, 200), (12, 30, 0, 200)], 0.0)
    >>> stage(alpha[None], stage.initial_state, 0)[0].round(decimals=6).tolist()
    [[0.5, 0.0]]
    """

    basis: Tensor
    shrinkage: Tensor
    identity: Tensor

    def __init__(
        self,
        n_samples: int,
        n_channels: int,
        sfreq: float,
        tiles: Sequence[tuple[float, float, int, int]],
        shrinkage: float | str,
    ) -> None:
        super().__init__(
            n_samples=n_samples,
            n_channels=n_channels,
            sfreq=sfreq,
            tiles=[list(tile) for tile in tiles],
            shrinkage=shrinkage,
        )
        self.n_samples = n_samples
        self.n_channels = n_channels
        lengths = {stop - start for _, _, start, stop in tiles}
        cosines = {length: cosine_basis(length) / length**0.5 for length in lengths}
        blocks = []
        for low, high, start, stop in tiles:
            rows = list(cosines_in((low, high), stop - start, sfreq))
            blocks.append(torch.nn.functional.pad(cosines[stop - start][rows], (start, n_samples - stop)))
        self.sizes = [len(block) for block in blocks]
        self.keep("basis", torch.cat(blocks))
        shares = [_share(shrinkage, n_channels, size) for size in self.sizes]
        # Stored, so that a file keeps its meaning if the automatic rule changes.
        self.keep("shrinkage", [[[share]] for share in shares], stored=True)
        self.keep("identity", torch.eye(n_channels))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows = x.unflatten(1, (self.n_samples, self.n_channels))
        # Without its first sample's level, a flat channel gives exact zeros.
        coefficients = torch.bmm(self.basis.expand(x.shape[0], -1, -1), windows - windows[:, :1])
        parts = coefficients.split_with_sizes(self.sizes, 1)
        matrices = torch.stack([torch.bmm(part.transpose(1, 2), part) for part in parts], 1)
        variance = traces(matrices)[:, :, None, None] / self.n_channels
        shrunk = matrices * (1 - self.shrinkage) + variance * self.shrinkage * self.identity
        return shrunk.flatten(1), state


def _share(shrinkage: float | str, n_channels: int, n_values: int) -> float:
    if shrinkage == "auto":
        # Little is best: the hand's sources lie in EEG's weak directions, which shrinkage drowns.
        return 0.003 + 0.02 * max(1 - n_values / n_channels, 0)
    return float(shrinkage)
