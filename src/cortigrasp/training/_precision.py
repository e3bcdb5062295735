"""What must stay in float32 where a Trainer mixes precisions."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn


def is_mixed(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


@contextmanager
def recurrent_layers_in_float32(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Keep mixed precision out of a network's recurrent layers.

    Under autocast, cuDNN runs them in float16 even where bfloat16 was asked for. No loss is scaled then, so
    small gradients would round to zero.
    """
    pauses = ExitStack()

    def before(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        pauses.enter_context(torch.autocast(device.type, enabled=False))
        return _in_float32(inputs)

    with ExitStack() as hooks:
        for layer in network.modules() if is_mixed(device) else []:
            if isinstance(layer, nn.RNNBase):
                hooks.enter_context(layer.register_forward_pre_hook(before))
                hooks.enter_context(layer.register_forward_hook(lambda *_: pauses.close(), always_call=True))
        yield


def _in_float32(value: Any) -> Any:
    if type(value) is tuple:  # a layer's arguments, or an LSTM's two states
        return tuple(_in_float32(part) for part in value)
    return value.float() if hasattr(value, "float") else value
