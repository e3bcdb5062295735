"""What a fitted network classifier computes."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from cortigrasp.decoders.classifiers.networks._convnet import ConvNet
from cortigrasp.decoders.neural._own_module import _class_of
from cortigrasp.errors import CortigraspError
from cortigrasp.stages._trial_window import cosine_basis

_CONVNET_RATE = 80.0  # Hz: enough for beta, and the cost goes with its square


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
