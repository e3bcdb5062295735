"""From files and settings to a dataset."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._behaviour import events_from_channel, events_from_file, link_files
from cortigrasp.io._channels import plain_name
from cortigrasp.io._clocks import ChoosePrepare, Link, Prepare, place
from cortigrasp.io._contents import Contents, Floats, Hints, Pick, Request, Stream, as_list, by_stream
from cortigrasp.io._dataset import Dataset
from cortigrasp.io._events import JOIN, is_bad, is_join, trigger_events
from cortigrasp.io._limits import check_fits
from cortigrasp.io._open import Paths, find_files, open_file
from cortigrasp.io._pulses import link_by_pulses
from cortigrasp.io._read import (
    assemble,
    clock_of,
    events_by_sample,
    give_unit,
    link_within,
    links_within,
    rename_channels,
    settle_rate,
)
from cortigrasp.io._segments import cut_segments, merge
from cortigrasp.io._select import choose, choose_inputs, matches
from cortigrasp.recording import Event, Recording


@dataclass(frozen=True)
class _Choice:
    """The settings that hold for every file."""

    neural: Request
    targets: Request
    prepare: ChoosePrepare | None
    hints: Hints = field(default_factory=Hints)
    target_hints: Hints = field(default_factory=lambda: Hints(role="target_"))
    unit: str | None = None
    offset: float | None = None
    sync: str | None = None
    target_sync: str | None = None
    event_channels: Request = None
    events_unit: str | None = None


def load_dataset(
    path: Paths,
    *,
    neural: Request = None,
    targets: Request = None,
    target_path: Paths | None = None,
    sfreq: float | None = None,
    channel_names: Sequence[str] | None = None,
    events_path: Paths | None = None,
    target_sfreq: float | None = None,
    unit: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    target_time: str | None = None,
    target_time_unit: str | None = None,
    target_offset: float | None = None,
    sync: str | None = None,
    target_sync: str | None = None,
    event_channels: Request = None,
    events_unit: str | None = None,
    trial_labels: str | None = None,
    axes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    target_sheet: str | None = None,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    run: str | int | None = None,
    prepare_targets: ChoosePrepare | None = None,
) -> Dataset:
    """Read recordings, choose their inputs and targets, and put the targets on the neural clock.

    Each keyword but the last is the setting `data.<keyword>` of docs/formats.md.
    `prepare_targets(name, type)` may give a function for that target, which gets each stretch without NaN
    at the behaviour's own rate.
    """
    hints = Hints(sfreq, channel_names, time, time_unit, encoding, decimal, sheet, axes, trial_labels)
    target_hints = Hints(
        target_sfreq, None, target_time, target_time_unit, encoding, decimal, target_sheet, role="target_"
    )
    choice = _Choice(
        *(neural, targets, prepare_targets, hints, target_hints, unit),
        *(
            target_offset,
            sync,
            target_sync,
            event_channels,
            None if events_unit is None else str(events_unit),
        ),
    )
    files = find_files(path, "data.path", {"subject": subject, "session": session, "task": task, "run": run})
    behaviours = _one_each(target_path, "data.target_path", files)
    event_tables = _one_each(events_path, "data.events_path", files)
    opened = [open_file(file, hints) for file in files]
    for contents in opened:
        if contents.shortfall:
            raise CortigraspError(
                f"{contents.path.name} is truncated: {contents.shortfall}. Copy the file again, or if it "
                "was shortened on purpose, correct what still promises more."
            )
        rename_channels(contents, hints, neural)
        _spell_like(contents, opened[0])
    parts = [_load(*each, choice) for each in zip(opened, behaviours, event_tables, strict=True)]
    return _merge(parts, opened)


def build_dataset(
    recordings: Sequence[Recording],
    *,
    neural: Request = None,
    targets: Request = None,
    prepare_targets: ChoosePrepare | None = None,
) -> Dataset:
    """Choose the inputs and targets of recordings that are in memory."""
    from cortigrasp.io._raw import contents_of

    if not recordings:
        raise CortigraspError("There is no recording. Give a list of at least one.")
    opened = [contents_of(one, Path(f"recording {k + 1}"), "") for k, one in enumerate(recordings)]
    choice = _Choice(neural, targets, prepare_targets)
    parts = [
        _load(contents, None, None, choice, one) for contents, one in zip(opened, recordings, strict=True)
    ]
    return _merge(parts, opened)


def _merge(parts: list[Dataset], opened: list[Contents]) -> Dataset:
    bad = [{pick.name for pick in contents.picks() if pick.channel.bad} for contents in opened]
    return merge(parts, [contents.path.name for contents in opened], bad)


def _one_each(paths: Paths | None, key: str, files: list[Path]) -> Sequence[Path | None]:
    if paths is None:
        return [None] * len(files)
    found = find_files(paths, key)
    if len(found) != len(files):
        raise CortigraspError(
            f"data.path means {len(files)} file(s), and {key} means {len(found)}. Give one for each, in the "
            "same order."
        )
    return found


def _spell_like(contents: Contents, first: Contents) -> None:
    """Give channels the first file's names, where they differ only in case or padding or are mere numbers."""
    names = [pick.name for pick in first.picks()]
    counts = Counter(map(plain_name, names))
    spelling = {plain_name(name): name for name in names if counts[plain_name(name)] == 1}
    taken = {pick.name for pick in contents.picks()}
    for pick in contents.picks():
        new = spelling.get(plain_name(pick.name), pick.name)
        if new not in taken:
            pick.channel.name = new
            taken.add(new)
    if len(contents.streams) == len(first.streams) == 1 and contents.variables:
        # A file's only matrix is often named after its run.
        own, model = contents.streams[0], first.streams[0]
        for channel in own.channels:
            if channel.name.startswith(own.name):
                channel.name = model.name + channel.name.removeprefix(own.name)
        own.name = model.name


def _load(
    contents: Contents,
    behaviour_path: Path | None,
    events_path: Path | None,
    choice: _Choice,
    recording: Recording | None = None,
) -> Dataset:
    clock_of(contents, [])
    behaviour = contents
    if behaviour_path is not None and not (
        behaviour_path.samefile(contents.path) and choice.target_hints.sheet is None
    ):
        behaviour = open_file(behaviour_path, choice.target_hints)
        if behaviour.shortfall:
            notice(f"{behaviour.path.name} seems truncated: {behaviour.shortfall}.")
    targets = _choose_targets(contents, behaviour, choice)
    coded = choose(contents, choice.event_channels, "data.event_channels")
    syncs = matches(contents.picks(), str(choice.sync or ""), contents.path.name, "data.sync")
    twins = [] if behaviour is contents else _twins(contents, targets)
    inputs = choose_inputs(contents, choice.neural, targets + twins, coded + syncs)
    neural = clock_of(contents, inputs)
    settle_rate(contents, neural, choice.hints)
    give_unit(contents, inputs, choice.unit)
    if choice.hints.trial_labels is not None and not contents.variables:
        raise CortigraspError(
            f"data.trial_labels names a MATLAB or NumPy variable, and {contents.path.name} has none. Leave "
            "it out."
        )
    for pick in inputs + targets:
        if pick.channel.fault:
            raise CortigraspError(pick.channel.fault)
    for stream in by_stream(targets):
        if stream is not neural:
            settle_rate(behaviour, stream, choice.target_hints)
    for stream in by_stream(inputs + targets):
        if stream.remark:
            notice(stream.remark.strip())
    for stream in by_stream(inputs):
        if not link_within(contents, stream, neural).by_sample:
            notice(f"Inputs at {stream.sfreq:g} Hz are resampled to the {neural.sfreq:g} Hz of the others.")
    links = {stream: _link(contents, neural, behaviour, stream, choice) for stream in by_stream(targets)}
    values = _target_values(targets, neural, links, choice.prepare, behaviour)
    _gather_events(contents, neural, coded, events_path, choice)
    if behaviour is not contents:
        for twin in twins:  # the target keeps the name
            twin.channel.name += "-2"
        _adopt(contents, neural, behaviour, links, events_path is None and not coded)
    recording = recording or assemble(contents, neural, links_within(contents, neural) | links)
    events = events_by_sample(contents.events, neural)
    events += [Event(join / recording.sfreq, 0.0, JOIN) for join in neural.joins]
    readable = set(recording.channel_names)
    every = [*contents.picks(), *(Pick(stream, k) for stream in links for k in range(len(stream.channels)))]
    channels = [pick.channel for pick in every if pick.name in readable]
    return Dataset(
        segments=cut_segments(recording, values, events),
        sfreq=recording.sfreq,
        neural=[pick.name for pick in inputs],
        targets=[pick.name for pick in targets],
        types={channel.name: channel.type for channel in channels},
        units={channel.name: channel.unit for channel in channels},
        positions={channel.name: channel.position for channel in channels if channel.position is not None},
        line_freq=contents.line_freq,
        cut=bool(recording.trials),
        sources=recording.sources,
    )


def _choose_targets(contents: Contents, behaviour: Contents, choice: _Choice) -> list[Pick]:
    if behaviour is contents or as_list(choice.targets):
        targets = choose(behaviour, choice.targets, "data.targets")
    else:
        main = clock_of(behaviour, [])
        if behaviour.variables and sum(s.n_samples == main.n_samples for s in behaviour.streams) < len(
            behaviour.streams
        ):
            notice(f"The targets are the arrays of {behaviour.path.name} that are as long as {main.name}.")
        word = str(choice.target_sync or choice.sync or "")
        syncs = matches(behaviour.picks(), word, behaviour.path.name, "data.target_sync")
        targets = [
            pick
            for pick in behaviour.picks()
            if pick not in syncs
            and pick.channel.type != "stim"
            and (
                pick.stream.n_samples == main.n_samples
                if behaviour.variables
                else pick.stream.sfreq or pick.stream is main
            )
        ]
        if not targets:
            raise CortigraspError(
                f"{behaviour.path.name} holds only triggers. Name a column in data.targets."
            )
    if bad := [pick.name for pick in targets if pick.channel.bad]:
        notice(f"Marked bad in {behaviour.path.name}, but decoded as asked: {listing(bad)}.")
    return targets


def _link(contents: Contents, neural: Stream, behaviour: Contents, stream: Stream, choice: _Choice) -> Link:
    pulsed = choice.sync is not None or choice.target_sync is not None
    if pulsed and choice.offset is not None:
        raise CortigraspError(
            "data.sync and data.target_offset both say how the clocks relate. Set only one."
        )
    if pulsed:
        sync = str(choice.sync if choice.sync is not None else choice.target_sync)
        target_sync = str(choice.target_sync if choice.target_sync is not None else choice.sync)
        return link_by_pulses(contents, neural, sync, behaviour, stream, target_sync)
    if behaviour is contents and choice.offset is None:
        return link_within(contents, stream, neural)
    return link_files(behaviour, stream, contents, neural, choice.offset)


def _target_values(
    targets: list[Pick],
    neural: Stream,
    links: dict[Stream, Link],
    prepare: ChoosePrepare | None,
    behaviour: Contents,
) -> Floats:
    groups: dict[tuple[Stream, Prepare | None], list[int]] = {}
    for k, pick in enumerate(targets):
        groups.setdefault(
            (pick.stream, prepare(pick.name, pick.channel.type) if prepare else None), []
        ).append(k)
    check_fits(8 * len(targets) * neural.n_samples, f"Holding {len(targets)} targets")
    values = np.empty((neural.n_samples, len(targets) * (len(groups) != 1)))
    for (stream, operation), places in groups.items():
        placed = place(stream, [targets[k].column for k in places], neural, links[stream], operation)
        if len(groups) == 1:
            values = placed
        else:
            values[:, places] = placed
        if stream.sfreq and neural.sfreq and abs(stream.sfreq / neural.sfreq - 1) > 1e-3:
            notice(
                f"{listing((targets[k].name for k in places), 4)} in {behaviour.path.name}: resampled from "
                f"{stream.sfreq:.6g} Hz to the neural {neural.sfreq:.6g} Hz."
            )
    return values


def _gather_events(
    contents: Contents, neural: Stream, coded: list[Pick], events_path: Path | None, choice: _Choice
) -> None:
    """Let events that the user names replace the file's own, and triggers stand in where it has none."""
    asked = [e for pick in coded for e in events_from_channel(pick, choice.events_unit, contents, neural)]
    if events_path is not None:
        asked += events_from_file(events_path, choice.hints, choice.events_unit, contents, neural)
        contents.sources.append(events_path)
    marks = [event for event in contents.events if is_bad(event.label) or is_join(event.label)]
    if asked:
        contents.events = marks + asked
    elif len(marks) == len(contents.events):
        contents.events = marks + trigger_events(neural)


def _twins(contents: Contents, targets: list[Pick]) -> list[Pick]:
    """Return the channels that are named like a target in another file: one signal, recorded twice."""
    names = {plain_name(pick.name) for pick in targets}
    return [
        pick
        for pick in contents.picks()
        if plain_name(pick.name) in names
        and not re.fullmatch(rf"(ch|{re.escape(pick.stream.name)}_)?\d+", pick.name)
    ]


def _adopt(
    contents: Contents, neural: Stream, behaviour: Contents, links: dict[Stream, Link], with_events: bool
) -> None:
    """Take over the behaviour file's sources, bad spans and, if there are no others, events."""
    contents.sources += [behaviour.path, *behaviour.sources]
    taken = {pick.name for pick in contents.picks()}
    for stream in links:
        for channel in stream.channels:
            while channel.name in taken:
                channel.name += "-target"
            taken.add(channel.name)
    stream, link = next(iter(links.items()))
    offset = neural.span[0] - stream.span[0] if link.by_sample else link.offset
    with_events &= all(is_bad(event.label) or is_join(event.label) for event in contents.events)
    contents.events += [
        event._replace(onset=offset + link.slope * event.onset)
        for event in behaviour.events
        if is_bad(event.label) or (with_events and not is_join(event.label))
    ]
