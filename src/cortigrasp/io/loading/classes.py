"""Making classes of events: by `data.classes`, by `data.file_labels`, and of their spellings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.data.dataset import Dataset
from cortigrasp.data.labels import label_key, labels_meant, matching_labels
from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.contents import LoadSettings, as_list
from cortigrasp.io.events.codes import is_mark

_LONGEST_TRIAL, _PIECE = 16.0, 4.0  # seconds; a longer file with no events is cut into pieces


def with_classes(
    parts: Mapping[int, Dataset], files: Sequence[Path], settings: LoadSettings
) -> list[Dataset]:
    """Give classes to the data sets of single recordings, which come by their places in `files`."""
    if settings.classes is not None and settings.file_labels is not None:
        raise CortigraspError(
            "data.classes and data.file_labels both say what the classes are. Set only one."
        )
    found = list(parts.values())
    if settings.classes is not None:
        given = settings.classes
        is_by_file = not isinstance(given, Mapping) or all(isinstance(own, Mapping) for own in given.values())
        each = _for_each_file(given, files, "data.classes") if is_by_file else [given] * len(files)
        return _merged(found, [each[place] for place in parts], settings.may_lack_inputs)
    if settings.file_labels is not None:
        each = _for_each_file(settings.file_labels, files, "data.file_labels")
        found = _labelled_by_file(found, [str(each[place]) for place in parts], as_list(settings.labels))
    labels = [label for part in found for label in part.labels]
    return [spelled_like(labels, part) for part in found]


def spelled_like(labels: Sequence[str], dataset: Dataset) -> Dataset:
    """Give each label the first of these spellings that it is one with."""
    first = {label_key(label): label for label in reversed(labels)}
    names = {label: first.get(label_key(label), label) for label in dict.fromkeys(dataset.labels)}
    changed = [f"{old!r} as {new!r}" for old, new in names.items() if old != new]
    if not changed:
        return dataset
    notice(f"Labels that differ only in case or spacing are one: {listing(changed, 4)}.")
    return dataset.relabelled(names)


def _for_each_file(given: Any, files: Sequence[Path], key: str) -> list[Any]:
    """Take a list with one value a file, or values by a pattern or a part of the files' names or paths."""
    if not isinstance(given, Mapping):
        values = list(given) if isinstance(given, list | tuple) else [given] * len(files)
        if len(values) != len(files):
            raise CortigraspError(
                f"{key} has {len(values)} entries for {len(files)} recording(s). Give one for each, in this "
                f"order: {listing(file.name for file in files)}."
            )
        return values
    values = []
    for file in files:
        for text in (file.name, file.as_posix()):
            fitting = [word for word in given if fnmatchcase(text.casefold(), f"*{str(word).casefold()}*")]
            if fitting:
                break
        if len(fitting) != 1:
            raise CortigraspError(
                f"One pattern of {key} must fit {file.name}, and these do: {listing(fitting)}."
            )
        values.append(given[fitting[0]])
    return values


def _merged(parts: list[Dataset], classes: list[Mapping[Any, Any]], may_lack: bool) -> list[Dataset]:
    every = [label for part in parts for label in part.labels]
    merged = []
    for part, own in zip(parts, classes, strict=True):
        names: dict[str, str] = {}
        for name, codes in own.items():
            # Files may use different codes, so each class needs only one of its own, and in any file.
            wanted = {
                label for code in as_list(codes) for label in labels_meant(code, part.labels, "data.classes")
            }
            if not wanted and not may_lack and not all(map(is_mark, part.labels)):
                matching_labels(as_list(codes), every, "data.classes", may_lack=True)
            for label in wanted:
                if names.setdefault(label, str(name)) != str(name):
                    raise CortigraspError(f"data.classes puts {label!r} in both {names[label]} and {name}.")
        merged.append(_with_only(part, names))
    codes = {code for own in classes for given in own.values() for code in as_list(given)}
    unseen = sorted(code for code in codes if not any(labels_meant(code, part.labels, "") for part in parts))
    if unseen and not may_lack:
        notice(f"No recording has these codes of data.classes: {listing(unseen)}.")
    return merged


def _with_only(part: Dataset, names: dict[str, str]) -> Dataset:
    """Rename these labels, which alone then start trials. One that a class is named after gives way."""
    taken = {label: f"{label} (no class)" for label in set(part.labels) & set(names.values())}
    part = part.relabelled(taken | names)
    segments = [own if own.label in names.values() else replace(own, label=None) for own in part.segments]
    return replace(part, segments=segments, classes=tuple(dict.fromkeys(names.values())))


def _labelled_by_file(parts: list[Dataset], labels: list[str], chosen: list[str]) -> list[Dataset]:
    """Each cut trial, each `chosen` event, or else the whole of a file gets the file's class."""
    if chosen and not parts[0].cut:
        starts = matching_labels(
            chosen, [label for part in parts for label in part.labels], "data.labels", True
        )
        return [
            _with_only(part, dict.fromkeys(starts, label)) for part, label in zip(parts, labels, strict=True)
        ]
    seconds = np.median([sum(segment.n_samples for segment in part.segments) / part.sfreq for part in parts])
    is_cut = parts[0].cut or seconds <= _LONGEST_TRIAL
    if not is_cut:
        notice(
            f"Each file is cut into trials of {_PIECE:g} s. To start them at events, name those in "
            "data.labels."
        )
    labelled = []
    for part, label in zip(parts, labels, strict=True):
        segments = []
        for segment in part.segments:
            onsets = np.arange(0, segment.n_samples / part.sfreq - _PIECE + 1e-9, _PIECE).tolist()
            events = [Event(onset, _PIECE, label) for onset in onsets]
            segments.append(replace(segment, label=label) if is_cut else replace(segment, events=events))
        labelled.append(replace(part, segments=segments, cut=bool(is_cut), classes=(label,)))
    return labelled
