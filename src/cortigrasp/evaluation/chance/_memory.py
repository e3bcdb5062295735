"""The surrogate targets' moments, kept for later runs that differ only in channels, decoder or analyses."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

from torch import Tensor

from cortigrasp.solvers import BlockTargets, Split

Returned = TypeVar("Returned")

_MOST_BYTES = 2**30
_MOMENTS = ("mean", "cross", "scatter")


class SurrogateMemory:
    """`store` belongs to the caller and outlives this. It is emptied when it meets other data."""

    def __init__(self, store: dict[Any, Any], whole: Split, layout: list[int]) -> None:
        """`layout` is whatever else the surrogates depend on, such as the trials' lengths."""
        first, digest = whole.blocks[0], hashlib.sha256(repr([layout, whole.n_lags]).encode())
        for values in (*first.x.parts, whole.targets()):
            digest.update(repr([values.shape, values.device]).encode())
            digest.update(values.cpu().contiguous().numpy().data)
        for times in (first.cuts, *(block.times for block in whole.blocks)):
            digest.update(repr(len(times)).encode() + times.tobytes())
        if digest.digest() not in store:
            store.clear()
        self._kept: dict[Any, list[dict[str, Tensor]]] = store.setdefault(digest.digest(), {})
        self._whole = whole

    def apply(self, work: Callable[[Split], Returned], name: Any, make: Callable[[], Tensor]) -> Returned:
        """Give `work` the data with the targets called `name`, which are made only if it needs them."""
        if name in self._kept:
            made = cache(lambda: self._whole.with_targets(make()))
            pairs = enumerate(zip(self._whole.parts, self._kept[name], strict=True))
            parts = (_Recalled(part, moments, partial(_part_of, made, i)) for i, (part, moments) in pairs)
            return work(replace(self._whole, parts=tuple(parts)))
        data = self._whole.with_targets(make())
        result = work(data)
        found = [{key: vars(part)[key] for key in _MOMENTS if key in vars(part)} for part in data.parts]
        batches = [found, *self._kept.values()]
        if sum(v.nbytes for batch in batches for part in batch for v in part.values()) <= _MOST_BYTES:
            self._kept[name] = found
        return result


def _part_of(made: Callable[[], Split], index: int) -> Tensor:
    return made().parts[index].y


class _Recalled(BlockTargets):
    def __init__(self, like: BlockTargets, moments: dict[str, Tensor], make: Callable[[], Tensor]) -> None:
        self.block, self.n_targets, self._make = like.block, like.n_targets, make
        vars(self).update(moments)

    @property
    def _y(self) -> Tensor:  # type: ignore[override]
        return self._make()
