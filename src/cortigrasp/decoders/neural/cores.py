"""What a fitted network computes.

A user's own `nn.Module` inside a decoder. A file only names its class, which the user must allow.

The networks proper. Each is a stage, and has `batch` for training on (crops, time, inputs) from rest.
"""

import json
import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from cortigrasp.decoders.wiener import PolynomialFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.stages import Stage
from cortigrasp.stages.base import exporting
from cortigrasp.stages.linear import lagged_rows, last_rows
from cortigrasp.storage import load

_VARIABLE = "CORTIGRASP_ALLOW"
_given: ContextVar[type[nn.Module] | None] = ContextVar("given", default=None)


class Blueprint(dict[str, Any]):
    """A class's name and keywords, which is all that a file keeps. In memory it holds the class too."""

    maker: type[nn.Module] | None = None

    @classmethod
    def of(cls, network: Any) -> Any:
        """Describe a module class or a `partial` of one. Anything else is left for `check_settings`."""
        is_partial = isinstance(network, partial) and not network.args
        maker, keywords = (network.func, network.keywords) if is_partial else (network, {})
        if not (isinstance(maker, type) and issubclass(maker, nn.Module)):
            return network
        blueprint = cls(name=f"{maker.__module__}.{maker.__qualname__}", keywords=dict(keywords))
        blueprint.maker = maker
        return blueprint


class WithOwnModule:
    """What a regressor and a classifier have in common when their `network` is a user's class."""

    network: Any

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "network":
            vars(self)[name] = Blueprint.of(value)  # torch must not take an instance for a part
        else:
            super().__setattr__(name, value)

    @staticmethod
    def load(path: str | PathLike[str], network: type[nn.Module]) -> Any:
        """Read a saved decoder that holds your own module.

        Parameters
        ----------
        path : str or path
            A decoder file or a run folder.
        network : class of torch.nn.Module
            The module's class. The file only names it, and loading imports nothing.

        Returns
        -------
        torch.nn.Module
            What `cortigrasp.load` would give.
        """
        with using(network):
            return load(path)

    def blueprint(self) -> dict[str, Any]:
        """Return `network`, once it is known to be what a file can describe."""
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
        return self.network


@contextmanager
def using(maker: type[nn.Module] | None) -> Iterator[None]:
    """Build this class wherever a file holds a user's module."""
    token = _given.set(maker)
    try:
        yield
    finally:
        _given.reset(token)


def _class_of(blueprint: dict[str, Any]) -> type[nn.Module]:
    maker = getattr(blueprint, "maker", None) or _given.get()
    if maker:
        return maker
    name = blueprint["name"]
    if name not in filter(None, os.environ.get(_VARIABLE, "").split(",")):
        raise CortigraspError(
            f"This decoder holds the module {name!r}, and code that a file names is not imported unasked. "
            f"If you trust it, set {_VARIABLE} to that name, or call CustomDecoder.load(path, TheClass). "
            "A run's decoder.ts needs neither."
        )
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise CortigraspError(
            f"{name} cannot be imported ({error}). Put its folder on PYTHONPATH."
        ) from error


class OwnCore(Stage):
    """Gives the module windows of (batch, n_lags, inputs), oldest first, so it cannot help being causal."""

    def __init__(self, n_inputs: int, n_targets: int, n_lags: int, blueprint: dict[str, Any]) -> None:
        # Two windows more than a chunk needs, so that the module never meets a batch of 0 or 1.
        super().__init__(((n_lags + 1) * n_inputs,), n_lags - 1)
        maker = _class_of(blueprint)
        try:
            self.module = maker(
                n_inputs=n_inputs, n_lags=n_lags, n_targets=n_targets, **blueprint["keywords"]
            )
            with torch.no_grad():
                shape = tuple(self.module.float().eval()(torch.zeros(3, n_lags, n_inputs).float()).shape)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise CortigraspError(
                f"{blueprint['name']} failed: {error}. It must take n_inputs, n_lags and n_targets by name, "
                "and map (batch, n_lags, n_inputs) to (batch, n_targets)."
            ) from error
        if shape != (3, n_targets):
            raise CortigraspError(
                f"{blueprint['name']} gave {shape} for 3 windows. It must give (batch, {n_targets})."
            )
        if not any(weight.requires_grad for weight in self.module.parameters()):
            raise CortigraspError(f"{blueprint['name']} has nothing to train. Give it a parameter.")

    def batch(self, x: Tensor) -> Tensor:
        windows = x.unfold(1, self.history + 1, 1).mT.flatten(0, 1).contiguous()
        return nn.functional.pad(self.module(windows).unflatten(0, (len(x), -1)), (0, 0, self.history, 0))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n, n_lags = x.shape[0], self.history + 1
        joined = torch.cat([state.view(n_lags + 1, -1), x])
        y = self.module(lagged_rows(joined, n + 2, n_lags).unflatten(1, (n_lags, x.shape[1])))
        return y.narrow(0, 2, n), last_rows(joined, n_lags + 1).flatten()


def _silent_head(n_hidden: int, n_targets: int) -> nn.Linear:
    """An untrained network then adds nothing to what it starts from."""
    head = nn.Linear(n_hidden, n_targets)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return head


class GRUCore(Stage):
    """One recurrent layer, and a linear readout."""

    def __init__(self, n_inputs: int, n_targets: int, hidden: int) -> None:
        super().__init__((hidden,))
        self.gru = nn.GRU(n_inputs, hidden, batch_first=True)
        self.head = _silent_head(hidden, n_targets)

    def batch(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x)[0])

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        if exporting():
            hidden, state = self._looped(x, state)
        elif x.shape[0] == 0:
            hidden = x.new_zeros(0, state.shape[0])
        else:
            hidden = self.gru(x[None], state[None, None].clone())[0][0]
            state = hidden[-1]
        return self.head(hidden), state

    @torch.jit.unused
    def _looped(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """torch.export unrolls `nn.GRU` to the example's length, but keeps a `while_loop`."""
        n, weights = x.shape[0], list(self.gru.parameters())
        padded = torch.cat([x, x.new_zeros(2, x.shape[1])])  # never 0 or 1 rows, on which it would specialise

        def step(time: Tensor, last: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            last = torch.gru_cell(padded.index_select(0, time[None]), last, *weights)
            return time + 1, last, hidden.index_copy(0, time[None], last)

        start = (x.new_zeros((), dtype=torch.int64), state[None].clone(), x.new_zeros(n + 2, len(state)))
        # A tensor, because the loop refuses a length that depends on the samples seen, as behind a window.
        stop = x.new_full((), n, dtype=torch.int64)
        _, last, hidden = torch.while_loop(lambda time, last, hidden: time < stop, step, start)
        return hidden.narrow(0, 0, n), last[0]


class _Dilated(nn.Module):
    """A residual convolution with two taps, `dilation` apart. Its output is that much shorter."""

    def __init__(self, hidden: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.mix = nn.Linear(2 * hidden, hidden)

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-2] - self.dilation
        past, present = x.narrow(-2, 0, length), x.narrow(-2, self.dilation, length)
        return present + nn.functional.gelu(self.mix(torch.cat([past, present], dim=-1)))


class TCNCore(Stage):
    """Causal convolutions whose dilations double until they span `n_lags`."""

    def __init__(self, n_inputs: int, n_targets: int, hidden: int, n_lags: int) -> None:
        # Two rows more than the lags need, since torch.export would specialise on a length of 0 or 1.
        super().__init__(((n_lags + 1) * n_inputs,), n_lags - 1)
        dilations: list[int] = []
        while sum(dilations) < n_lags - 1:
            dilations.append(min(2 ** len(dilations), n_lags - 1 - sum(dilations)))
        self.layers = nn.Sequential(
            nn.Linear(n_inputs, hidden),
            nn.GELU(),
            *(_Dilated(hidden, dilation) for dilation in dilations),
            _silent_head(hidden, n_targets),
        )

    def batch(self, x: Tensor) -> Tensor:
        return self.layers(nn.functional.pad(x, (0, 0, self.history, 0)))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state.view(self.history + 2, -1), x])
        return self.layers(joined).narrow(0, 2, x.shape[0]), last_rows(joined, self.history + 2).flatten()


def divide_or_zero(values: Tensor, scale: Tensor) -> Tensor:
    """Divide, with 0 for a column whose scale is 0."""
    return values * torch.where(scale > 0, 1 / scale, 0.0)


class NetworkStage(Stage):
    """A network on standardised features, added to the targets' mean or, given a `degree`, to a cascade.

    The cascade's output is then an input too. The state is the network's, then the cascade's.
    """

    centre: Tensor
    gain: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        n_features: int,
        n_targets: int,
        n_lags: int,
        degree: int | None,
        kind: str,
        options: dict[str, Any],
    ) -> None:
        cascade = PolynomialFilter(n_features, n_targets, n_lags, degree) if degree else None
        n_inputs = n_features + n_targets if cascade else n_features
        core: Stage
        if kind == "gru":
            core = GRUCore(n_inputs, n_targets, **options)
        else:
            core = {"tcn": TCNCore, "own": OwnCore}[kind](n_inputs, n_targets, n_lags=n_lags, **options)
        super().__init__(
            (len(core.initial_state) + (cascade.initial_state.numel() if cascade else 0),),
            n_lags - 1 + (core.history if cascade else 0),
            n_features=n_features,
            n_targets=n_targets,
            n_lags=n_lags,
            degree=degree,
            kind=kind,
            options=options,
        )
        self.core, self.cascade = core.double(), cascade
        # In standard deviations: an artefact cannot drive the network far from what it has seen.
        self.limit = 6.0
        for name, size in {
            "centre": n_features,
            "gain": n_features,
            "mean": n_targets,
            "scale": n_targets,
        }.items():
            self.keep(name, torch.ones(size), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        size = self.core.initial_state.shape[0]
        inputs, base, window = self.prepare(x, state[size:])
        y, memory = self.core(inputs, state[:size], seen)
        return torch.addcmul(base, y, self.scale), torch.cat([memory, window])

    def prepare(self, x: Tensor, window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's inputs, what its output is added to, and the cascade's next state."""
        inputs = ((x - self.centre) * self.gain).clamp(-self.limit, self.limit)
        if self.cascade is None:
            return inputs, self.mean.expand(x.shape[0], -1), window
        else:
            base, window = self.cascade(x, window.view_as(self.cascade.initial_state), 0)
            return (
                torch.cat([inputs, divide_or_zero(base - self.mean, self.scale)], dim=1),
                base,
                window.flatten(),
            )
