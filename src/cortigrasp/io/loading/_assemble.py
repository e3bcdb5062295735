"""Make one recording of a file's streams, on the samples of one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._recording import Event, Recording
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import ChannelGroup, Contents, Pick, by_stream
from cortigrasp.io._events import JOIN
from cortigrasp.io.alignment._clocks import ClockLink, link_by_length, place


def link_within(contents: Contents, stream: ChannelGroup, neural: ChannelGroup) -> ClockLink:
    """Link two streams of one file."""
    if stream is neural:
        return ClockLink(by_sample=True)
    stamped = stream.times is not None and neural.times is not None
    if stream.sfreq and not stream.trials and not neural.trials and (contents.shared_clock or stamped):
        same = stream.n_samples == neural.n_samples and stream.span == neural.span
        return ClockLink(by_sample=same)
    return link_by_length(stream, neural, f"{stream.name} in {contents.path.name}")


def links_within(contents: Contents, neural: ChannelGroup) -> dict[ChannelGroup, ClockLink]:
    """Link every stream that can be: a MATLAB file also holds arrays that are no signals."""
    links = {}
    for stream in contents.streams:
        try:
            links[stream] = link_within(contents, stream, neural)
        except CortigraspError:
            continue
    return links


@dataclass
class _OnOneClock:
    """The source of a recording. A channel at another rate is resampled whole, when it is first read."""

    picks: list[Pick]
    neural: ChannelGroup
    links: dict[ChannelGroup, ClockLink]
    placed: dict[Pick, Array] = field(default_factory=dict)

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> Array:
        picks = [self.picks[k] for k in columns]
        groups = by_stream(picks)
        if list(groups) == [self.neural]:
            return self.neural.read([pick.column for pick in picks], start, stop)
        values = np.empty((stop - start, len(picks)))
        for stream, places in groups.items():
            if self.links[stream].by_sample:
                values[:, places] = stream.read([picks[k].column for k in places], start, stop)
                continue
            for k in places:
                if picks[k] not in self.placed:
                    self.placed[picks[k]] = place(stream, [picks[k].column], self.neural, self.links[stream])
                values[:, k] = self.placed[picks[k]][start:stop, 0]
        return values

    def __deepcopy__(self, memo: dict[int, object]) -> "_OnOneClock":
        return self  # MNE copies a Raw for many of its methods, and nothing here is ever changed


def events_by_sample(events: list[Event], stream: ChannelGroup) -> list[Event]:
    """Move events from the file's clock to that of the samples laid end to end."""
    rate = stream.sfreq or 1.0
    if stream.times is None:
        return [event._replace(onset=event.onset - stream.start) for event in events]
    onsets = np.array([event.onset for event in events])
    starts = stream.sample_at(onsets) / rate
    stops = stream.sample_at(onsets + [event.duration for event in events]) / rate
    return [
        Event(round(start, 9), round(stop - start, 9), event.label)
        for start, stop, event in zip(starts.tolist(), stops.tolist(), events, strict=True)
    ]


def assemble(contents: Contents, neural: ChannelGroup, links: dict[ChannelGroup, ClockLink]) -> Recording:
    """Make a recording of the linked streams, on the samples of one."""
    from cortigrasp.io._raw import LazyRaw, annotations_of

    assert neural.sfreq is not None
    picks = contents.picks()
    picks = [p for p in picks if p.stream in links] + [
        Pick(stream, k)
        for stream in links
        if stream not in contents.streams
        for k in range(len(stream.channels))
    ]
    channels = [replace(pick.channel) for pick in picks]
    raw = LazyRaw(channels, neural.sfreq, neural.n_samples, _OnOneClock(picks, neural, links))
    raw.info["line_freq"], raw.info["description"] = contents.line_freq, contents.description
    events = events_by_sample(contents.events, neural)
    inside = [e for e in events if e.onset + e.duration >= 0 and e.onset <= neural.n_samples / neural.sfreq]
    if len(inside) < len(events):
        notice(
            f"{len(events) - len(inside)} of {len(events)} events lie outside the data of "
            f"{contents.path.name}."
        )
    joins = [Event(join / neural.sfreq, 0.0, JOIN) for join in neural.joins]
    raw.set_annotations(annotations_of(inside + joins), emit_warning=False, verbose="error")
    units = {channel.name: channel.unit for channel in channels}
    sources = (contents.path, *contents.sources)
    if neural.are_runs:
        return Recording(raw, units, sources=sources, classes=contents.classes)
    return Recording(
        raw, units, neural.trials, sources, neural.onset, neural.onsets, neural.metadata, contents.classes
    )
