"""One opened recording as a dataset: its inputs, its targets on the neural clock, and its events."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset, Segment
from cortigrasp.data.recording import Event, Recording, Span
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import doubt_stated_eeg, plain_name
from cortigrasp.io.clocks import ChoosePrepare, ClockLink, Prepare, link_files, place
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings, Pick, as_list, by_stream
from cortigrasp.io.events.codes import JOIN, is_bad, is_join, is_mark
from cortigrasp.io.events.gather import gather_events, holds_named_events, reserve_event_channels
from cortigrasp.io.limits import RATE_TOLERANCE, check_fits
from cortigrasp.io.loading.read import (
    assemble,
    events_by_sample,
    give_unit,
    lengths_disagree,
    link_within,
    links_within,
    main_stream,
    settle_rate,
)
from cortigrasp.io.loading.select import choose, choose_inputs, flag_unvouched, matches
from cortigrasp.io.pulses import link_by_pulses
from cortigrasp.io.readers import open_file


def cut_segments(recording: Recording, targets: Array, events: list[Event]) -> list[Segment]:
    """Split at joins or into the recording's trials.

    An event goes to the segment that it starts in. One before the first or after the last sample stays with
    the nearest, so that whoever cuts trials can count it as dropped.
    """
    rate, n_samples = recording.sfreq, recording.n_samples
    bad = np.zeros(n_samples, bool)
    for event in events:
        if is_bad(event.label):
            first = round(event.onset * rate)
            bad[max(first, 0) : max(round((event.onset + event.duration) * rate), first + 1, 0)] = True
    # EEGLAB puts a boundary half a sample before the sample that follows it.
    joins = {int(np.ceil(event.onset * rate - 0.25)) for event in events if is_join(event.label)}
    edges = [0, *sorted(join for join in joins if 0 < join < n_samples), n_samples]
    spans = recording.trials or tuple(Span(*pair) for pair in pairwise(edges))
    zeros = recording.onsets or [recording.onset] * len(spans)
    segments = [
        Segment(recording, start, stop, targets[start:stop], bad[start:stop], [], label, onset=zero)
        for (start, stop, label), zero in zip(spans, zeros, strict=True)
    ]
    starts = np.array([span.start for span in spans])
    for event in sorted(events, key=lambda event: event.onset):
        if not is_bad(event.label) and not is_join(event.label):
            segment = segments[max(int(np.searchsorted(starts, event.onset * rate + 0.5)) - 1, 0)]
            segment.events.append(event._replace(onset=event.onset - segment.start / rate))
    return segments


def load_file(
    contents: Contents,
    behaviour_path: Path | None,
    events_path: Path | None,
    settings: LoadSettings,
    in_memory: Recording | None = None,
) -> Dataset:
    """`in_memory` is the recording that `contents` describes, where that is no file."""
    main_stream(contents, [])
    for stream in contents.streams:
        doubt_stated_eeg(stream)
    behaviour = contents
    if behaviour_path is not None and (
        in_memory is not None
        or settings.target_sheet is not None
        or not behaviour_path.samefile(contents.path)
    ):
        behaviour = open_file(behaviour_path, settings.for_behaviour)
        if behaviour.shortfall:
            notice(f"{behaviour.path.name} seems truncated: {behaviour.shortfall}.")
    wanted = replace(settings, events_path=events_path)
    in_behaviour = (
        events_path is None
        and not holds_named_events(contents, wanted)
        and holds_named_events(behaviour, wanted)
    )
    coded = reserve_event_channels(behaviour if in_behaviour else contents, wanted)
    targets = _choose_targets(contents, behaviour, settings, coded)
    syncs = matches(contents.picks(), str(settings.sync or ""), contents.path.name, "data.sync")
    twins = [] if behaviour is contents else _twins(contents, targets)
    inputs = choose_inputs(contents, settings.neural, targets + twins, coded + syncs)
    unvouched = () if settings.for_decoder else flag_unvouched(contents, settings.neural, inputs)
    neural = main_stream(contents, inputs)
    settle_rate(contents, neural, settings)
    give_unit(contents, inputs, settings.unit)
    for pick in inputs + targets:
        if pick.channel.fault:
            raise CortigraspError(pick.channel.fault)
    for stream in by_stream(targets):
        if stream is not neural:
            settle_rate(behaviour, stream, settings.for_behaviour)
    for stream in by_stream(inputs + targets):
        if stream.remark:
            notice(stream.remark.strip())
    for stream in by_stream(inputs):
        if not link_within(contents, stream, neural).by_sample:
            notice(f"Inputs at {stream.sfreq:g} Hz are resampled to the {neural.sfreq:g} Hz of the others.")
    links = {stream: _link(contents, neural, behaviour, stream, settings) for stream in by_stream(targets)}
    values = _target_values(targets, neural, links, settings.prepare_targets, behaviour)
    if in_behaviour:
        _take_events_of(behaviour, next(iter(links)), contents, neural, wanted)
    else:
        gather_events(contents, neural, wanted)
    if behaviour is not contents:
        for twin in twins:  # the target keeps the name
            twin.channel.name += "-2"
        _adopt(
            contents, neural, behaviour, links, in_behaviour or not (events_path or settings.event_channels)
        )
    recording = _recording(contents, neural, links, in_memory)
    events = events_by_sample(contents.events, neural)
    events += [Event(join / recording.sfreq, 0.0, JOIN) for join in neural.breaks]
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
        unvouched=unvouched,
        classes=contents.classes,
    )


def _recording(
    contents: Contents,
    neural: ChannelGroup,
    links: dict[ChannelGroup, ClockLink],
    in_memory: Recording | None,
) -> Recording:
    recording = assemble(contents, neural, links_within(contents, neural) | links)
    if in_memory is None:
        return recording
    # Samples that nothing renames, scales or adds to are read straight from the caller's object.
    is_same = recording.channel_names == in_memory.channel_names
    is_same &= all(channel.scale == 1 for channel in neural.channels)
    raw = in_memory.raw if is_same else recording.raw
    return replace(recording, raw=raw, sources=(*in_memory.sources, *contents.sources))


def _choose_targets(
    contents: Contents, behaviour: Contents, settings: LoadSettings, coded: list[Pick]
) -> list[Pick]:
    if behaviour is contents or as_list(settings.targets):
        targets = choose(behaviour, settings.targets, "data.targets")
    else:
        main = main_stream(behaviour, [])
        if behaviour.variables and sum(s.n_samples == main.n_samples for s in behaviour.streams) < len(
            behaviour.streams
        ):
            notice(f"The targets are the arrays of {behaviour.path.name} that are as long as {main.name}.")
        word = str(settings.target_sync or settings.sync or "")
        syncs = matches(behaviour.picks(), word, behaviour.path.name, "data.target_sync")
        targets = [
            pick
            for pick in behaviour.picks()
            if pick not in syncs + coded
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
    bad = [pick.name for pick in targets if pick.channel.bad]
    if bad:
        notice(f"Marked bad in {behaviour.path.name}, but decoded as asked: {listing(bad)}.")
    return targets


def _link(
    contents: Contents,
    neural: ChannelGroup,
    behaviour: Contents,
    stream: ChannelGroup,
    settings: LoadSettings,
) -> ClockLink:
    pulsed = settings.sync is not None or settings.target_sync is not None
    if pulsed and settings.target_offset is not None:
        raise CortigraspError(
            "data.sync and data.target_offset both say how the clocks relate. Set only one."
        )
    if pulsed:
        sync = str(settings.sync if settings.sync is not None else settings.target_sync)
        target_sync = str(settings.target_sync if settings.target_sync is not None else settings.sync)
        return link_by_pulses(contents, neural, sync, behaviour, stream, target_sync)
    if behaviour is contents and settings.target_offset is None:
        if lengths_disagree(stream, neural):
            own, wanted = (f"{np.ptp(one.span):.4g} s at {one.sfreq:.4g} Hz" for one in (stream, neural))
            raise CortigraspError(
                f"In {contents.path.name}, {stream.name or 'the behaviour'} lasts {own} and the inputs last "
                f"{wanted}, "
                "so a rate or a unit of time is probably wrong. Give the true rate in data.target_sfreq or "
                "data.sfreq, or if both are right, the behaviour's start in data.target_offset."
            )
        return link_within(contents, stream, neural)
    return link_files(behaviour, stream, contents, neural, settings.target_offset)


def _target_values(
    targets: list[Pick],
    neural: ChannelGroup,
    links: dict[ChannelGroup, ClockLink],
    prepare: ChoosePrepare | None,
    behaviour: Contents,
) -> Array:
    groups: dict[tuple[ChannelGroup, Prepare | None], list[int]] = {}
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
        if stream.sfreq and neural.sfreq and abs(stream.sfreq / neural.sfreq - 1) > RATE_TOLERANCE:
            notice(
                f"{listing((targets[k].name for k in places), 4)} in {behaviour.path.name}: resampled from "
                f"{stream.sfreq:.6g} Hz to the neural {neural.sfreq:.6g} Hz."
            )
    return values


def _take_events_of(
    behaviour: Contents, stream: ChannelGroup, contents: Contents, neural: ChannelGroup, wanted: LoadSettings
) -> None:
    """Read the named events in the behaviour file. `_adopt` then moves them to the neural clock."""
    stream.sfreq = stream.sfreq or neural.sfreq
    gather_events(behaviour, stream, wanted)
    if not all(is_mark(event.label) for event in contents.events):
        notice(f"The events that you named in {behaviour.path.name} replace those of {contents.path.name}.")
    contents.events = [event for event in contents.events if is_mark(event.label)]
    contents.classes = behaviour.classes
    if len(stream.trials) == len(neural.trials):
        pairs = zip(neural.trials, stream.trials, strict=True)
        neural.trials = tuple(own._replace(label=other.label) for own, other in pairs)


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
    contents: Contents,
    neural: ChannelGroup,
    behaviour: Contents,
    links: dict[ChannelGroup, ClockLink],
    with_events: bool,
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
    with_events &= all(is_mark(event.label) for event in contents.events)
    contents.events += [
        event._replace(onset=offset + link.slope * event.onset)
        for event in behaviour.events
        if is_bad(event.label) or (with_events and not is_join(event.label))
    ]
