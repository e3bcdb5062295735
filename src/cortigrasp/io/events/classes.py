"""Give trials and events the classes that `data.trial_labels` or a file of labels holds."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from cortigrasp.data.recording import UNLABELLED, Event, end_to_end
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.contents import ChannelGroup, Contents
from cortigrasp.io.events.codes import UNKNOWN_CUE, counted, is_mark
from cortigrasp.io.events.onsets import EventSearch, Onsets, own_events, stored_pieces, variable_named
from cortigrasp.io.events.table import (
    EventTable,
    Labels,
    distinct_labels,
    find_name,
    label_of,
    labels_in,
    with_class_names,
)

UNKNOWN = (UNLABELLED, UNKNOWN_CUE)

_LABEL_VARIABLE = re.compile(
    r"(true_?|class_?|test_?|train_?|trial_?)?(y|labels?|class(es)?|types?|typ|codes?)(_\w+)?", re.IGNORECASE
)


@dataclass(frozen=True)
class FoundLabels:
    """Labels in their stored order, and what says to which events they belong.

    `table` is the table of which they are a column. `timed` has them as events, where they have times.
    """

    where: str
    file: Contents
    labels: Labels
    table: EventTable | None = None
    timed: list[Event] | None = None


def find_labels(search: EventSearch, word: str, onsets: list[Onsets]) -> FoundLabels:
    """Look beside the onsets first, then in the file of events, and then in the recording."""
    contents, neural = search.contents, search.neural
    for file in search.files:
        where = f"{word} in {file.path.name}"
        for table in [*(found.table for found in onsets if found.table), *file.event_tables]:
            column = table.column_named(word)
            is_for_trials = file is contents and find_name(neural.metadata, word)
            if column is not None and not is_for_trials:
                return FoundLabels(where, file, table.columns[column].labels, table)
        if file is contents:
            bare = word.removeprefix(f"{neural.name}.")
            column = find_name(neural.metadata, bare) or find_name(neural.metadata, f"trialinfo_{bare}")
            if column is not None:
                return FoundLabels(where, file, [label_of(value) for value in neural.metadata[column]])
        tables = {table.name: table for table in file.event_tables}
        name = find_name(tables, word)
        if name is not None:
            events = search.place(tables[name], file).events
            return FoundLabels(where, file, [event.label for event in events], timed=events)
        channels = search.sampled_channels(word, "data.trial_labels") if file is contents else []
        if len(channels) == 1:
            stream = channels[0].stream
            return _by_sample(where, file, stream.read([channels[0].column])[:, 0], stream)
        value = variable_named(file.arrays, word)
        if value is not None:
            return _of_variable(where, file, value, neural)
    raise search.not_found(word, "data.trial_labels")


def unasked_labels(search: EventSearch, file: Contents, required: bool) -> FoundLabels | None:
    """Return the variable of a file of events that is named like labels, or its only one."""
    names = [name for name in file.arrays if _LABEL_VARIABLE.fullmatch(name.rpartition(".")[2])]
    if required and len(file.arrays) == 1:
        names = list(file.arrays)
    if len(names) == 1:
        return _of_variable(f"{names[0]} in {file.path.name}", file, file.arrays[names[0]], search.neural)
    if required:
        raise CortigraspError(
            f"{file.path.name} holds {listing(file.arrays)}. Name the classes in data.trial_labels, and any "
            "onsets in data.event_channels."
        )
    return None


def _of_variable(where: str, file: Contents, value: object, neural: ChannelGroup) -> FoundLabels:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.squeeze(value).ndim == 1:
        # The labels of a recording that was downsampled are published at the original rate.
        step = round(value.size / neural.n_samples)
        if step and abs(value.size - step * neural.n_samples) < step:
            return _by_sample(where, file, np.ravel(value)[::step][: neural.n_samples], neural)
    labels = labels_in(value)
    if labels is None:
        raise CortigraspError(
            f"{where} is not one label for each trial. Set data.trial_labels to a variable that is; NAME_2 "
            "is the second column of a matrix."
        )
    return FoundLabels(where, file, labels)


def _by_sample(where: str, file: Contents, values: np.ndarray, stream: ChannelGroup) -> FoundLabels:
    """Make an event of each stretch over which a value holds."""
    filled = np.nan_to_num(values.astype(float), nan=np.inf, posinf=np.inf)
    changes = np.flatnonzero(filled[1:] != filled[:-1]) + 1
    if len(changes) > max(0.25 * len(values), 10):
        raise CortigraspError(
            f"{where} changes with nearly every sample, so it holds no classes. Set data.trial_labels to "
            "another, or name a signal to decode in data.targets."
        )
    starts = np.union1d(changes, [start for start, _ in stream.stretches() if start < len(values)]).astype(
        int
    )
    lengths = np.diff(starts, append=len(values)) / (stream.sfreq or 1.0)
    labels = [label_of(value) for value in values[starts]]
    rows = zip(stream.time_at(starts).tolist(), lengths.tolist(), labels, strict=True)
    events = [Event(onset, length, label) for onset, length, label in rows if label is not None]
    return FoundLabels(where, file, [event.label for event in events], timed=events)


def changes_within_cuts(found: FoundLabels, neural: ChannelGroup) -> bool:
    """Say whether the pieces of the data hold several labelled stretches each, as whole runs do."""
    n_stretches = sum(event.label != "0" for event in found.timed or [])
    return bool(neural.trials) and n_stretches > 2 * len(neural.trials)


def label_cut_trials(search: EventSearch, found: FoundLabels) -> None:
    contents, neural = search.contents, search.neural
    labels, pieces = found.labels, stored_pieces(contents, neural)
    if found.timed is not None:
        labels = [_held_in(found.timed, neural, start, stop) for start, stop in neural.stretches()]
    elif len(labels) == len(pieces):
        labels = [label for label, piece in zip(labels, pieces, strict=True) if piece is not None]
    if len(labels) != len(neural.trials):
        raise CortigraspError(
            f"{found.where} has {len(labels)} labels, which is not one label for each trial: there are "
            f"{len(neural.trials)}. Set data.trial_labels to another. If these trials are whole runs, name "
            "the onsets within them in data.event_channels."
        )
    for stream in contents.streams:
        if len(stream.trials) == len(labels):
            stream.trials = end_to_end([trial.stop - trial.start for trial in stream.trials], labels)


def _held_in(timed: list[Event], neural: ChannelGroup, start: int, stop: int) -> str | None:
    """Return the one label that a cut trial holds besides 0, or 0 if it holds no other."""
    first, last = neural.time_at(np.array([start, stop - 1])) + np.array([-0.5, 0.5]) / (neural.sfreq or 1.0)
    half = 0.5 / (neural.sfreq or 1.0)
    held = {
        event.label for event in timed if event.onset < last and event.onset + event.duration - half > first
    }
    codes = held - {"0"} or held
    return codes.pop() if len(codes) == 1 else None


def label_events(search: EventSearch, found: FoundLabels, onsets: list[Onsets]) -> list[Event]:
    """Return the events with their new labels, and note those as the file's classes.

    `onsets` are the events that the user named. With none, the labels go to the file's own.
    """
    contents = search.contents
    events = [event for one in onsets for event in one.events] if onsets else list(contents.events)
    labels = found.labels
    if found.table is not None and any(one.table is found.table for one in onsets):
        alike = [one for one in onsets if one.table and one.table.columns is found.table.columns]
        chosen, labels = [event for one in alike for event in one.events], labels * len(alike)
    elif found.table is not None and not onsets:
        chosen = own_events(found.table, search.neural)
    elif found.timed is not None:
        chosen = [event for event in events if not is_mark(event.label)]
        if onsets or len({event.label for event in chosen}) == 1:
            labels = _at_onsets(found, chosen, search.neural)
        else:
            chosen = _without_pauses(found)
            labels = [event.label for event in chosen]
    else:
        chosen = _as_many(found, events, None if onsets else contents.cues, contents)
    if found.file is not contents and not onsets:
        labels = with_class_names(labels, contents.class_names)
        _check_agreement(found, chosen, labels, contents)
    taken = set(chosen)
    relabelled = [
        event if is_mark(event.label) else event._replace(label=label or UNLABELLED)
        for event, label in zip(chosen, labels, strict=True)
    ]
    contents.classes = distinct_labels(label for label in labels if label and not is_mark(label))
    return relabelled + [event for event in contents.events if event not in taken]


def _at_onsets(found: FoundLabels, events: list[Event], neural: ChannelGroup) -> Labels:
    """Take the label that holds at each onset, or pair markers with as many onsets in order."""
    timed = sorted(event for event in found.timed or [] if np.isfinite(event.onset))
    step = 1 / (neural.sfreq or 1.0)
    onsets = np.array([event.onset for event in events])
    are_instants = all(event.duration < 1.5 * step for event in timed)
    if are_instants and len(timed) == len(events):
        return [timed[rank].label for rank in np.argsort(np.argsort(onsets))]
    latest = np.searchsorted([event.onset for event in timed], onsets + 0.5 * step) - 1
    labels: Labels = []
    for onset, k in zip(onsets, latest, strict=True):
        holds = k >= 0 and (are_instants or onset < timed[k].onset + timed[k].duration - 0.5 * step)
        labels.append(timed[k].label if holds else None)
    return labels


def _without_pauses(found: FoundLabels) -> list[Event]:
    """0 is no class where it parts every two trials of the other classes."""
    timed = found.timed or []
    is_zero = [label == "0" for label, _ in groupby(event.label for event in timed)]
    alternates = all(is_zero[k] or is_zero[k + 1] for k in range(len(is_zero) - 1))
    if not alternates or len(distinct_labels(found.labels)) < 3:
        return timed
    notice(f"0 in {found.where} is taken for the pause between trials, and is no class.")
    return [event for event in timed if event.label != "0"]


def _as_many(
    found: FoundLabels, events: list[Event], cues: list[Event] | None, contents: Contents
) -> list[Event]:
    """Return the events that are as many as the labels: the cues, all, or all of one kind."""
    count = len(found.labels)
    plain = [event for event in events if not is_mark(event.label)]
    unknown = [event for event in cues or plain if event.label in UNKNOWN]
    for candidates in (cues or [], unknown, plain):
        if len(candidates) == count > 0:
            return candidates
    counts = Counter(event.label for event in plain)
    fitting = [label for label, n in counts.items() if n == count]
    if len(fitting) == 1:
        notice(f"The {count} labels of {found.where} go to the {count} events {fitting[0]!r}, in order.")
        return [event for event in plain if event.label == fitting[0]]
    raise CortigraspError(
        f"{found.where} has {count} labels, which is not one label for each trial: the events of "
        f"{contents.path.name} are {counted(plain)}. Check that the labels belong to this recording, or name "
        "as many onsets in data.event_channels."
    )


def _check_agreement(found: FoundLabels, events: list[Event], labels: Labels, contents: Contents) -> None:
    """Every file of a competition has as many trials, so only the known classes show a mix-up."""
    known = set(contents.classes or ())
    pairs = [(e.label, label) for e, label in zip(events, labels, strict=True) if {e.label, label} <= known]
    n_wrong = sum(own != label for own, label in pairs)
    if n_wrong:
        raise CortigraspError(
            f"{found.where} contradicts {n_wrong} of the {len(pairs)} classes that {contents.path.name} "
            "states itself. Name the labels of this recording in data.events_path, or leave it out."
        )
