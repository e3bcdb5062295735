"""Users' arrays, tensors and lists of trials, as tensors end to end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from cortigrasp._typing import Indices, Mask
from cortigrasp.decoders._checks import choose_device
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.moments._stretches import Stretches


def is_trials(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return len(values) > 0 and getattr(values[0], "ndim", 0) == 2
    return getattr(values, "ndim", 0) == 3


def as_matrix(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return (time, columns) in float64; a vector is one column."""
    if sparse.issparse(values):
        raise CortigraspError(f"{name} is a sparse matrix, which is not supported. Give {name}.toarray().")
    if not isinstance(values, Tensor):
        values = _as_tensor(values, name)
    shape = tuple(values.shape)
    if values.is_complex():
        raise CortigraspError(f"Complex data not supported: give {name} as real numbers, such as magnitudes.")
    if values.ndim not in (1, 2):
        raise CortigraspError(f"{name} must have the shape (time, columns), not {shape}.")
    if 0 in shape[1:]:
        raise CortigraspError(f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    return (values[:, None] if values.ndim == 1 else values).to(device, torch.float64)


class _NotNumbersError(CortigraspError, TypeError):
    """scikit-learn expects a TypeError here."""


def _as_tensor(values: Any, name: str) -> Tensor:
    try:
        array = np.asarray(values)
        dtype = np.complex128 if array.dtype.kind == "c" else np.float64
        return torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise _NotNumbersError(
            f"{name} must be numbers, (time, columns), or a list of such arrays ({error})."
        ) from error


@dataclass(frozen=True)
class Series:
    """Features and targets end to end. No window reaches across the edges of the stretches in `lengths`."""

    x: Stretches
    y: Stretches
    lengths: list[int]

    @classmethod
    def of(cls, X: Any, y: Any, device: str | torch.device | None) -> "Series":
        if y is None:
            raise CortigraspError(
                "Fitting requires y to be passed, but the target y is None. Give it as (time, targets)."
            )
        xs, ys = (list(X), list(y)) if is_trials(X) else ([X], [y])
        if len(xs) != len(ys):
            raise CortigraspError(
                f"X has {len(xs)} trials and y has {len(ys)}. Give one target array a trial."
            )
        place = choose_device(device)
        xs = [as_matrix(trial, "X", place).detach() for trial in xs]
        ys = [as_matrix(trial, "y", xs[0].device).detach() for trial in ys]
        for index, (features, targets) in enumerate(zip(xs, ys, strict=True)):
            where = f" in trial {index}" if len(xs) > 1 else ""
            if len(features) != len(targets):
                raise CortigraspError(
                    f"X has {len(features)} samples and y has {len(targets)}{where}. Time must be the first "
                    "axis of both."
                )
            if (features.shape[1], targets.shape[1]) != (xs[0].shape[1], ys[0].shape[1]):
                raise CortigraspError(
                    f"X or y has other columns{where} than in trial 0. All trials need the same."
                )
        return cls(Stretches(xs), Stretches(ys), [len(trial) for trial in xs])

    def split(self, blocks: Sequence[Indices], n_lags: int) -> Split:
        return Split.of(self.x, self.y, blocks, n_lags, self.lengths)

    @property
    def stretch(self) -> Indices:
        """Each sample's stretch."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def usable(self, n_lags: int, *, quiet: bool = False) -> Mask:
        """Mark the samples with a finite target and a whole, finite history."""
        known_x, known_y = torch.stack([self.x.finite(), self.y.finite()]).cpu().numpy()
        has_history = np.ones(len(known_y), bool)
        for end, length in zip(np.cumsum(self.lengths), self.lengths, strict=True):
            has_history[end - length : end][: n_lags - 1] = False
        usable = has_history & known_y
        for lag in range(min(n_lags, len(usable))):
            usable[lag:] &= known_x[: len(usable) - lag]
        if has_history.any() and not usable.any():
            self._refuse_empty_columns()
        lost = int(has_history.sum() - usable.sum())
        if lost and not quiet:
            notice(
                f"{lost} of {len(usable)} samples were left out: their target or their history holds NaN or "
                "infinity."
            )
        return usable

    def _refuse_empty_columns(self) -> None:
        for name, values in {"X": self.x, "y": self.y}.items():
            known = torch.stack([part.isfinite().any(0) for part in values.parts]).any(0)
            empty = (~known).nonzero()[:, 0].tolist()
            if empty:
                raise CortigraspError(
                    f"Column {listing(empty)} of {name} (counted from 0) holds only NaN or infinity. Leave "
                    "it out."
                )
