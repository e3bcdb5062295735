"""A compact convolutional network for rhythms and slow potentials."""

import math

import torch
from torch import Tensor, nn

_KERNEL_SECONDS = 0.7
_STRIDE_SECONDS = 0.064
_BIN_SECONDS = 0.7
_LOWEST, _HIGHEST = 8.0, 28.0  # Hz, where the wavelets start


class ConvNet(nn.Module):
    """Spatial filters, each with one wavelet; log power and mean in time bins; a linear read-out.

    A wavelet has two things to learn, its frequency and its width. A few hundred trials can pin those down,
    as they cannot a free kernel. It comes as a sine and a cosine, whose summed power is smooth and can be
    taken at a low rate. The input is (batch, channels, samples), and about standard.
    """

    times: Tensor
    taper: Tensor
    first_frequencies: Tensor
    power_bins: Tensor
    mean_bins: Tensor
    levels: Tensor
    n_batches: Tensor

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, n_filters: int) -> None:
        super().__init__()
        size = min(round(_KERNEL_SECONDS * sfreq), math.ceil(n_times / 2))
        self.stride = max(min(round(_STRIDE_SECONDS * sfreq), size // 2), 1)
        n_frames = (n_times - size) // self.stride + 1
        n_bins = min(max(round(n_times / sfreq / _BIN_SECONDS), 2), n_frames)
        highest = min(_HIGHEST, 0.4 * sfreq)
        lowest = min(_LOWEST, highest / 3)
        frequencies = torch.linspace(math.log(lowest), math.log(highest), n_filters).exp()
        self.register_buffer("first_frequencies", frequencies.unsqueeze(1))
        self.register_buffer("times", (torch.arange(size) - (size - 1) / 2) / sfreq)
        self.register_buffer("taper", torch.hann_window(size + 2, periodic=False)[1:-1].sqrt())
        self.register_buffer("power_bins", _triangles(n_frames, n_bins))
        self.register_buffer("mean_bins", _triangles(n_times, n_bins))
        self.register_buffer("levels", torch.ones(2, n_filters, 1))
        self.register_buffer("n_batches", torch.zeros(()))
        self.spatial = nn.Parameter(torch.randn(n_filters, n_chans) / n_chans**0.5)
        self.tuning = nn.Parameter(torch.zeros(n_filters, 1))
        self.log_width = nn.Parameter(torch.zeros(n_filters, 1))
        self.dropout = nn.Dropout(0.3)
        self.read_out = nn.Linear(2 * n_filters * n_bins, n_outputs)
        nn.init.zeros_(self.read_out.weight)
        nn.init.zeros_(self.read_out.bias)

    def forward(self, x: Tensor) -> Tensor:
        spatial = self.spatial / self.spatial.norm(2, 1, keepdim=True)
        power = self._power(x, spatial) @ self.power_bins
        means = spatial @ (x @ self.mean_bins)
        levels = self.levels
        if self.training:
            levels = torch.stack([power, means.square()]).mean((1, 3)).unsqueeze(2)
            self.n_batches += 1
            self.levels.lerp_(levels.detach().to(self.levels.dtype), (1 / self.n_batches).clamp(min=0.05))
        log_power = (power / (levels[0] + 1e-12) + 0.02).log() + 0.2
        # Means that are small beside the rhythms stay small: a band-pass has left only noise in them.
        means = (means / (levels[1] + 1).sqrt()).clamp(-4.0, 4.0)
        # The factor slows the read-out's learning beside the filters'.
        return self.read_out(self.dropout(torch.cat([log_power, means], 2).flatten(1))) / 4

    def _power(self, x: Tensor, spatial: Tensor) -> Tensor:
        """Return (batch, filters, frames)."""
        wavelets = self._wavelets()
        n_filters, n_channels = spatial.shape
        if 2 * n_channels <= n_filters:  # one dense convolution is then the faster
            kernels = wavelets.unsqueeze(2) * spatial[:, None, :, None]
            outputs = nn.functional.conv1d(x, kernels.flatten(0, 1), stride=self.stride)
        else:
            sources = torch.bmm(spatial.expand(x.shape[0], -1, -1), x)
            kernels = wavelets.flatten(0, 1).unsqueeze(1)
            outputs = nn.functional.conv1d(sources, kernels, stride=self.stride, groups=n_filters)
        return outputs.square().unflatten(1, (n_filters, 2)).sum(2)

    def _wavelets(self) -> Tensor:
        """Return (filters, 2, samples), blind to an offset and of length one."""
        phases = 2 * math.pi * self.first_frequencies * (self.tuning / 4).exp() * self.times
        envelopes = (self.taper * (-0.5 * (0.117 * self.log_width.exp() * phases).square()).exp()).unsqueeze(
            1
        )
        waves = torch.stack([phases.cos(), phases.sin()], 1)
        offsets = (waves * envelopes).sum(2, keepdim=True) / envelopes.sum(2, keepdim=True)
        wavelets = (waves - offsets) * envelopes
        return wavelets / (wavelets.square().sum((1, 2), keepdim=True) + 1e-12).sqrt()


def _triangles(n_samples: int, n_bins: int) -> Tensor:
    """Return the weights (samples, bins) of means in bins that overlap by half."""
    position = (torch.arange(n_samples).unsqueeze(1) + 0.5) * n_bins / n_samples
    weights = (1 - (position - torch.arange(n_bins) - 0.5).abs()).clamp(min=0)
    return weights / weights.sum(0)
