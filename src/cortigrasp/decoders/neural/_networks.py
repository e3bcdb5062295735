"""Causal networks: a GRU, a temporal convolutional network, and a user's own module."""

import json
import warnings
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from cortigrasp.decoders._checks import check_count
from cortigrasp.decoders.linear._wiener import WienerCascade
from cortigrasp.decoders.neural._gradient import GradientDecoder, Scaling
from cortigrasp.decoders.neural._network_stage import NetworkStage, per
from cortigrasp.decoders.neural._own_module import Blueprint, using
from cortigrasp.errors import CortigraspError
from cortigrasp.storage import load


class NetworkDecoder(GradientDecoder):
    """With `cascade`, the network starts from a fitted Wiener cascade and learns what that leaves."""

    model: NetworkStage
    cascade: bool

    def architecture(self) -> tuple[str, dict[str, Any]]:
        """Return the kind of network, and its options."""
        raise NotImplementedError

    def check_settings(self) -> None:
        super().check_settings()
        if self.cascade not in (True, False):
            raise CortigraspError(f"cascade must be true or false, not {self.cascade!r}.")
        self.architecture()

    def first_fit(self) -> WienerCascade | None:
        return WienerCascade(self.n_lags) if self.cascade else None

    def begin(self, scaling: Scaling, cascade: WienerCascade | None) -> tuple[NetworkStage, nn.Module]:
        sizes = len(scaling.centre), len(scaling.mean), int(self.n_lags)
        model = NetworkStage(*sizes, cascade.degree if cascade else None, *self.architecture())
        model.to(scaling.mean.device)
        model.centre, model.gain, model.mean, model.scale = scaling
        model.cascade = cascade.model if cascade else None
        return model, model.core

    def lesson(self, model: NetworkStage, scaling: Scaling, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        inputs, base, _ = model.prepare(x, model.initial_state[len(model.core.initial_state) :])
        return inputs, per(y - base[self.n_lags - 1 :], scaling.scale)

    def adopt(self, model: NetworkStage, scaling: Scaling, network: Any) -> None:
        model.core = network


class _BuiltIn(NetworkDecoder):
    _kind: str

    def __init__(
        self,
        n_lags: int = 11,
        hidden: int = 16,
        *,
        cascade: bool = False,
        min_epochs: int = 10,
        max_epochs: int = 40,
        patience: int = 5,
        learning_rate: float = 0.01,
        weight_decay: float = 0.5,
        noise: float = 0.5,
        drift: float = 1.0,
        batch_size: int = 32,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.hidden = hidden
        self.cascade = cascade
        self.min_epochs = min_epochs
        self.max_epochs = max_epochs
        self.patience = patience
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.noise = noise
        self.drift = drift
        self.batch_size = batch_size
        self.seed = seed
        self.device = device

    def architecture(self) -> tuple[str, dict[str, Any]]:
        check_count("hidden", self.hidden, 1)
        return self._kind, {"hidden": int(self.hidden)}


class GRUDecoder(_BuiltIn):
    """A GRU of `hidden` units. It warms up for `n_lags - 1` samples, and may remember more.

    In training, the standardised inputs get white `noise`, and `drift`: an offset that lasts a whole crop, so
    that the network cannot lean on slow baselines. Training stops `patience` epochs after its best.
    """

    _kind = "gru"


class TCNDecoder(_BuiltIn):
    """Dilated causal convolutions, `hidden` wide, over `n_lags` samples. Trained as `GRUDecoder` is."""

    _kind = "tcn"


class CustomDecoder(NetworkDecoder):
    """Your own module, trained as `GRUDecoder` is.

    `network` is its class, or a `functools.partial` of that. It is built with the keywords `n_inputs`,
    `n_lags` and `n_targets`, and maps (batch, n_lags, n_inputs), oldest first, to (batch, n_targets).
    """

    def __init__(
        self,
        network: Any,
        n_lags: int = 11,
        *,
        cascade: bool = False,
        min_epochs: int = 10,
        max_epochs: int = 40,
        patience: int = 5,
        learning_rate: float = 0.01,
        weight_decay: float = 0.5,
        noise: float = 0.5,
        drift: float = 1.0,
        batch_size: int = 32,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.n_lags = n_lags
        self.cascade = cascade
        self.min_epochs = min_epochs
        self.max_epochs = max_epochs
        self.patience = patience
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.noise = noise
        self.drift = drift
        self.batch_size = batch_size
        self.seed = seed
        self.device = device

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, Blueprint.of(value) if name == "network" else value)

    @staticmethod
    def load(path: str | PathLike[str], network: type[nn.Module]) -> Any:
        """Read a decoder file or run folder as `cortigrasp.load` does, with this class for its module."""
        with using(network):
            return load(path)

    def check_exportable(self, n_features: int, n_targets: int) -> None:
        """Refuse a module that TorchScript cannot compile."""
        with torch.random.fork_rng([]):
            model = NetworkStage(n_features, n_targets, self.n_lags, None, *self.architecture())
        try:
            with warnings.catch_warnings(action="ignore"):  # of TorchScript's deprecation
                torch.jit.script(model)
        except Exception as error:  # the compiler raises many kinds
            raise CortigraspError(
                f"A run exports its decoder; TorchScript cannot compile {self.network['name']}. "
                f"Change its forward, or use cross_validate. TorchScript says: {str(error).strip()}"
            ) from error

    check_scriptable = check_exportable

    def architecture(self) -> tuple[str, dict[str, Any]]:
        if not (isinstance(self.network, dict) and self.network.keys() == {"name", "keywords"}):
            raise CortigraspError(
                f"network must be an nn.Module class or a partial of one, since each fold builds its own; "
                f"not a {type(self.network).__name__}. In a run, set decoder.network._target_=module.Class."
            )
        try:
            json.dumps(self.network)
        except TypeError as error:
            raise CortigraspError(
                f"The network's keywords cannot be saved ({error}). Use numbers, text, and lists of them."
            ) from error
        return "own", {"blueprint": self.network}
