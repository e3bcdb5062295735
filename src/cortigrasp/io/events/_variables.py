"""Onsets in the variables of a MATLAB or NumPy file, for one recording or for a list of runs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._recording import UNLABELLED, Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import ChannelGroup, Contents
from cortigrasp.io.alignment._stamps import seconds_per
from cortigrasp.io.events._labels import is_single, label_of
from cortigrasp.io.events._table import EventColumn, EventTable, find_name


def variable_named(arrays: Mapping[str, Any], word: str) -> Any:
    """Return a variable, the only field of that name, or column k of a matrix for NAME_k. None if none is."""
    name = find_name(arrays, word)
    if name is not None:
        return arrays[name]
    fields = [name for name in arrays if name.endswith(f".{word}")]
    if len(fields) == 1:
        return arrays[fields[0]]
    column = re.fullmatch(r"(.+)_([1-9]\d*)", word)
    return _column(variable_named(arrays, column[1]), int(column[2]) - 1) if column else None


def _column(value: Any, index: int) -> Any:
    if isinstance(value, list) and value and all(np.ndim(run) == 2 for run in value):
        return [_column(run, index) for run in value]
    if not isinstance(value, np.ndarray) or value.ndim != 2:
        return None
    rows = _one_row_each(value)
    return rows[:, index] if index < rows.shape[1] else None


def _one_row_each(matrix: np.ndarray) -> np.ndarray:
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def stored_pieces(contents: Contents, neural: ChannelGroup) -> list[tuple[int, int] | None]:
    """Return (start, stop) of each run or trial of the file, and None for one that holds no samples."""
    stretches: list[tuple[int, int] | None] = list(neural.stretches())
    stored = contents.arrays.get(neural.name)
    if isinstance(stored, list):
        filled = [isinstance(piece, np.ndarray) and piece.size > 0 for piece in stored]
        if sum(filled) == len(stretches):
            remaining = iter(stretches)
            return [next(remaining) if is_filled else None for is_filled in filled]
    return stretches


def event_matrix(name: str, value: Any) -> tuple[Any, dict[str, EventColumn]] | None:
    """Read a matrix whose first column rises and whose last holds codes, as MNE's array of events is."""
    if not isinstance(value, np.ndarray) or np.squeeze(value).ndim != 2:
        return None
    rows = _one_row_each(value)
    if (np.diff(rows[:, 0]) < 0).any() or len(np.unique(rows[:, -1])) > max(len(rows) / 2, 2):
        return None
    return rows[:, 0], {f"{name}_{k + 1}": EventColumn.of(column) for k, column in enumerate(rows.T.tolist())}


def table_of_variable(
    name: str, value: Any, unit: str | None, source: Contents, contents: Contents, neural: ChannelGroup
) -> EventTable:
    """Read onsets from a variable of `source`, which is the recording `contents` or a file beside it.

    The events are labelled with the variable's name, unless it is a matrix that has their codes too.
    """
    where, matrix = f"{name} in {source.path.name}", event_matrix(name, value)
    value, columns = matrix or (value, {})
    runs = _numbers_by_run(value, where)
    onsets = np.concatenate([np.zeros(0), *runs])
    known = onsets[np.isfinite(onsets)]
    first = int(source.format.startswith("MATLAB") and 0 not in known)
    scale = seconds_per(unit or ("s" if (known % 1).any() else "samples"))
    if unit is None:
        how = "s" if scale else f"samples counted from {first}"
        notice(f"{where} is read as onsets, in {how}. If that is wrong, set data.events_unit.")
    pieces = stored_pieces(contents, neural)
    if len(pieces) > 1 and len(runs) == 1 and _lie_within(onsets, pieces, scale, neural):
        runs = list(onsets[:, None])
    if len(runs) > 1:
        if len(runs) != len(pieces):
            raise CortigraspError(
                f"{where} has onsets for {len(runs)} runs, and the signals have {len(pieces)}. Name a "
                "variable with one vector of onsets for each run in data.event_channels."
            )
        in_samples = [run * scale * (neural.sfreq or 1) if scale else run - first for run in runs]
        onsets, scale = across_runs(in_samples, pieces), None
    else:
        onsets = onsets * scale if scale else onsets - first
    codes = columns[list(columns)[-1]].labels if columns else [name] * len(onsets)
    events = [
        Event(onset, 0.0, code or UNLABELLED) for onset, code in zip(onsets.tolist(), codes, strict=True)
    ]
    return EventTable(name, events, columns, in_samples=scale is None)


def _numbers_by_run(value: Any, where: str) -> list[Array]:
    if isinstance(value, list) and all(map(is_single, value)):
        runs = [[np.nan if label_of(item) is None else np.ravel(item)[0] for item in value]]
    else:
        runs = [[] if run is None else run for run in value] if isinstance(value, list) else [value]
    try:
        arrays = [np.squeeze(np.asarray(run, dtype=float)) for run in runs]
    except (TypeError, ValueError):
        arrays = []
    if not arrays or any(array.ndim > 1 and array.size for array in arrays):
        raise CortigraspError(
            f"{where} is no vector of onsets. Name one in data.event_channels (NAME_1 is the first column "
            "of a matrix); classes go in data.trial_labels."
        )
    return [np.ravel(array) for array in arrays]


def _lie_within(
    onsets: Array, pieces: list[tuple[int, int] | None], scale: float | None, neural: ChannelGroup
) -> bool:
    """Say whether there is one onset for each cut trial, counted from that trial's start."""
    if not neural.trials or len(onsets) != len(pieces):
        return False
    longest = max(stop - start for start, stop in neural.stretches())
    samples = onsets * scale * (neural.sfreq or 1) if scale else onsets
    return not (samples > longest).any()


def across_runs(runs: list[Array], pieces: list[tuple[int, int] | None]) -> Array:
    """Count from the first run's start. An onset beyond its own run becomes NaN, and not one of the next."""
    placed = []
    for samples, piece in zip(runs, pieces, strict=True):
        start, stop = piece or (0, 0)
        placed.append(np.where((samples > -0.5) & (samples < stop - start), start + samples, np.nan))
    return np.concatenate(placed)
