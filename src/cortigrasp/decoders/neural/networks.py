"""Causal networks: a GRU, a temporal convolutional network, and a user's own module."""

import warnings
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from cortigrasp.decoders.inputs import check_count
from cortigrasp.decoders.neural.cores import NetworkStage, WithOwnModule, divide_or_zero
from cortigrasp.decoders.neural.gradient import GradientDecoder, Scaling
from cortigrasp.decoders.wiener import WienerCascade
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.split import Split


@dataclass(eq=False, repr=False)
class NetworkDecoder(GradientDecoder):
    """With `cascade`, the network starts from a fitted Wiener cascade and learns what that leaves."""

    model: NetworkStage = field(init=False)
    cascade: bool = field(default=False, kw_only=True)

    def architecture(self) -> tuple[str, dict[str, Any]]:
        """Return the kind of network, and its options."""
        raise NotImplementedError

    def check_settings(self) -> None:
        super().check_settings()
        if self.cascade not in (True, False):
            raise CortigraspError(f"cascade must be true or false, not {self.cascade!r}.")
        self.architecture()

    def starting_cascade(self) -> WienerCascade | None:
        return WienerCascade(self.n_lags) if self.cascade else None

    def untrained_model(
        self, scaling: Scaling, cascade: WienerCascade | None
    ) -> tuple[NetworkStage, nn.Module]:
        sizes = len(scaling.centre), len(scaling.mean), int(self.n_lags)
        model = NetworkStage(*sizes, cascade.degree if cascade else None, *self.architecture())
        model.to(scaling.mean.device)
        model.centre, model.gain, model.mean, model.scale = scaling
        model.cascade = cascade.model if cascade else None
        return model, model.core

    def fitted_network(self, split: Split) -> tuple[Scaling, nn.Module]:
        model = self.model
        return Scaling(model.centre, model.gain, model.mean, model.scale), model.core

    def training_pair(
        self, model: NetworkStage, scaling: Scaling, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        inputs, base, _ = model.prepare(x, model.initial_state[len(model.core.initial_state) :])
        return inputs, divide_or_zero(y - base[self.n_lags - 1 :], scaling.scale)

    def adopt(self, model: NetworkStage, scaling: Scaling, network: Any) -> None:
        model.core = network


@dataclass(eq=False, repr=False)
class _BuiltIn(NetworkDecoder):
    _kind: ClassVar[str]

    n_lags: int = 11
    hidden: int = 16

    def architecture(self) -> tuple[str, dict[str, Any]]:
        check_count("hidden", self.hidden, 1)
        return self._kind, {"hidden": int(self.hidden)}


@dataclass(eq=False, repr=False)
class GRUDecoder(_BuiltIn):
    """A small gated recurrent network. What it keeps is a running average of its weights.

    Parameters
    ----------
    n_lags : int
        It warms up for `n_lags - 1` samples before it is scored, and may remember more.
    hidden : int
        The number of units.
    cascade : bool
        Whether to start from a fitted Wiener cascade, and learn what that leaves.
    min_epochs, max_epochs : int
        The first epoch whose weights may be kept, and the last to be run.
    patience : int
        Training stops this many epochs after the least validation error.
    learning_rate, weight_decay : float
        AdamW's.
    noise : float
        White noise on the features in training, in standard deviations.
    drift : float
        A random offset on each feature for a whole crop, so that slow baselines cannot be learnt. Its unit is
        the part of the feature that the others do not explain.
    shift : int
        The most samples by which a crop's features are moved against its targets, either way.
    drop_channels : float
        The chance that a channel is silent for a whole crop. Outside a run, each feature is a channel.
    mixup : float
        The largest share of another crop that is mixed into one, targets and all.
    batch_size : int
        Crops of 24 samples a step.
    seed : int
        Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    n_epochs_ : int
        How many epochs the kept weights were trained for.
    validation_errors_ : list of float
        The mean squared error of the standardised targets, before the first epoch and after each.

    References
    ----------
    Cho et al. (2014). Learning phrase representations using RNN encoder-decoder for statistical machine
    translation. EMNLP, 1724-1734.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> decoder = cg.GRUDecoder(n_lags=2, patience=1, batch_size=4).fit(X[:400], X[:400, 0])
    >>> decoder.score(X[400:], X[400:, 0]) > 0.2
    True
    """

    _kind = "gru"

    def can_time_trials(self, split: Split) -> bool:
        return True  # it starts afresh in each


@dataclass(eq=False, repr=False)
class TCNDecoder(_BuiltIn):
    """A small network of dilated causal convolutions. What it keeps is a running average of its weights.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    hidden : int
        The number of channels in each layer.
    cascade : bool
        Whether to start from a fitted Wiener cascade, and learn what that leaves.
    min_epochs, max_epochs : int
        The first epoch whose weights may be kept, and the last to be run.
    patience : int
        Training stops this many epochs after the least validation error.
    learning_rate, weight_decay : float
        AdamW's.
    noise : float
        White noise on the features in training, in standard deviations.
    drift : float
        A random offset on each feature for a whole crop, so that slow baselines cannot be learnt. Its unit is
        the part of the feature that the others do not explain.
    shift : int
        The most samples by which a crop's features are moved against its targets, either way.
    drop_channels : float
        The chance that a channel is silent for a whole crop. Outside a run, each feature is a channel.
    mixup : float
        The largest share of another crop that is mixed into one, targets and all.
    batch_size : int
        Crops of 24 samples a step.
    seed : int
        Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    n_epochs_ : int
        How many epochs the kept weights were trained for.
    validation_errors_ : list of float
        The mean squared error of the standardised targets, before the first epoch and after each.

    References
    ----------
    Bai, Kolter and Koltun (2018). An empirical evaluation of generic convolutional and recurrent networks
    for sequence modeling. arXiv:1803.01271.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> decoder = cg.TCNDecoder(n_lags=2, patience=1).fit(X[:400], np.abs(X[:400, 0]))
    >>> decoder.score(X[400:], np.abs(X[400:, 0])) > 0
    True
    """

    _kind = "tcn"


@dataclass(eq=False, repr=False)
class CustomDecoder(WithOwnModule, NetworkDecoder):
    """Your own torch module as a decoder, trained as the built-in networks are.

    Parameters
    ----------
    network : class of torch.nn.Module, or a functools.partial of one
        It is built with the keywords `n_inputs`, `n_lags` and `n_targets`. It maps standardised windows of
        (batch, n_lags, n_inputs), oldest first, to standardised targets of (batch, n_targets).
    n_lags : int
        How many samples an output sees, the present one included.
    cascade : bool
        Whether to start from a fitted Wiener cascade, and learn what that leaves.
    min_epochs, max_epochs : int
        The first epoch whose weights may be kept, and the last to be run.
    patience : int
        Training stops this many epochs after the least validation error.
    learning_rate, weight_decay : float
        AdamW's.
    noise : float
        White noise on the features in training, in standard deviations.
    drift : float
        A random offset on each feature for a whole crop, so that slow baselines cannot be learnt. Its unit is
        the part of the feature that the others do not explain.
    shift : int
        The most samples by which a crop's features are moved against its targets, either way.
    drop_channels : float
        The chance that a channel is silent for a whole crop. Outside a run, each feature is a channel.
    mixup : float
        The largest share of another crop that is mixed into one, targets and all.
    batch_size : int
        Crops of 24 samples a step.
    seed : int
        Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    n_epochs_ : int
        How many epochs the kept weights were trained for.
    validation_errors_ : list of float
        The mean squared error of the standardised targets, before the first epoch and after each.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> from torch import nn
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> class Newest(nn.Linear):
    ...     def __init__(self, n_inputs, n_lags, n_targets):
    ...         super().__init__(n_inputs, n_targets)
    ...
    ...     def forward(self, windows):
    ...         return super().forward(windows[:, -1])
    >>> decoder = cg.CustomDecoder(Newest, n_lags=1, patience=1, learning_rate=0.1).fit(X, X[:, 0])
    >>> decoder.score(X, X[:, 0]) > 0
    True
    """

    network: Any
    n_lags: int = 11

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

    def architecture(self) -> tuple[str, dict[str, Any]]:
        return "own", {"blueprint": self.blueprint()}
