"""The ways in which a file gives its trials classes. Each is tried with the code that a run uses."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings
from cortigrasp.io.events.classes import UNKNOWN
from cortigrasp.io.events.codes import is_mark
from cortigrasp.io.events.gather import gather_events
from cortigrasp.io.events.onsets import event_matrix
from cortigrasp.io.events.table import distinct_labels, labels_in
from cortigrasp.io.inspection import names as names
from cortigrasp.io.inspection.roles import MOST_CODES, Judged

_LEAST_TRIALS, _MOST_CLASSES, _MOST_TRIED = 4, 12, 12
_LEAST_ONSETS = 20
_ANY_RATE = 250.0  # counting trials needs a clock, but not the right one
_NO_CLASS = re.compile(
    r"\b(t 0|rest|relax|baseline|idle|pause|break|iti|start|begin|stop|end|offset|fix(ation)?|cross|beep"
    r"|ready|feedback|response|sync|artifact|artefact|blink)\b"
)


@dataclass(frozen=True)
class Classes:
    """The number of trials of each class, and the `data` settings that give them."""

    counts: dict[str, int]
    settings: dict[str, Any]
    why: str


def classes_of(judged: Judged, neural: ChannelGroup) -> list[Classes]:
    """Return the ways that give two classes or more, the likeliest first."""
    found: list[Classes] = []
    for k, settings in enumerate(_ways(judged, neural)):
        classes = try_events(judged.contents, neural, settings)
        if classes and k == 0 and (judged.contents.classes or not judged.contents.variables):
            return [classes]
        if classes and not any(_is_same(classes, other) for other in found):
            found.append(classes)
        if k == _MOST_TRIED:
            break
    return found


def onsets_of(judged: Judged, neural: ChannelGroup) -> list[Classes]:
    """Return the first way that gives many events of one kind, whose times could be detected."""
    if neural.trials:
        return []
    variables = [name for name in onset_variables(judged, neural) if names.says(names.ONSETS, name)]
    for settings in (LoadSettings(), *(LoadSettings(event_channels=[name]) for name in variables[:2])):
        found = try_events(judged.contents, neural, settings, least=1)
        if found and len(found.counts) == 1 and sum(found.counts.values()) >= _LEAST_ONSETS:
            return [found]
    return []


def _is_same(one: Classes, other: Classes) -> bool:
    return sorted(one.counts.values()) == sorted(other.counts.values())


def _ways(judged: Judged, neural: ChannelGroup) -> Iterator[LoadSettings]:
    contents = judged.contents
    yield LoadSettings()
    columns = [*neural.metadata, *(name for table in contents.event_tables for name in table.columns)]
    for name in _named_first([name for name in columns if name != "duration"])[:4]:
        yield LoadSettings(trial_labels=name)
    for name in _named_first([table.name for table in contents.event_tables])[:3]:
        yield LoadSettings(event_channels=[name])
    label_lists = label_variables(contents)
    onset_lists = onset_variables(judged, neural)
    for name in _named_first(list(label_lists)):
        if neural.trials and label_lists[name] == len(neural.trials):
            yield LoadSettings(trial_labels=name)
        for onsets, count in onset_lists.items():
            if count == label_lists[name]:
                yield LoadSettings(event_channels=[onsets], trial_labels=name)
    coded = {pick.name: pick for pick in judged.having("labels")}
    for name in _named_first(list(coded)):
        if coded[name].channel.type == "stim":
            yield LoadSettings(event_channels=[name])
        # An unnamed state of a typed recording is more often the device's than the experiment's.
        if not coded[name].stream.typed or names.says(names.LABELS, name):
            yield LoadSettings(trial_labels=name)
    for name, value in contents.arrays.items():
        if name in onset_lists and isinstance(value, np.ndarray) and value.ndim == 2:
            yield LoadSettings(event_channels=[name])
    one_for_each_class = [name for name in onset_lists if "onset" in name.lower()]
    if len(one_for_each_class) > 1:
        yield LoadSettings(event_channels=one_for_each_class)


def _named_first(candidates: list[str]) -> list[str]:
    kept = [name for name in dict.fromkeys(candidates) if not names.says(names.HELD_OUT, name)]
    kept = [name for name in kept if names.says(names.LABELS, name) or not names.says(names.COUNTER, name)]
    return sorted(kept, key=lambda name: not names.says(names.LABELS, name.rpartition(".")[2]))


def label_variables(contents: Contents) -> dict[str, int]:
    """Return the short variables that repeat a few values, with their lengths."""
    found = {}
    longest = max((group.n_samples for group in contents.streams), default=0)
    for name, value in contents.arrays.items():
        pieces = value if isinstance(value, list) else [value]
        n_values = sum(piece.size if isinstance(piece, np.ndarray) else 1 for piece in pieces)
        if not 2 * _LEAST_TRIALS <= n_values <= min(max(longest / 4, 1000), 100_000):
            continue
        try:
            labels = labels_in(value) or []
        except (TypeError, ValueError):
            continue
        if 2 <= len(distinct_labels(labels)) <= min(MOST_CODES, len(labels) / 3):
            found[name] = len(labels)
    return found


def onset_variables(judged: Judged, neural: ChannelGroup) -> dict[str, int]:
    """Return the short variables whose values rise within each run, with their lengths."""
    found = {}
    for name, value in judged.contents.arrays.items():
        matrix = event_matrix(name, value) if _is_short_numbers(value, neural) else None
        runs = [matrix[0]] if matrix else value if isinstance(value, list) else [value]
        if not runs or not all(_is_short_numbers(run, neural) for run in runs):
            continue
        if sum(np.size(run) for run in runs) >= neural.n_samples / 10:  # the times of each trial's samples
            continue
        vectors = [np.squeeze(run).astype(float) for run in runs]
        if not all(vector.ndim == 1 for vector in vectors if vector.size):
            continue
        steps = np.concatenate([np.diff(vector.ravel()) for vector in vectors])
        # Steps of one are the numbers of trials or channels.
        rises = len(steps) >= _LEAST_TRIALS and (steps > 0).all() and not (steps == 1).all()
        leaf = name.rpartition(".")[2]
        if rises and (matrix is None or names.says(names.LABELS, leaf) or names.says(names.ONSETS, leaf)):
            found[name] = sum(vector.size for vector in vectors)
    return dict(sorted(found.items(), key=lambda item: not names.says(names.ONSETS, item[0])))


def _is_short_numbers(value: Any, neural: ChannelGroup) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size < neural.n_samples / 10


def try_events(
    contents: Contents, neural: ChannelGroup, settings: LoadSettings, least: int = 2
) -> Classes | None:
    """Return the classes that a run would find with these settings, or None if there are too few."""
    copies = [replace(group) for group in contents.streams]
    own = copies[contents.streams.index(neural)]
    own.sfreq = own.sfreq or _ANY_RATE
    copy = replace(contents, streams=copies, events=list(contents.events), sources=[])
    try:
        gather_events(copy, own, settings)
    except CortigraspError:
        return None
    if own.trials and not own.are_runs:
        present = Counter(trial.label for trial in own.trials if trial.label)
        stated: tuple[str, ...] | None = tuple(present)
    else:
        present = Counter(event.label for event in copy.events if not is_mark(event.label))
        stated = copy.classes
    counts = _class_counts(present, stated)
    if len(counts) < least:
        return None
    given = {
        "events_path": settings.events_path,
        "event_channels": settings.event_channels,
        "trial_labels": settings.trial_labels,
    }
    chosen = {key: str(v) if isinstance(v, Path) else v for key, v in given.items() if v is not None}
    if stated is None or set(present) - set(UNKNOWN) != set(counts):
        chosen["labels"] = list(counts)
    where = settings.trial_labels or listing(
        settings.event_channels if isinstance(settings.event_channels, list) else [], 3
    )
    if where == "none":
        where = settings.events_path.name if settings.events_path else "the file itself"
    shown = listing((f"{label} ({count})" for label, count in counts.items()), 5)
    return Classes(counts, chosen, f"{shown} from {where}")


def _class_counts(present: Counter[str], stated: tuple[str, ...] | None) -> dict[str, int]:
    counts = {label: n for label, n in present.items() if n >= _LEAST_TRIALS and label not in UNKNOWN}
    if stated is not None:
        counts = {label: n for label, n in counts.items() if label in stated}
    else:
        counts = _without_framing(counts)
    if 2 * sum(present[label] for label in present if present[label] < _LEAST_TRIALS) > present.total():
        return {}
    commonest = sorted(counts, key=lambda label: -counts[label])[:_MOST_CLASSES]
    return {label: counts[label] for label in sorted(commonest)}


def _without_framing(counts: dict[str, int]) -> dict[str, int]:
    """Leave out the events that come with every trial, such as its start or the rest after it."""
    named = {label: n for label, n in counts.items() if not names.says(_NO_CLASS, label)}
    if len(named) < 2:
        # Rest may be one of two classes, but the start and the end of one movement are none.
        return {label: n for label, n in counts.items() if label in named or "rest" in label.lower()}
    most = max(named.values())
    rarer = {label: n for label, n in named.items() if n < 0.85 * most}
    if len(rarer) > 1 and abs(sum(rarer.values()) - most) <= max(2, 0.05 * most):
        return rarer
    return named
