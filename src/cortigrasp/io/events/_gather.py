"""Settle a recording's events and the classes of its trials, from its own and those that the user names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cortigrasp.data._recording import UNLABELLED, Event, end_to_end
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._channels import BRAIN_TYPES, fold
from cortigrasp.io._contents import ChannelGroup, Contents, Hints, Pick, Request, as_list
from cortigrasp.io._events import code_events, counted, holds_codes, is_mark, without_twin
from cortigrasp.io.events._classes import (
    UNKNOWN,
    changes_within_cuts,
    find_labels,
    label_cut_trials,
    label_events,
    unasked_labels,
)
from cortigrasp.io.events._files import open_events_file
from cortigrasp.io.events._labels import better_columns, distinct_labels, label_of
from cortigrasp.io.events._onsets import EventSearch, Onsets, find_onsets
from cortigrasp.io.events._placing import drop_events_in_gaps, own_events
from cortigrasp.io.events._table import find_name
from cortigrasp.io.events._variables import variable_named
from cortigrasp.io.loading._select import matches
from cortigrasp.io.tables._event_table import check_events_unit


@dataclass(frozen=True)
class EventSettings:
    """The settings `data.events_path`, `data.event_channels`, `data.trial_labels` and `data.events_unit`."""

    path: Path | None = None
    channels: Request = None
    labels: str | int | None = None
    unit: str | None = None

    @property
    def label_name(self) -> str | None:
        names = as_list(self.labels)
        if len(names) > 1:
            raise CortigraspError(
                f"data.trial_labels is {listing(names)}. Give one name: that of the column or variable with "
                "the classes. To choose among classes, use data.labels."
            )
        return names[0] if names else None


def holds_named_events(contents: Contents, settings: EventSettings) -> bool:
    """Say whether a file has anything of a name that the settings give for onsets or classes."""
    names = [name for table in contents.event_tables for name in (table.name, *table.columns)]
    names += [name for stream in contents.streams for name in stream.metadata]
    for word in as_list(settings.channels) + as_list(settings.labels):
        if find_name(names, word) or variable_named(contents.arrays, word) is not None:
            return True
        if matches(contents.picks(), word, contents.path.name, "data.event_channels"):
            return True
    return False


def reserve_event_channels(contents: Contents, settings: EventSettings) -> list[Pick]:
    """Return the channels that onsets or classes are read from, and keep them out of the inputs."""
    picks, name = contents.picks(), contents.path.name
    found = [
        pick
        for word in as_list(settings.channels)
        for pick in matches(picks, word, name, "data.event_channels")
    ]
    if settings.label_name is not None and not any(stream.metadata for stream in contents.streams):
        found += matches(picks, settings.label_name, name, "data.trial_labels")
    for pick in found:
        if pick.channel.type in (*BRAIN_TYPES, "misc"):
            pick.channel.type, pick.channel.set_aside = "misc", True
    return found


def gather_events(
    contents: Contents, neural: ChannelGroup, settings: EventSettings, hints: Hints, *, triggers: bool = True
) -> None:
    """Let events that the user names replace the file's own, and triggers stand in where it has none."""
    unit = None if settings.unit is None else str(settings.unit)
    check_events_unit(unit)
    words, label_name, outside = as_list(settings.channels), settings.label_name, None
    if settings.path is not None:
        text_hints = Hints(encoding=hints.encoding, decimal=hints.decimal)
        outside = open_events_file(settings.path, text_hints, unit, words, label_name)
        contents.sources.append(settings.path)
    search = EventSearch(contents, neural, outside, unit)
    onsets = find_onsets(search, words)
    labels = None
    if label_name is not None:
        labels = find_labels(search, label_name, onsets)
    elif outside is not None and outside.arrays and not outside.events:
        labels = unasked_labels(search, outside, required=not onsets)
    if onsets:
        _replace_own(search, onsets, is_relabelled=labels is not None)
    else:
        _add_triggers(contents, neural, triggers)
    if labels is not None and not onsets and changes_within_cuts(labels, neural):
        _read_as_runs(neural, len(labels.labels))
    if labels is None:
        _suggest_columns(search, onsets)
    elif neural.trials and not neural.are_runs:
        label_cut_trials(search, labels)
    else:
        contents.events = label_events(search, labels, onsets)
    if contents.event_remark and not onsets:
        notice(contents.event_remark.strip())
    _drop_timeless(contents)
    drop_events_in_gaps(contents, neural)
    _tell_unknown(contents, neural, were_named=labels is not None)
    _tell_misspelt(contents, neural)


def _replace_own(search: EventSearch, onsets: list[Onsets], is_relabelled: bool) -> None:
    contents = search.contents
    asked = [event for found in onsets for event in found.events]
    lost = without_twin(contents.events, asked, search.neural.sfreq)
    if lost:
        notice(f"The events that you named replace those of {contents.path.name} itself: {counted(lost)}.")
    contents.events = [event for event in contents.events if is_mark(event.label)] + asked
    contents.classes = None
    if search.outside is not None and onsets[-1].table and onsets[-1].table.name == search.outside.path.name:
        contents.classes = search.outside.classes
    if search.neural.trials:
        _fit_to_cuts(search.neural, asked, is_relabelled)


def _fit_to_cuts(neural: ChannelGroup, events: list[Event], is_relabelled: bool) -> None:
    """Pieces that hold several events are whole runs. In one that holds one, it marks the time zero."""
    rate = neural.sfreq or 1.0
    events = sorted(event for event in events if np.isfinite(event.onset) and not is_mark(event.label))
    samples = neural.sample_at(np.array([event.onset for event in events]))
    starts = np.array([trial.start for trial in neural.trials])
    owners = np.searchsorted(starts, samples + 0.5) - 1
    has_zero = neural.onset or neural.onsets
    if np.array_equal(owners, np.arange(len(starts))):
        if not has_zero:
            neural.onsets = tuple(((samples - starts) / rate).tolist())
        if not is_relabelled and not any(trial.label for trial in neural.trials):
            lengths = [trial.stop - trial.start for trial in neural.trials]
            neural.trials = end_to_end(lengths, [event.label for event in events])
    elif not any(trial.label for trial in neural.trials):
        _read_as_runs(neural, len(events))


def _read_as_runs(neural: ChannelGroup, n_events: int) -> None:
    notice(f"The {len(neural.trials)} pieces of the data are read as runs, with {n_events} events in all.")
    neural.are_runs, neural.joins = True, tuple(run.start for run in neural.trials[1:])


def _add_triggers(contents: Contents, neural: ChannelGroup, from_channels: bool) -> None:
    tables = {table.name: table for table in contents.event_tables if table.is_trigger}
    by_source = {name: own_events(table, neural) for name, table in tables.items()}
    own = [event for event in contents.events if not is_mark(event.label)]
    already_read = {event.label.rpartition("/")[0] for event in own}
    for column, channel in enumerate(neural.channels if from_channels else []):
        if channel.type != "stim" or channel.name in tables or channel.name in already_read:
            continue
        if holds_codes(neural, column):
            by_source[channel.name] = code_events(neural, column)
        elif not own:
            notice(f"{channel.name} in {contents.path.name} gives no events: it is no series of codes.")
    if not own:
        contents.events += sorted(event for events in by_source.values() for event in events)
        return
    # The same events are often stored twice, and a channel that rests on one code holds none.
    for name, events in by_source.items():
        if len(without_twin(events, own, neural.sfreq)) > 1:
            notice(
                f"{contents.path.name} has events of its own, so the {len(events)} in {name} are not used. "
                f"To use those, set data.event_channels=[{name}]."
            )


def _suggest_columns(search: EventSearch, onsets: list[Onsets]) -> None:
    """Point to another column where the labels that were taken cannot be classes."""
    neural, better = search.neural, []
    if neural.trials and not neural.are_runs:
        columns = {name: [label_of(value) for value in values] for name, values in neural.metadata.items()}
        better = better_columns([trial.label for trial in neural.trials], columns)
    else:
        tables = [found.table for found in onsets if found.table] if onsets else search.contents.event_tables
        for table in tables:
            columns = {name: column.labels for name, column in table.columns.items() if name != "duration"}
            better += better_columns([event.label for event in table.events], columns)
    if better:
        notice(
            f"The labels of {search.files[0].path.name} are all alike or all different. If the classes are "
            f"in another column ({listing(better, 6)}), name it, as in data.trial_labels={better[0]}."
        )


def _drop_timeless(contents: Contents) -> None:
    timed = [event for event in contents.events if np.isfinite(event.onset)]
    if len(timed) < len(contents.events):
        notice(
            f"{len(contents.events) - len(timed)} event(s) of {contents.path.name} have no onset, or one "
            "outside their run, and are left out."
        )
    contents.events = timed


def _tell_misspelt(contents: Contents, neural: ChannelGroup) -> None:
    spellings: dict[str, list[str]] = {}
    labels = [event.label for event in contents.events] + [trial.label for trial in neural.trials]
    for label in distinct_labels(labels):
        spellings.setdefault(fold(label), []).append(label)
    alike = [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]
    if alike:
        notice(
            f"These labels of {contents.path.name} differ only in spelling, and count as different: "
            f"{listing(alike, 4)}. If they mean the same, correct them."
        )


def _tell_unknown(contents: Contents, neural: ChannelGroup, were_named: bool) -> None:
    if neural.trials and not neural.are_runs:
        n_all = len(neural.trials)
        n_unknown = sum(trial.label is None for trial in neural.trials)
        if n_unknown == n_all and not were_named:
            return
    else:
        unknown = (UNLABELLED,) if contents.classes is None else set(UNKNOWN) - set(contents.classes)
        n_unknown = sum(event.label in unknown for event in contents.events)
        labels = [event.label for event in contents.events if not is_mark(event.label)]
        n_all = sum(contents.classes is None or label in (*contents.classes, *unknown) for label in labels)
    if n_unknown:
        notice(
            f"{n_unknown} of {n_all} trials of {contents.path.name} have no class (NaN, blank or an unknown "
            "cue), so they are not classified. If a file holds the true labels, name it in data.events_path."
        )
