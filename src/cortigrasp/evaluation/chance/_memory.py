"""The surrogate targets' moments, kept for the channel curve and for later runs on the same data."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from cortigrasp.solvers._threads import once
from cortigrasp.solvers.moments._moments import BlockTargets
from cortigrasp.solvers.moments._split import Split

# For each block, those of its moments that have been computed, by their names in `BlockTargets`.
Moments = list[dict[str, Tensor]]

_MOST_BYTES = 2**30
_AXES = {"mean": 0, "cross": 2, "scatter": 0}  # along which each moment has its surrogates


@dataclass
class SurrogateStore:
    """Holds the moments of the first `n_kept` surrogates of each series, and is emptied by other data."""

    n_kept: float = float("inf")
    identity: Any = None
    moments: dict[tuple[Hashable, range], Moments] = field(default_factory=dict)
    _opened_for: tuple[Split | None, list[int]] = field(default_factory=lambda: (None, []))

    def open_for(self, whole: Split, layout: list[int]) -> None:
        """`layout` is whatever else the surrogates depend on, such as the trials' lengths."""
        if self._opened_for[0] is whole and self._opened_for[1] == layout:
            return
        self._opened_for = whole, layout
        first, digest = whole.blocks[0], hashlib.sha256(repr([layout, whole.n_lags]).encode())
        for values in (*first.x.parts, whole.targets()):
            digest.update(repr([values.shape, values.device]).encode())
            digest.update(values.cpu().contiguous().numpy().data)
        for times in (first.cuts, *(block.times for block in whole.blocks)):
            digest.update(repr(len(times)).encode() + times.tobytes())
        if digest.digest() != self.identity:
            self.identity, self.moments = digest.digest(), {}

    def keep(self, series: Hashable, batch: range, moments: Moments) -> None:
        batches = [moments, *self.moments.values()]
        n_bytes = sum(values.nbytes for each in batches for block in each for values in block.values())
        if batch.start < self.n_kept and n_bytes <= _MOST_BYTES:
            self.moments[series, batch] = moments

    def recall(self, series: Hashable, batch: range) -> Moments | None:
        """Return these surrogates' moments, from whatever batches hold them, or None if any are missing."""
        kept = [(own, moments) for (name, own), moments in list(self.moments.items()) if name == series]
        pieces, first = [], batch.start
        while first < batch.stop:
            found = next((pair for pair in kept if first in pair[0]), None)
            if found is None:
                return None
            own, moments = found
            stop = min(own.stop, batch.stop)
            pieces.append(_cut(moments, len(own), first - own.start, stop - first))
            first = stop
        return joined(pieces)


def moments_of(data: Split) -> Moments:
    return [{name: vars(part)[name] for name in _AXES if name in vars(part)} for part in data.parts]


def joined(batches: Sequence[Moments]) -> Moments:
    """Return the moments that all batches have, for all their surrogates."""
    if len(batches) == 1:
        return batches[0]
    return [
        {
            name: torch.cat([each[name] for each in block], dim=axis)
            for name, axis in _AXES.items()
            if all(name in each for each in block)
        }
        for block in zip(*batches, strict=True)
    ]


def with_moments(whole: Split, moments: Moments, make: Callable[[], Tensor]) -> Split:
    """Return the data with the targets that have these moments. They are made only if they are asked for."""
    made = cache(lambda: whole.with_targets(make()))
    pairs = enumerate(zip(whole.parts, moments, strict=True))
    parts = (_Recalled(part, own, partial(_part_of, made, index)) for index, (part, own) in pairs)
    return replace(whole, parts=tuple(parts))


def _cut(moments: Moments, n_surrogates: int, first: int, count: int) -> Moments:
    def cut(values: Tensor, axis: int) -> Tensor:
        each = values.shape[axis] // n_surrogates
        return values.narrow(axis, first * each, count * each)

    return [{name: cut(values, _AXES[name]) for name, values in block.items()} for block in moments]


def _part_of(made: Callable[[], Split], index: int) -> Tensor:
    return made().parts[index].y


class _Recalled(BlockTargets):
    def __init__(self, like: BlockTargets, moments: dict[str, Tensor], make: Callable[[], Tensor]) -> None:
        self.block, self.n_targets, self._make = like.block, like.n_targets, make
        vars(self).update(moments)

    @once
    def _y(self) -> Tensor:
        return self._make()
