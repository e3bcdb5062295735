"""Read a file as one recording."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike

from cortigrasp.data import Recording
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._auxiliary import is_vouched_for, set_aside_auxiliary
from cortigrasp.io._channels import guess_type, set_unit, volts_per
from cortigrasp.io._contents import Channel, ChannelGroup, Contents, Hints, Pick, Request, as_list, by_stream
from cortigrasp.io._limits import RATE_TOLERANCE
from cortigrasp.io.loading._assemble import assemble, links_within
from cortigrasp.io.loading._open import find_files, open_file
from cortigrasp.io.loading._select import choose
from cortigrasp.io.loading._unit_factors import is_physical


def read(
    path: str | PathLike[str],
    *,
    sfreq: float | None = None,
    channel_names: Sequence[str] | None = None,
    unit: str | None = None,
    neural: Request = None,
    time: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    axes: Sequence[str] | None = None,
    trial_labels: str | None = None,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    run: str | int | None = None,
    spike_bin: float | None = None,
) -> Recording:
    """Open a file, or one recording of a BIDS root. Binary formats are read in chunks, on demand.

    `sfreq`, `channel_names` and `unit` are for files that lack them. Where a file has several streams or
    variables, `neural` names the one whose samples the recording has, and the others are put on its clock.
    Each argument means what the setting `data.<argument>` does; see docs/formats.md.
    """
    files = find_files(path, "the path", {"subject": subject, "session": session, "task": task, "run": run})
    if len(files) > 1:
        raise CortigraspError(
            f"{path} means {len(files)} recordings: {listing(f.name for f in files)}. Name one file or run."
        )
    hints = Hints(sfreq, channel_names, time, time_unit, encoding, decimal, sheet, axes, trial_labels)
    contents = open_file(files[0], replace(hints, spike_bin=spike_bin))
    rename_channels(contents, hints, neural)
    stream = clock_of(contents, choose(contents, neural, "data.neural"))
    settle_rate(contents, stream, hints)
    give_unit(contents, [Pick(stream, k) for k in range(len(stream.channels))], unit)
    for message in (stream.remark, *(channel.fault for channel in stream.channels)):
        if message:
            notice(message.strip())
    if contents.shortfall:
        notice(f"{contents.path.name} seems truncated: {contents.shortfall}.")
    return assemble(contents, stream, links_within(contents, stream))


def clock_of(contents: Contents, picks: list[Pick]) -> ChannelGroup:
    """Return the stream that holds most of some channels' samples, or with none given the main one."""
    if not contents.streams:
        holds = f"the variables {listing(contents.variables)}" if contents.variables else "only events"
        raise CortigraspError(
            f"{contents.path.name} holds no signal, but {holds}. Name the file with the signals; "
            "one with events alone goes in data.events_path."
        )
    places = by_stream(picks)
    return max(places, key=lambda stream: len(places[stream]) * stream.n_samples, default=contents.streams[0])


def rename_channels(contents: Contents, hints: Hints, neural: Request) -> None:
    if hints.channel_names is None or not contents.streams:
        return
    names = list(hints.channel_names)
    asked = [stream for stream in contents.streams if stream.name in as_list(neural)] or contents.streams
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


def settle_rate(contents: Contents, stream: ChannelGroup, hints: Hints) -> None:
    """Give a stream the user's rate, unless the file contradicts it."""
    name, key = f"{stream.name} in {contents.path.name}".removeprefix(" in "), hints.key("sfreq")
    if hints.sfreq is None:
        if stream.sfreq is None and not hints.role:
            raise CortigraspError(f"{name} {stream.no_rate_because}. Give the rate in Hz, as in {key}=1000.")
        return
    # Time stamps give only an estimate.
    tolerance = RATE_TOLERANCE if stream.times is None else 0.02
    if stream.sfreq is not None and abs(stream.sfreq / hints.sfreq - 1) > tolerance:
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
