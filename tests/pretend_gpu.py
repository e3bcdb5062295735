"""A pretend GPU that computes on the CPU, and counts launches, waits and uploads that block.

A pretend tensor says that it is on `meta`. As on CUDA, it may not meet a CPU tensor, but for a scalar, an
index or a copy. A run takes it as `device=meta`, and Lightning moves modules to it and back as for CUDA.
"""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_map_only

from cortigrasp.decoders.inputs import choose_device

aten, META, CPU = torch.ops.aten, torch.device("meta"), torch.device("cpu")
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# These read a result back: a number, a size, or LAPACK's status.
WAITING = {
    aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2, aten.unique_dim,
    aten.bincount, aten.repeat_interleave, aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd,
    aten.linalg_pinv, aten.linalg_lstsq,
}  # fmt: skip


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=META, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Pretend({self.held})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args, kwargs=None):
        return PretendGPU().__torch_dispatch__(func, types, args, kwargs)


class PretendGPU(TorchDispatchMode):
    waits = 0
    blocking_uploads = 0  # on CUDA, a plain copy from the host ends with a wait too
    launches = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, op = dict(kwargs or {}), func.overloadpacket
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        reads = any(isinstance(tensor, Pretend) for tensor in tensors)
        lands = kwargs["device"] == META if kwargs.get("device") else reads
        if not (reads or lands):
            return func(*args, **kwargs)
        assert not any(type(each) is torch.Tensor and each.is_meta and each.numel() for each in tensors), func
        if op is aten.copy_:
            lands = isinstance(args[0], Pretend)
        elif reads:
            strict = [args[0], *args[2:3]] if op in INDEXING else tensors
            strays = [tensor for tensor in strict if not isinstance(tensor, Pretend) and tensor.ndim]
            assert not strays, f"{func} mixes the GPU with a CPU tensor of {tuple(strays[0].shape)}"
        indices = [index for index in args[1] if index is not None] if op in INDEXING else []
        masked = op is aten.index and any(index.dtype == torch.bool for index in indices)
        self.waits += op in WAITING or masked or not lands
        self.launches += not func.is_view
        if op is aten._to_copy:
            self.blocking_uploads += not reads and not kwargs.get("non_blocking")
        elif op is aten.copy_:
            from_host = not isinstance(args[1], Pretend) and args[1].ndim > 0
            self.blocking_uploads += from_host and not (len(args) > 2 and args[2])
        else:
            self.blocking_uploads += any(not isinstance(index, Pretend) for index in indices)

        plain_kwargs = {name: _held(value) for name, value in kwargs.items()}
        result = func(*_held(args), **plain_kwargs | ({"device": CPU} if kwargs.get("device") else {}))
        if not lands or result is None:
            return result
        if isinstance(result, torch.Tensor) and not (func.is_view or func._schema.is_mutable):
            return Pretend(result)
        return return_and_correct_aliasing(func, args, kwargs, tree_map_only(torch.Tensor, Pretend, result))


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _held(value):
    if type(value) in (list, tuple):
        return type(value)(map(_held, value))
    return value.held if isinstance(value, Pretend) else value


class Transfers(TorchFunctionMode):
    """Covers what never reaches the dispatcher: Python data going up, and lists coming down."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Pretend):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(META)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == META:
            return func(*args, **kwargs | {"device": None}).to(META)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Pretend):
            # Torch would make a list of indices a true tensor of `meta`, which holds no values.
            index = tuple(map(_as_index, args[1])) if isinstance(args[1], tuple) else _as_index(args[1])
            return func(args[0], index, *args[2:])
        if func is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if func in (torch.gru, torch.lstm) and isinstance(args[0], Pretend):
            # One kernel, as cuDNN has it. Torch would take such a layer apart into thousands of operations.
            assert all(isinstance(each, Pretend) for each in _tensors_in(args)), "a layer is not on the GPU"
            outputs = func(*tree_map_only(torch.Tensor, partial(_Unseen.apply, False), args))
            return tuple(_Unseen.apply(True, output) for output in outputs)
        return func(*args, **kwargs)


class _Unseen(torch.autograd.Function):
    """Takes a tensor onto the pretend GPU or off it, with no transfer counted."""

    @staticmethod
    def forward(context, onto, tensor):
        context.onto = onto
        return Pretend(tensor.detach().clone()) if onto else tensor.held.clone()

    @staticmethod
    def backward(context, gradient):
        return None, _Unseen.apply(not context.onto, gradient)


def _as_index(index):
    return torch.as_tensor(index) if isinstance(index, list | np.ndarray) and np.size(index) else index


class PretendAccelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == META

    @staticmethod
    def get_parallel_devices(devices):
        return [META]


AcceleratorRegistry.register("meta", PretendAccelerator, override=True)


def _choose(name):
    return META if name == "meta" else choose_device(name)


@contextmanager
def pretending():
    # `parameter.data = ...` would leave what a pretend tensor holds behind.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with PretendGPU() as mode, Transfers(), patch("cortigrasp.runs.run.choose_device", _choose):
            yield mode
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)


def counted(pretend, work):
    pretend.waits = pretend.blocking_uploads = pretend.launches = 0
    work()
    return {"waits": pretend.waits, "uploads": pretend.blocking_uploads, "launches": pretend.launches}
