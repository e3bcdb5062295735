"""The checks on the trials and labels that a classifier is given."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.training._plan import ArrayFold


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
        trials = (~tensor.isfinite()).nonzero()[:, -2].unique().tolist()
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
