"""A compact convolutional network for rhythms and slow potentials, and what a fitted one computes."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from cortigrasp.decoders.neural.cores import _class_of
from cortigrasp.errors import CortigraspError
from cortigrasp.stages.windows import cosine_basis

_KERNEL_SECONDS = 0.7
_STRIDE_SECONDS = 0.064
_BIN_SECONDS = 0.7
_LOWEST, _HIGHEST = 8.0, 28.0  # Hz, where the wavelets start
_CONVNET_RATE = 80.0  # Hz: enough for beta, and the cost goes with its square


class ConvNet(nn.Module):
    """Spatial filters, each with one wavelet; log power and mean in time bins; a linear read-out.

    A wavelet has two things to learn, its frequency and its width. A few hundred trials can pin those down,
    as they cannot a free kernel. It comes as a sine and a cosine, whose summed power is smooth and can be
    taken at a low rate. The input is (batch, channels, samples), and about standard. `n_means` is
    the number of the means' bins, where it is not that of the power's.
    """

    times: Tensor
    taper: Tensor
    first_frequencies: Tensor
    power_bins: Tensor
    mean_bins: Tensor
    levels: Tensor
    n_batches: Tensor

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, n_filters: int, n_means: int = 0
    ) -> None:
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
        self.register_buffer("mean_bins", _triangles(n_times, min(n_means, n_times) or n_bins))
        self.register_buffer("levels", torch.ones(2, n_filters, 1))
        self.register_buffer("n_batches", torch.zeros(()))
        self.spatial = nn.Parameter(torch.randn(n_filters, n_chans) / n_chans**0.5)
        self.tuning = nn.Parameter(torch.zeros(n_filters, 1))
        self.log_width = nn.Parameter(torch.zeros(n_filters, 1))
        self.dropout = nn.Dropout(0.3)
        self.read_out = nn.Linear(n_filters * (n_bins + self.mean_bins.shape[1]), n_outputs)
        nn.init.zeros_(self.read_out.weight)
        nn.init.zeros_(self.read_out.bias)

    def forward(self, x: Tensor) -> Tensor:
        # The factor slows the read-out's learning beside the filters'.
        return self.read_out(self.dropout(self.features(x))) / 4

    def features(self, x: Tensor) -> Tensor:
        """Return what the read-out reads."""
        spatial = self.spatial / self.spatial.norm(2, 1, keepdim=True)
        power = self._power(x, spatial) @ self.power_bins
        means = spatial @ (x @ self.mean_bins)
        levels = self.levels
        if self.training:
            levels = torch.stack([power.mean((0, 2)), means.square().mean((0, 2))]).unsqueeze(2)
            self.n_batches += 1
            self.levels.lerp_(levels.detach().to(self.levels.dtype), (1 / self.n_batches).clamp(min=0.05))
        log_power = (power / (levels[0] + 1e-12) + 0.02).log() + 0.2
        # Means that are small beside the rhythms stay small: a band-pass has left only noise in them.
        means = (means / (levels[1] + 1).sqrt()).clamp(-4.0, 4.0)
        return torch.cat([log_power, means], 2).flatten(1)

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


class WindowNetworks(nn.Module):
    """Rows (n, samples * channels) to probabilities (n, classes), by the mean logits of some networks.

    `options` are `ConvNet`'s, or hold the `blueprint` of a user's module. That gets the window at its own
    rate; `ConvNet` gets it at 80 Hz at most.
    """

    resampling: Tensor

    def __init__(
        self,
        n_samples: int,
        n_channels: int,
        sfreq: float,
        n_classes: int,
        n_networks: int,
        options: dict[str, Any],
    ) -> None:
        super().__init__()
        self._settings = {
            "n_samples": n_samples,
            "n_channels": n_channels,
            "sfreq": sfreq,
            "n_classes": n_classes,
            "n_networks": n_networks,
            "options": options,
        }
        self.n_features = n_samples * n_channels
        self.shape = [n_samples, n_channels]
        self.resamples = "blueprint" not in options and sfreq > _CONVNET_RATE and n_samples > sfreq / 2
        n_times = round(n_samples * _CONVNET_RATE / sfreq) if self.resamples else n_samples
        resampling = _resampling(n_samples, n_times) if self.resamples else torch.zeros(0)
        self.register_buffer("resampling", resampling, persistent=False)
        sfreq = sfreq * n_times / n_samples
        sizes = {"n_chans": n_channels, "n_times": n_times, "n_outputs": n_classes}
        self._recipe = sizes, sfreq, options
        self.networks: Any = nn.ModuleList([_finished(self.untrained()) for _ in range(n_networks)])

    def untrained(self) -> nn.Module:
        """Return a new network to train."""
        return _build(*self._recipe)

    def adopt(self, index: int, trained: nn.Module) -> None:
        self.networks[index] = _finished(trained)

    def settings(self) -> dict[str, Any]:
        return self._settings

    def windows(self, x: Tensor) -> Tensor:
        """Return the rows as (n, channels, samples)."""
        windows = x.unflatten(1, self.shape).transpose(1, 2).contiguous()
        return windows @ self.resampling.to(x.dtype) if self.resamples else windows

    def scores(self, x: Tensor) -> Tensor:
        # Two spare rows, so that a network never meets a batch of 0 or 1.
        windows = self.windows(nn.functional.pad(x, (0, 0, 2, 0)))
        logits = torch.stack([network(windows) for network in self.networks]).mean(0)
        return logits.narrow(0, 2, x.shape[0])

    def forward(self, x: Tensor) -> Tensor:
        return self.scores(x).softmax(1)


class ReadOutInputs(nn.Module):
    """Rows to what the read-out of the first of some `ConvNet`s reads."""

    def __init__(self, model: WindowNetworks) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        windows = self.model.windows(nn.functional.pad(x, (0, 0, 2, 0)))
        return self.model.networks[0].features(windows).narrow(0, 2, x.shape[0])


def _finished(network: nn.Module) -> nn.Module:
    """Turn constraints such as a limit on the norm into plain weights, since TorchScript refuses them."""
    for layer in list(network.modules()):
        for name in list(getattr(layer, "parametrizations", [])):
            parametrize.remove_parametrizations(layer, name)
    return network.double()


def _resampling(n_samples: int, n_times: int) -> Tensor:
    """Return the matrix that keeps a window's lowest cosines, at fewer samples."""
    return cosine_basis(n_samples)[:n_times].T @ cosine_basis(n_times) * (n_times / n_samples) ** 0.5


def _build(sizes: dict[str, int], sfreq: float, options: dict[str, Any]) -> nn.Module:
    if "blueprint" not in options:
        return ConvNet(**sizes, sfreq=sfreq, **options)
    blueprint = options["blueprint"]
    maker = _class_of(blueprint)
    rate = {"sfreq": sfreq} if "sfreq" in inspect.signature(maker).parameters else {}
    try:
        network = maker(**sizes, **(rate | blueprint["keywords"]))
        with torch.no_grad():
            logits = network.float().eval()(torch.zeros(3, sizes["n_chans"], sizes["n_times"]).float())
        shape = tuple(logits.shape)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise CortigraspError(
            f"{blueprint['name']} failed on windows of {sizes['n_times']} samples: {error}. It must take "
            "n_chans, n_times and n_outputs by name, and map (batch, n_chans, n_times) to (batch, n_outputs)."
        ) from error
    if shape != (3, sizes["n_outputs"]):
        raise CortigraspError(
            f"{blueprint['name']} gave {shape} for 3 windows. It must give (batch, {sizes['n_outputs']})."
        )
    if not any(weight.requires_grad for weight in network.parameters()):
        raise CortigraspError(f"{blueprint['name']} has nothing to train. Give it a parameter.")
    return network
