"""Settle a recording's events and the classes of its trials, from its own and those that the user names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cortigrasp.data.recording import UNLABELLED, Event, end_to_end
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import BRAIN_TYPES
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings, Pick, as_list
from cortigrasp.io.events.classes import (
    UNKNOWN,
    changes_within_cuts,
    find_labels,
    label_cut_trials,
    label_events,
    unasked_labels,
)
from cortigrasp.io.events.codes import code_events, counted, holds_codes, is_mark, without_twin
from cortigrasp.io.events.onsets import (
    EventSearch,
    Onsets,
    drop_events_in_gaps,
    find_onsets,
    own_events,
    variable_named,
)
from cortigrasp.io.events.table import EventTable, better_columns, find_name, label_of
from cortigrasp.io.limits import library_errors
from cortigrasp.io.loading.select import matches
from cortigrasp.io.readers import READERS, header_of, open_file, reader_of
from cortigrasp.io.tables.events import check_events_unit, has_onsets, label_columns, parse_event_table
from cortigrasp.io.tables.text import is_missing, looks_numeric, read_lines, split

# Sample, perhaps seconds, the code before, and the code.
_MNE_EVENT = re.compile(r"\s*\d+[ \t]+(\d+\.\d+[ \t]+)?-?\d+[ \t]+-?\d+\s*")


def open_events_file(
    path: Path, hints: LoadSettings, unit: str | None, onset_names: Sequence[str], label_name: str | None
) -> Contents:
    """Return the file with its events as its first event table, or with what else it holds as arrays."""
    reader = reader_of(header_of(path))
    if isinstance(reader, READERS["table"]):
        return _text_file(path, hints, unit, onset_names, label_name)
    try:
        contents = open_file(path, LoadSettings())
    except CortigraspError:
        if reader.name != "FIF":
            raise
        return _mne_file(path, _mne_fif(path))
    if contents.events:
        contents.event_tables.insert(0, EventTable(path.name, contents.events))
    return contents


def _text_file(
    path: Path, hints: LoadSettings, unit: str | None, onset_names: Sequence[str], label_name: str | None
) -> Contents:
    lines, separator = read_lines(path, hints)
    filled = [line for line in lines if line.strip()]
    if filled and filled[0].startswith("# MNE-Annotations"):
        return _mne_file(path, _mne_text(path, filled))
    if filled and all(map(_MNE_EVENT.fullmatch, filled)):
        rows = np.array([line.split() for line in filled], dtype=float)
        if (np.diff(rows[:, 0]) >= 0).all():
            # MNE's older writer starts with a row that holds no event.
            return _mne_file(path, _mne_events(path, rows[1:] if rows[0, -1] == 0 else rows))
    contents = Contents(path, "table", [])
    if not has_onsets(lines, separator, onset_names):
        contents.arrays = _lone_column(filled, separator) or label_columns(lines, separator, label_name)
    if not contents.arrays:
        contents.event_tables = [parse_event_table(path, lines, separator, hints, unit, onset_names)]
    return contents


def _lone_column(lines: list[str], separator: str) -> dict[str, list[str] | np.ndarray]:
    """Read a bare list of labels or onsets. Its first line is a name if it is the only one of its kind."""
    rows = [split(line, separator) for line in lines]
    if len(rows) == 1 and all(map(looks_numeric, rows[0])):
        rows = [[cell] for cell in rows[0]]
    if len(rows) < 2 or any(len(row) > 1 for row in rows):
        return {}
    cells = [row[0] if row else "" for row in rows]
    name = "labels"
    if not looks_numeric(cells[0]) and not is_missing(cells[0]) and cells[0] not in cells[1:]:
        name, *cells = cells
    try:
        numbers = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    except ValueError:
        return {name: cells}
    return {"onsets" if name == "labels" and (np.diff(numbers) > 0).all() else name: numbers}


def _stated_origin(lines: list[str]) -> float | None:
    for line in lines[:3]:
        with suppress(ValueError):
            date = datetime.fromisoformat(line.removeprefix("# orig_time :").strip())
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return None


def _mne_file(path: Path, table: EventTable) -> Contents:
    return Contents(path, "MNE", [], event_tables=[table])


def _mne_events(path: Path, rows: np.ndarray) -> EventTable:
    events = [Event(float(row[0]), 0.0, str(int(row[-1]))) for row in rows]
    return EventTable(path.name, events, in_samples=True, uncropped=True)


def _mne_text(path: Path, lines: list[str]) -> EventTable:
    """MNE's own reader takes no text, and knows one encoding."""
    rows = (line.split(",")[:3] for line in lines if not line.startswith("#"))
    with library_errors(path, "MNE's annotations"):
        events = [Event(float(onset), float(duration), label.strip()) for onset, duration, label in rows]
    events.sort(key=lambda event: event.onset)
    return EventTable(path.name, events, uncropped=True, began=_stated_origin(lines))


def _mne_fif(path: Path) -> EventTable:
    import mne

    with library_errors(path, "MNE's events or annotations"), mne.use_log_level("error"):
        with suppress(ValueError):
            return _mne_events(path, mne.read_events(path))
        notes = mne.read_annotations(path)
    rows = zip(notes.onset.tolist(), notes.duration.tolist(), notes.description.tolist(), strict=True)
    began = notes.orig_time.timestamp() if notes.orig_time else None
    return EventTable(path.name, [Event(*row) for row in rows], uncropped=True, began=began)


def holds_named_events(contents: Contents, settings: LoadSettings) -> bool:
    """Say whether a file has anything of a name that the settings give for onsets or classes."""
    names = [name for table in contents.event_tables for name in (table.name, *table.columns)]
    names += [name for stream in contents.streams for name in stream.metadata]
    for word in as_list(settings.event_channels) + as_list(settings.trial_labels):
        if find_name(names, word) or variable_named(contents.arrays, word) is not None:
            return True
        if matches(contents.picks(), word, contents.path.name, "data.event_channels"):
            return True
    return False


def reserve_event_channels(contents: Contents, settings: LoadSettings) -> list[Pick]:
    """Return the channels that onsets or classes are read from, and keep them out of the inputs."""
    picks, name = contents.picks(), contents.path.name
    found = [
        pick
        for word in as_list(settings.event_channels)
        for pick in matches(picks, word, name, "data.event_channels")
    ]
    if settings.label_name is not None and not any(stream.metadata for stream in contents.streams):
        found += matches(picks, settings.label_name, name, "data.trial_labels")
    for pick in found:
        if pick.channel.type in (*BRAIN_TYPES, "misc"):
            pick.channel.type, pick.channel.set_aside = "misc", True
    return found


def gather_events(
    contents: Contents, neural: ChannelGroup, settings: LoadSettings, *, triggers: bool = True
) -> None:
    """Let events that the user names replace the file's own, and triggers stand in where it has none."""
    unit = None if settings.events_unit is None else str(settings.events_unit)
    check_events_unit(unit)
    words, label_name, outside = as_list(settings.event_channels), settings.label_name, None
    if settings.events_path is not None:
        outside = open_events_file(settings.events_path, settings.for_text, unit, words, label_name)
        contents.sources.append(settings.events_path)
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
