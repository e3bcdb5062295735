"""The checks on a multiple-kernel classifier's settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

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
