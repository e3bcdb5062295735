"""The checks on what a multiple-kernel classifier is given: trials, labels and settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cortigrasp.decoders._checks import check_count
from cortigrasp.errors import CortigraspError, listing, notice


@dataclass(frozen=True)
class MklSettings:
    groups: list[list[int]]
    widths: list[float]
    n_widths: int
    penalties: list[float]  # ascending
    class_weights: list[float] | None  # None balances the classes of each fit
    solver: str
    tol: float
    max_iter: int
    n_classes: int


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
            f"A classifier needs two classes or more, but the labels hold only: {listing(classes)}. "
            "Add the trials of another class."
        )
    if len(classes) == n_trials:
        raise CortigraspError(
            f"Each of the {n_trials} trials has a label of its own. Give classes with several trials each, "
            "or use a regression decoder for a continuous target."
        )
    return classes, codes


def check_settings(params: Mapping[str, Any], n_features: int, classes: np.ndarray) -> MklSettings:
    """Check SimpleMKL's parameters against the data."""
    widths = _positive_numbers("widths", params["widths"])
    n_widths = len(widths) if params["n_widths"] is None else check_count("n_widths", params["n_widths"], 1)
    if n_widths > len(widths):
        raise CortigraspError(f"n_widths is {n_widths}, but there are {len(widths)} widths. Lower it.")
    if params["solver"] not in ("svm", "ridge"):
        raise CortigraspError(f"solver must be 'svm' or 'ridge', not {params['solver']!r}.")
    tol = params["tol"]
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise CortigraspError(f"tol is a relative duality gap, so it must lie between 0 and 1, not {tol!r}.")
    return MklSettings(
        groups=_groups(params["groups"], n_features),
        widths=widths,
        n_widths=n_widths,
        penalties=sorted(set(_positive_numbers("C", params["C"]))),
        class_weights=_class_weights(params["class_weight"], classes.tolist()),
        solver=params["solver"],
        tol=float(tol),
        max_iter=check_count("max_iter", params["max_iter"], 1),
        n_classes=len(classes),
    )


def _positive_numbers(name: str, given: Any) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise CortigraspError(f"{name} must be a positive number or a list of them, not {given!r}.")
    return values.tolist()


def _groups(given: Any, n_features: int) -> list[list[int]]:
    if given is None:
        return [list(range(n_features))]
    try:
        groups = [np.asarray(group) for group in given]
    except (TypeError, ValueError):
        groups = []
    if not groups or any(g.ndim != 1 or (g.size and g.dtype.kind not in "iu") for g in groups):
        raise CortigraspError("groups must be lists of column numbers, such as [[0, 1], [2, 3]].")
    for index, group in enumerate(groups):
        outside = group[(group < 0) | (group >= n_features)]
        if len(outside):
            raise CortigraspError(
                f"groups[{index}] names columns {listing(outside)}, but the features have columns "
                f"0 to {n_features - 1}. Correct the group."
            )
    empty = [index for index, group in enumerate(groups) if not group.size]
    if len(empty) == len(groups):
        raise CortigraspError("Every group is empty. Give at least one group some columns.")
    if empty:
        notice(
            f"Skipped the groups with no features: {listing(empty)} (counted from 0). Their weights are 0."
        )
    return [group.tolist() for group in groups]


def _class_weights(given: Any, classes: list[Any]) -> list[float] | None:
    if given is None:
        return [1.0] * len(classes)
    if isinstance(given, str) and given == "balanced":
        return None
    if not isinstance(given, Mapping):
        raise CortigraspError(f"class_weight must be None, 'balanced' or {{class: weight}}, not {given!r}.")
    # JSON and YAML turn a number that is a key into text.
    known = {str(label): label for label in classes} | {label: label for label in classes}
    unknown = [key for key in given if key not in known]
    if unknown:
        raise CortigraspError(
            f"class_weight names {listing(unknown)}, but the classes are {listing(classes)}."
        )
    by_class = {known[key]: weight for key, weight in given.items()}
    return _positive_numbers("class_weight", [by_class.get(label, 1.0) for label in classes])
