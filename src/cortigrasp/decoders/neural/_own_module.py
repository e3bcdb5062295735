"""A user's own `nn.Module` inside a decoder. A file only names its class, which the user must allow."""

import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from cortigrasp.errors import CortigraspError
from cortigrasp.stages import Stage
from cortigrasp.stages._linear import lagged_rows, last_rows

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
