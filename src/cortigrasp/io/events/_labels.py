"""Labels as text, whatever they were stored as. None stands for one that is not known."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Labels = list[str | None]

_LABELS = (
    *("trial_?type", "labels?", "class", "condition", "grasp(_?type)?", "object", "event(_?type|_?name)?"),
    *("description", "annotation", "type", "name", "marker", "value", "code", "event_?(id|code)"),
)
LABEL_NAMES = [re.compile(pattern) for pattern in _LABELS]


def label_of(item: Any) -> str | None:
    """Return a text or a single number as a label, and None for NaN, a blank or anything else."""
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    if isinstance(item, str):
        text = unicodedata.normalize("NFC", item.strip().strip('"'))
        return None if text.lower() in ("", "n/a", "nan") else text
    if isinstance(item, list | dict):
        return None
    number = np.asarray(item)
    if number.size != 1 or number.dtype.kind not in "biuf" or not np.isfinite(number).all():
        return None
    return f"{float(number.item()) + 0.0:.10g}"


def is_single(item: Any) -> bool:
    """Say whether an item of a list is at most one value, and so stands for an event and not for a run."""
    return not isinstance(item, list) and np.size(item) <= 1


def labels_in(value: Any) -> Labels | None:
    """Return the labels in a vector, a list, a list of runs or a one-hot matrix; None for another shape."""
    if isinstance(value, list):
        if all(map(is_single, value)):
            return [label_of(item) for item in value]
        runs = [labels_in(run) for run in value]
        return None if None in runs else [label for run in runs for label in run or []]
    if value is None:
        return []
    array = np.squeeze(value)
    if array.ndim <= 1:
        return [label_of(item) for item in np.ravel(array).tolist()]
    return _one_hot(array) if array.ndim == 2 else None


def _one_hot(matrix: np.ndarray) -> Labels | None:
    rows = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    if not np.isin(rows, (0, 1)).all() or (rows.sum(axis=1) > 1).any():
        return None
    return [str(row.argmax() + 1) if row.any() else None for row in rows]


def with_class_names(labels: Labels, names: Sequence[str]) -> Labels:
    """Replace the codes 1, 2, 3 ... by the names of their classes, or -1 and 1 by the names of two."""
    codes = set(labels) - {None}
    by_code = {str(k + 1): name for k, name in enumerate(names)}
    if len(names) == 2 and "-1" in codes and codes <= {"-1", "0", "1"}:
        by_code = {"-1": names[0], "0": "0", "1": names[1]}
    if not codes <= set(by_code):
        return labels
    return [None if label is None else by_code[label] for label in labels]


def distinct_labels(labels: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(sorted({label for label in labels if label is not None}))


def better_columns(labels: Labels, columns: Mapping[str, Labels]) -> list[str]:
    """Return the columns that could hold classes, if the labels that were taken cannot."""

    def could_be_classes(values: Labels) -> bool:
        return 2 <= len(distinct_labels(values)) <= len(values) / 2

    if could_be_classes(labels):
        return []
    return [name for name, values in columns.items() if could_be_classes(values)]
