"""Read a file as one recording."""

from collections.abc import Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path

from cortigrasp.data._recording import Recording
from cortigrasp.errors import CortigraspError, MissingRateError, listing, notice, suggest
from cortigrasp.io._auxiliary import is_vouched_for, set_aside_auxiliary
from cortigrasp.io._channels import guess_type, set_unit, volts_per
from cortigrasp.io._contents import Channel, ChannelGroup, Contents, Hints, Pick, Request, as_list, by_stream
from cortigrasp.io._limits import RATE_TOLERANCE
from cortigrasp.io.events._gather import EventSettings, gather_events, reserve_event_channels
from cortigrasp.io.loading._assemble import assemble, links_within
from cortigrasp.io.loading._open import find_files, open_file
from cortigrasp.io.loading._select import choose
from cortigrasp.io.loading._settings import LoadSettings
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
    events_path: str | PathLike[str] | None = None,
    event_channels: Request = None,
    events_unit: str | None = None,
    trial_labels: str | None = None,
    spike_bin: float | None = None,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    run: str | int | None = None,
    **others: object,
) -> Recording:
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
    **others
        Any other keyword is refused, with a message that says where it belongs.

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
    _refuse(others)
    file = _only_file(path, "the path", {"subject": subject, "session": session, "task": task, "run": run})
    events_file = None if events_path is None else _only_file(events_path, "events_path", {})
    hints = Hints(sfreq, channel_names, time, time_unit, encoding, decimal, sheet, axes, spike_bin=spike_bin)
    contents = open_file(file, hints)
    rename_channels(contents, hints, neural)
    stream = main_stream(contents, choose(contents, neural, "data.neural"))
    settle_rate(contents, stream, hints)
    give_unit(contents, [Pick(stream, k) for k in range(len(stream.channels))], unit)
    for message in (stream.remark, *(channel.fault for channel in stream.channels)):
        if message:
            notice(message.strip())
    if contents.shortfall:
        notice(f"{contents.path.name} seems truncated: {contents.shortfall}.")
    events = EventSettings(events_file, event_channels, trial_labels, events_unit)
    reserve_event_channels(contents, events)
    gather_events(contents, stream, events, hints, triggers=False)  # the trigger channels stay channels
    return assemble(contents, stream, links_within(contents, stream))


def _refuse(keywords: dict[str, object]) -> None:
    of_runs = ["labels", *(field.name for field in fields(LoadSettings))]
    for key in keywords:
        if key in of_runs:
            raise CortigraspError(
                f"{key} is a setting of runs only, and read gives one whole recording. Pass it to cg.run, "
                f'as in {{"data.{key}": ...}}.'
            )
        raise CortigraspError(f"read has no keyword {key!r}.{suggest(key, of_runs)} See help(cg.read).")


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
            raise MissingRateError(f"{name} {stream.no_rate_because}. Give the rate in Hz, as in {key}=1000.")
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
