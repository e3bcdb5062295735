"""A pretend GPU that computes on the CPU, and counts launches, waits and uploads that block.

A pretend tensor says that it is on `meta`. As on CUDA, it may not meet a CPU tensor, but for a scalar, an
index or a copy.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten, META = torch.ops.aten, torch.device("meta")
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
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        reads = any(isinstance(tensor, Pretend) for tensor in tensors)
        lands = kwargs["device"] == META if kwargs.get("device") else reads
        if not (reads or lands):
            return func(*args, **kwargs)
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

        plain_args, plain_kwargs = tree_map_only(Pretend, lambda tensor: tensor.held, (args, kwargs))
        result = func(
            *plain_args, **plain_kwargs | ({"device": torch.device("cpu")} if kwargs.get("device") else {})
        )
        if not lands or result is None:
            return result
        return return_and_correct_aliasing(func, args, kwargs, tree_map_only(torch.Tensor, Pretend, result))


class Transfers(TorchFunctionMode):
    """Covers what never reaches the dispatcher: Python data going up, and lists coming down."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Pretend):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(META)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == META:
            return func(*args, **kwargs | {"device": None}).to(META)
        if func is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return func(*args, **kwargs)


@contextmanager
def pretending():
    # `parameter.data = ...` would leave what a pretend tensor holds behind.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with PretendGPU() as mode, Transfers():
            yield mode
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)


def counted(pretend, work):
    pretend.waits = pretend.blocking_uploads = pretend.launches = 0
    work()
    return {"waits": pretend.waits, "uploads": pretend.blocking_uploads, "launches": pretend.launches}
