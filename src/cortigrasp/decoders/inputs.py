"""The checks on what a decoder is given: its settings, and users' arrays, trials and labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from cortigrasp._typing import Indices, Mask
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.solvers.moments import Stretches
from cortigrasp.solvers.split import Split
from cortigrasp.training.plan import ArrayFold, Augmentation

_LARGEST_COUNT = 10**6  # of lags, units, epochs and the like


def choose_device(name: str | torch.device | None) -> torch.device | None:
    """Resolve `auto`, and refuse a device that this machine lacks or that has no float64."""
    if name is None:
        return None
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise CortigraspError(f"device={name} is no device. Use auto, cpu, cuda or cuda:N.") from error
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise CortigraspError(
            f"device={name}, but torch {torch.__version__} finds {torch.cuda.device_count()} CUDA GPUs here. "
            "Use device=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    if device.type not in ("cpu", "cuda"):
        raise CortigraspError(f"device={name} is not supported: the solvers need float64. Use cpu or cuda.")
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())  # by number, as Lightning must be told it
    return device


def check_count(name: str, value: object, least: int, most: int = _LARGEST_COUNT) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CortigraspError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most and name != "seed":
        raise CortigraspError(f"{name} is {value}, which cannot be fitted. Give at most {most:,}.")
    return int(value)


def check_amount(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        allowed = "from 0 up" if below == math.inf else f"from 0 up to, but not, {below:g}"
        raise CortigraspError(f"{name} must be a number {allowed}, not {value!r}.")
    return float(value)


def augmentation_of(decoder: Any, **otherwise: float) -> Augmentation:
    """Return a decoder's checked augmentation. `otherwise` has the amounts that it lacks, or has None for."""
    amounts: dict[str, Any] = dict(otherwise)
    for name in (field.name for field in fields(Augmentation) if hasattr(decoder, field.name)):
        value = getattr(decoder, name)
        if value is None and name in otherwise:
            continue
        if name == "shift":
            amounts[name] = check_count("shift, which counts samples,", value, 0)
        else:
            amounts[name] = check_amount(name, value, 1 if name in ("drop_channels", "mixup") else math.inf)
    return Augmentation(**amounts)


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


def as_features(values: Any, axes: tuple[str, ...], device: torch.device | None) -> Tensor:
    """Finite numbers with these axes, in float64."""
    shape = f"({', '.join(axes)})"
    try:
        tensor = values.detach() if isinstance(values, Tensor) else _from_array(values)
    except (TypeError, ValueError) as error:
        raise CortigraspError(f"The features must be numbers shaped {shape}: {error}") from error
    if tensor.is_complex():
        raise CortigraspError("The features are complex. Give their magnitude, or both parts as columns.")
    if tensor.ndim != len(axes) or tensor.shape[-1] == 0:
        raise CortigraspError(f"The features must be shaped {shape}, but are {tuple(tensor.shape)}.")
    tensor = tensor.to(device, torch.float64)
    if not tensor.isfinite().all():
        trials = (
            (~tensor.isfinite())
            .nonzero()[:, axes.index("trials") if "trials" in axes else -2]
            .unique()
            .tolist()
        )
        raise CortigraspError(
            f"The features hold NaN or infinity in trials {listing(trials)} (counted from 0). "
            "Drop those trials or fill the gaps."
        )
    return tensor


def _from_array(values: Any) -> Tensor:
    dtype = np.complex128 if np.iscomplexobj(values) else np.float64
    return torch.from_numpy(np.ma.filled(np.ma.array(values, dtype=dtype, order="C", copy=True), np.nan))


def encode_labels(labels: Any, n_trials: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each trial's index among them."""
    values = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if values.shape not in ((n_trials,), (n_trials, 1)):
        raise CortigraspError(
            f"There are {n_trials} trials, but the labels are shaped {values.shape}. Give one label a trial."
        )
    # In a list of names, NumPy would turn NaN into a class called 'nan'.
    missing = np.flatnonzero(pd.isna(np.array(labels, dtype=object) if isinstance(labels, list) else values))
    if len(missing):
        raise CortigraspError(f"Trials {listing(missing)} (counted from 0) have no label. Drop them.")
    try:
        classes, codes = np.unique(values.ravel(), return_inverse=True)
    except TypeError as error:
        raise CortigraspError(
            f"The labels mix types ({error}). Make them all names or all numbers."
        ) from error
    if len(classes) < 2:
        raise CortigraspError(
            f"A classifier needs two classes or more, but the labels hold one class: {listing(classes)}. "
            "Add the trials of another class."
        )
    if len(classes) == n_trials:
        raise CortigraspError(
            f"Each of the {n_trials} trials has a label of its own. Give classes with several trials each, "
            "or use a regression decoder for a continuous target."
        )
    return classes, codes


def trial_parts(codes: np.ndarray, fold: ArrayFold) -> list[np.ndarray]:
    """Return a fold's training, validation and test trials. Each class is cut into consecutive parts."""
    counts = np.bincount(codes)
    if counts.min() < fold.n_parts:
        raise CortigraspError(
            f"A class has {counts.min()} trials, too few for {fold.n_parts} parts. Lower n_folds."
        )
    part = np.empty(len(codes), int)
    for code, count in enumerate(counts):
        part[codes == code] = np.arange(count) * fold.n_parts // count
    held_out = [np.flatnonzero(part == number) for number in (fold.validation, fold.test)]
    return [np.flatnonzero(np.isin(part, fold.train)), *held_out]
