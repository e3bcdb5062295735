"""Read a file as one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.recording import Event, Recording
from cortigrasp.errors import CortigraspError, MissingRateError, listing, notice, suggest
from cortigrasp.io.channels import (
    guess_type,
    is_physical,
    is_vouched_for,
    set_aside_auxiliary,
    set_unit,
    volts_per,
)
from cortigrasp.io.clocks import ClockLink, link_by_length, place
from cortigrasp.io.contents import (
    Channel,
    ChannelGroup,
    Contents,
    LoadSettings,
    Pick,
    Request,
    as_list,
    by_stream,
)
from cortigrasp.io.events.codes import JOIN
from cortigrasp.io.events.gather import gather_events, reserve_event_channels
from cortigrasp.io.limits import RATE_TOLERANCE
from cortigrasp.io.loading.select import choose
from cortigrasp.io.readers import find_files, open_file
from cortigrasp.settings.data import DataSettings

_WILD_RATIO = 20
_OF_RUNS = (
    "labels",
    "classes",
    "file_labels",
    "sessions",
    "subjects",
    "session_pattern",
    "subject_pattern",
    "sync",
)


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
    from cortigrasp.io.mne_objects import LazyRaw, annotations_of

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
    joins = [Event(join / neural.sfreq, 0.0, JOIN) for join in neural.breaks]
    seconds = neural.n_samples / neural.sfreq
    inside = [e._replace(duration=min(e.duration, seconds - e.onset)) for e in inside]
    raw.set_annotations(annotations_of(inside + joins), emit_warning=False, verbose="error")
    units = {channel.name: channel.unit for channel in channels}
    sources = (contents.path, *contents.sources)
    if neural.are_runs:
        return Recording(raw, units, sources=sources, classes=contents.classes)
    return Recording(
        raw, units, neural.trials, sources, neural.onset, neural.onsets, neural.metadata, contents.classes
    )


def read(path: str | PathLike[str], **settings: Any) -> Recording:
    """Open a file, or one recording of a BIDS root. Binary formats are read in chunks, on demand.

    Each keyword means what the setting `data.<keyword>` does; see docs/formats.md.

    Parameters
    ----------
    path : str or path
        The file, a pattern that means one file, or a BIDS root.
    sfreq : float, optional
        The sampling rate in Hz, for a file that states none. It never resamples.
    channel_names : sequence of str, optional
        One name for each channel of the neural matrix.
    unit : {"V", "mV", "uV", "nV"}, optional
        The unit of the channels for which the file states none.
    neural : str, optional
        Where a file has several streams or variables, the one whose samples the recording has. The others
        are put on its clock.
    time, time_unit : str, optional
        The column or variable of time stamps ("none" ignores it), and its unit.
    encoding, decimal, sheet : str, optional
        A table's code page, its decimal mark ("point" or "comma"), and a workbook's sheet.
    board : str, optional
        The BrainFlow board that wrote a table with no header, such as "cyton".
    axes : sequence of str, optional
        The order of "time", "channels" and "trials" in an array.
    events_path : str or path, optional
        A file with the events, or with the labels alone.
    event_channels : str or sequence of str, optional
        The channels, columns, variables or streams that hold the onsets.
    events_unit : {"s", "ms", "samples"}, optional
        The unit of onsets that state none.
    trial_labels : str, optional
        The column, variable, channel or stream that holds the classes.
    spike_bin : float, optional
        The width in seconds of the bins in which an NWB file's units are counted.
    subject, session, task, run : str, optional
        What to take from a BIDS root.
    **settings
        The keywords above. Any other is refused, with a message that says where it belongs.

    Returns
    -------
    Recording
        Its voltages are in volts, and its `raw` is an `mne.io.Raw`.

    Raises
    ------
    CortigraspError
        If the file is damaged or in no known format, or a keyword does not fit it. Settings of a whole
        run, such as `targets`, are refused too.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/session.npz", eeg=np.ones((500, 3)), fs=250)
    ...     recording = cg.read(f"{folder}/session.npz", channel_names=["C3", "Cz", "C4"], unit="uV")
    >>> recording.sfreq, float(recording.get(["Cz"]).max())
    (250.0, 1e-06)
    """
    _refuse(settings)
    hints = LoadSettings(**settings)
    file, neural = _only_file(path, "the path", hints.entities), hints.neural
    if hints.events_path is not None:
        hints = replace(hints, events_path=_only_file(hints.events_path, "events_path", {}))
    contents = open_file(file, hints)
    rename_channels(contents, hints, neural)
    stream = main_stream(contents, choose(contents, neural, "data.neural"))
    settle_rate(contents, stream, hints)
    give_unit(contents, [Pick(stream, k) for k in range(len(stream.channels))], hints.unit)
    for message in (stream.remark, *(channel.fault for channel in stream.channels)):
        if message:
            notice(message.strip())
    if contents.shortfall:
        notice(f"{contents.path.name} seems truncated: {contents.shortfall}.")
    reserve_event_channels(contents, hints)
    gather_events(contents, stream, hints, triggers=False)  # the trigger channels stay channels
    return assemble(contents, stream, links_within(contents, stream))


def _refuse(keywords: dict[str, object]) -> None:
    known = list(DataSettings.specs())
    for key in keywords:
        if key not in known:
            raise CortigraspError(f"read has no keyword {key!r}.{suggest(key, known)} See help(cg.read).")
        if key.startswith("target") or key in _OF_RUNS:
            raise CortigraspError(
                f"{key} is a setting of runs only, and read gives one whole recording. Pass it to cg.run, "
                f'as in {{"data.{key}": ...}}.'
            )


def _only_file(path: str | PathLike[str], key: str, entities: dict[str, object]) -> Path:
    files = find_files(path, key, entities)
    if len(files) > 1:
        raise CortigraspError(
            f"{path} means {len(files)} recordings: {listing(f.name for f in files)}. Name one file or run."
        )
    return files[0]


def main_stream(contents: Contents, picks: list[Pick]) -> ChannelGroup:
    """Return the stream that holds most of some channels' samples, or with none given the main one."""
    if not contents.streams:
        holds = f"the variables {listing(contents.variables)}" if contents.variables else "only events"
        raise CortigraspError(
            f"{contents.path.name} holds no signal, but {holds}. Name the file with the signals; "
            "one with events alone goes in data.events_path."
        )
    places = by_stream(picks)
    return max(places, key=lambda stream: len(places[stream]) * stream.n_samples, default=contents.streams[0])


def rename_channels(contents: Contents, hints: LoadSettings, neural: Request) -> None:
    asked = [stream for stream in contents.streams if stream.name in as_list(neural)]
    names = list(hints.channel_names or _names_of_twin(contents, asked))
    if not names or not contents.streams:
        return
    for pick in contents.picks() if asked and contents.variables else []:
        if pick.stream not in asked and pick.name in names and len(pick.stream.channels) == len(names):
            pick.channel.name = f"{pick.stream.name}_{pick.column + 1}"
    asked = asked or contents.streams
    stream = next((stream for stream in asked if len(stream.channels) == len(names)), asked[0])
    if len(stream.channels) != len(names):
        raise CortigraspError(
            f"data.channel_names has {len(names)} names, and {stream.name or contents.path.name} has "
            f"{len(stream.channels)} channels. Give one name for each, in the file's order."
        )
    others = [pick.name for pick in contents.picks() if pick.stream is not stream]
    repeated = [name for k, name in enumerate(names) if name in names[:k] or name in others]
    if repeated:
        raise CortigraspError(f"data.channel_names repeats {repeated[0]!r}. Give each channel its own name.")
    for channel, name in zip(stream.channels, names, strict=True):
        named = guess_type(name)
        channel.name, channel.repeats, channel.type = name, "", named or channel.type
        channel.guessed &= named is None
    set_aside_auxiliary(stream)


def _names_of_twin(contents: Contents, asked: list[ChannelGroup]) -> list[str]:
    """A file's one list of names holds for `x_test` as it does for `x_train`."""

    def is_numbered(stream: ChannelGroup) -> bool:
        return all(channel.name == f"{stream.name}_{k + 1}" for k, channel in enumerate(stream.channels))

    if len(asked) != 1 or not contents.variables or not is_numbered(asked[0]):
        return []
    twins = [
        own
        for own in contents.streams
        if len(own.channels) == len(asked[0].channels) > 1 and not is_numbered(own)
    ]
    return [channel.name for channel in twins[0].channels] if len(twins) == 1 else []


def lengths_disagree(stream: ChannelGroup, other: ChannelGroup) -> bool:
    """Say whether one stream lasts so much longer than another of its file that a clock must be wrong."""
    if stream.trials or other.trials or not (stream.sfreq and other.sfreq):
        return False
    shorter, longer = sorted(float(np.ptp(own.span)) for own in (stream, other))
    return longer > _WILD_RATIO * shorter


def settle_rate(contents: Contents, stream: ChannelGroup, hints: LoadSettings) -> None:
    """Give a stream the user's rate, unless the file contradicts it and agrees with itself."""
    name, key = f"{stream.name} in {contents.path.name}".removeprefix(" in "), hints.key("sfreq")
    if hints.sfreq is None:
        if stream.sfreq is None and not hints.role:
            raise MissingRateError(f"{name} {stream.no_rate_because}. Give the rate in Hz, as in {key}=1000.")
        return
    # Time stamps give only an estimate.
    tolerance = RATE_TOLERANCE if stream.times is None else 0.02
    if stream.sfreq is not None and abs(stream.sfreq / hints.sfreq - 1) > tolerance:
        if any(lengths_disagree(stream, other) for other in contents.streams):
            stream.sfreq, stream.start, stream.times, stream.joins = (
                float(hints.sfreq),
                stream.span[0],
                None,
                (),
            )
            return
        remedy = "" if stream.times is None else f", or if its times are wrong set {hints.key('time')}=none"
        raise CortigraspError(
            f"{key} is {hints.sfreq:g} Hz, but {name} is sampled at {stream.sfreq:.6g} Hz. "
            f"The setting does not resample: leave it out{remedy}."
        )
    stream.sfreq = float(hints.sfreq)


def give_unit(contents: Contents, picks: list[Pick], unit: str | None) -> None:
    """Give the user's unit to the channels that have none."""
    if unit is None:
        return
    if volts_per(str(unit)) is None:
        raise CortigraspError(f"data.unit is {unit!r}. Use V, mV, uV or nV.")
    unknown = [pick.channel for pick in picks if _lacks_unit(pick.channel)]
    if not unknown:
        notice(f"data.unit is not used: {contents.path.name} states its own units.")
    for channel in unknown:
        set_unit(channel, unit)


def _lacks_unit(channel: Channel) -> bool:
    """An electrode's unit can only be a voltage, so a word that is no known unit says nothing."""
    if not channel.unit:
        return channel.type != "stim"
    return (is_vouched_for(channel) or channel.guessed) and not is_physical(channel.unit)
