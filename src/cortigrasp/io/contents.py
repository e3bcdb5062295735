"""What every reader returns: streams of channels, each at its own rate, and events on the file's clock."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data.recording import Event, Span
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.io.events.table import EventTable
from cortigrasp.io.limits import MAX_SFREQ, MIN_SFREQ
from cortigrasp.settings.data import DataSettings

# (columns, start, stop) -> (time, columns), as stored.
ReadSamples = Callable[[Sequence[int], int, int], NDArray]

Request = str | int | Sequence[str | int] | None

_VALUES_A_BLOCK = 2**21
LONGEST_SPLICE = 0.25  # seconds
_LEAST_RATE_TO_SPLICE = 50.0  # Hz; a slower stream holds features, whose every row counts


@dataclass
class Channel:
    """`scale` takes stored values to `unit`. `order` is the place in a file that has several streams.

    `fault` says why the channel cannot be used, and `repeats` is the name that it shared with another.
    `guessed` says that neither the file nor the name gives the type. `set_aside` says that the channel would
    have passed for EEG, and was retyped because it does not fit the others.
    """

    name: str
    type: str = "misc"
    unit: str = ""
    scale: float = 1.0
    bad: bool = False
    position: Array | None = None
    order: int = 0
    fault: str = ""
    repeats: str = ""
    guessed: bool = False
    set_aside: bool = False


@dataclass(eq=False)
class ChannelGroup:
    """Channels that were sampled together.

    Sample k lies at `times[k]` where the file has time stamps, else at `start + k / sfreq`. `joins` are the
    samples that follow a jump in time; `restarts` says that the stamps jumped back and were laid end to end.
    `typed` is false where the channel types are no more than guesses from column names. `remark` is told
    to the user if the stream is used, and `no_numbers` names the columns that hold text.
    """

    name: str
    channels: list[Channel]
    n_samples: int
    source: ReadSamples
    sfreq: float | None = None
    start: float = 0.0
    times: Array | None = None
    joins: tuple[int, ...] = ()
    restarts: bool = False
    trials: tuple[Span, ...] = ()
    onset: float = 0.0  # seconds from each cut trial's start to its time zero
    onsets: tuple[float, ...] = ()  # the same for each trial, where they differ
    metadata: dict[str, list[Any]] = field(default_factory=dict)  # columns with one value a cut trial
    are_runs: bool = False  # the `trials` have turned out to be whole runs, with events in them
    typed: bool = True
    no_rate_because: str = "states no sampling rate"
    remark: str = ""
    no_numbers: list[str] = field(default_factory=list)

    def read(self, columns: Sequence[int], start: int = 0, stop: int | None = None) -> Array:
        """Return (time, columns) in the channels' units."""
        stop = self.n_samples if stop is None else stop
        values = np.empty((stop - start, len(columns)))
        scales = np.array([self.channels[k].scale for k in columns])
        with np.errstate(all="ignore"):
            for first, last in self.blocks(start, stop):
                np.multiply(
                    self.source(columns, first, last), scales, out=values[first - start : last - start]
                )
        return values

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """Cut a range of samples into pieces that take little memory even with all channels."""
        stop = self.n_samples if stop is None else stop
        step = max(_VALUES_A_BLOCK // max(len(self.channels), 1), 1)
        return ((first, min(first + step, stop)) for first in range(start, stop, step))

    def stretches(self) -> list[tuple[int, int]]:
        """Return (start, stop) of each run of samples with no jump in time."""
        if self.trials:
            return [(trial.start, trial.stop) for trial in self.trials]
        return list(pairwise([0, *self.joins, self.n_samples]))

    @property
    def breaks(self) -> list[int]:
        """The `joins` at which a recording is cut. The few samples that a radio loses are spliced over."""
        if self.times is None or self.restarts or self.are_runs or (self.sfreq or 0) < _LEAST_RATE_TO_SPLICE:
            return list(self.joins)
        lost = {
            join: self.times[join] - self.times[join - 1] - 1 / cast(float, self.sfreq) for join in self.joins
        }
        return [join for join, seconds in lost.items() if not 0 < seconds <= LONGEST_SPLICE]

    def time_at(self, samples: NDArray) -> Array:
        if self.times is not None:
            return self.times[samples]
        return self.start + samples / (self.sfreq or 1.0)

    def sample_at(self, times: Array) -> Array:
        """Return fractional samples. Past either end, the clock runs on at the stream's rate."""
        rate = self.sfreq or 1.0
        if self.times is None:
            return (times - self.start) * rate
        beyond = times - np.clip(times, self.times[0], self.times[-1])
        return np.interp(times, self.times, np.arange(self.n_samples)) + beyond * rate

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and the last sample."""
        first, last = self.time_at(np.array([0, self.n_samples - 1]))
        return float(first), float(last)


@dataclass(eq=False)
class Contents:
    """A file. Its first stream is the main one.

    `sources` are the other files that were read with it. `began` is the wall-clock time of the file's time
    zero, in seconds since 1970. `shortfall` says what shows that the end of the data is missing.
    `shared_clock` is false where streams of different lengths need not start together. `acquired` is
    the start that a BIDS scans table states, which is exact enough to align by. `cropped` is the number of
    seconds that MNE cut from the recording's start, and still counts in its own files of events.

    `events` are those that count unless a setting names others. These may be in a channel, in one of the
    `event_tables`, or among the `arrays`, which are the values of the `variables`. Where the format tells
    the events that start trials from the others, `cues` are those in their stored order, `classes` their
    known labels, and `class_names` the labels of the classes 1, 2 and so on. `event_remark` is told to the
    user if the file's own events are used.
    """

    path: Path
    format: str
    streams: list[ChannelGroup]
    events: list[Event] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)
    line_freq: float | None = None
    began: float | None = None
    variables: dict[str, str] = field(default_factory=dict)
    shortfall: str = ""
    shared_clock: bool = True
    description: str | None = None
    acquired: float | None = None
    classes: tuple[str, ...] | None = None
    cropped: float = 0.0
    event_tables: list[EventTable] = field(default_factory=list)
    arrays: dict[str, Any] = field(default_factory=dict)
    cues: list[Event] | None = None
    class_names: tuple[str, ...] = ()
    event_remark: str = ""
    n_units: int = 0  # sorted units with spike times

    def order_streams(self, key: Callable[[ChannelGroup], Any]) -> None:
        """Sort the streams, for a format that gives their channels no order of their own."""
        self.streams.sort(key=key)
        for order, stream in enumerate(self.streams):
            for channel in stream.channels:
                channel.order = order

    def picks(self) -> list["Pick"]:
        """Return every channel, in the file's order."""
        found = [Pick(stream, k) for stream in self.streams for k in range(len(stream.channels))]
        return sorted(found, key=lambda pick: pick.channel.order)


@dataclass(frozen=True)
class Pick:
    """One channel of one stream."""

    stream: ChannelGroup
    column: int

    @property
    def channel(self) -> Channel:
        return self.stream.channels[self.column]

    @property
    def name(self) -> str:
        return self.channel.name


@dataclass(frozen=True)
class LoadSettings(DataSettings):
    """The `data` settings as readers get them, with what a run adds.

    `prepare_targets(name, type)` may give a function for that target, which gets each stretch without NaN
    at the behaviour's own rate. `role` is "target_" for the settings of a behaviour file.
    """

    prepare_targets: Callable[[str, str], Any] | None = None
    may_lack_inputs: bool = False  # for recordings that a fitted decoder is applied to
    for_decoder: bool = False  # which names its inputs itself
    role: str = ""

    def __post_init__(self) -> None:
        if self.spike_bin is not None and not (
            isinstance(self.spike_bin, Real) and 1e-4 <= self.spike_bin < 5
        ):
            raise CortigraspError(
                f"data.spike_bin is {self.spike_bin!r}. Give a bin's width in seconds, such as 0.05."
            )
        if self.sfreq is not None and not (
            isinstance(self.sfreq, Real) and MIN_SFREQ <= self.sfreq <= MAX_SFREQ
        ):
            raise CortigraspError(
                f"{self.key('sfreq')} is {self.sfreq!r}. Give the sampling rate in Hz, a number above 0."
            )
        # The command line turns a name such as 1 into a number, and a list of one name into that name.
        for name in ("time", "time_unit", "encoding", "decimal", "sheet"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        for name in ("channel_names", "axes"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_list(getattr(self, name)))

    @property
    def ignores_time(self) -> bool:
        return self.time is not None and self.time.lower() in ("none", "false")

    def key(self, name: str) -> str:
        """Return the setting's name for a message."""
        return f"data.{self.role}{name}"

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "LoadSettings":
        known = [each.name for each in fields(cls)]
        given = {key: value for key, value in keywords.items() if value is not None}
        for key in given:
            if key not in known:
                raise CortigraspError(
                    f"There is no setting data.{key} for reading.{suggest(key, known)} See docs/formats.md."
                )
        if "spike_bin" in given:
            given.setdefault("neural", "units")
        return cls(**given)

    @property
    def for_text(self) -> "LoadSettings":
        """What holds for every table of a run, such as one of events."""
        return LoadSettings(encoding=self.encoding, decimal=self.decimal)

    @property
    def for_behaviour(self) -> "LoadSettings":
        """Those of a behaviour file, for which `data.target_KEY` takes the place of `data.KEY`."""
        own = {key: getattr(self, f"target_{key}") for key in self.specs() if f"target_{key}" in self.specs()}
        return replace(self.for_text, role="target_", **own)

    @property
    def entities(self) -> dict[str, Any]:
        """What to take from a BIDS root."""
        return {"subject": self.subject, "session": self.session, "task": self.task, "run": self.run}

    @property
    def label_name(self) -> str | None:
        names = as_list(self.trial_labels)
        if len(names) > 1:
            raise CortigraspError(
                f"data.trial_labels is {listing(names)}. Give one name: that of the column or variable with "
                "the classes. To choose among classes, use data.labels."
            )
        return names[0] if names else None


@dataclass(frozen=True)
class InMemory:
    """The source of a (time, channels) array."""

    values: NDArray

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        return self.values[start:stop, list(columns)]


def as_list(request: Request) -> list[str]:
    if request is None:
        return []
    return [str(request)] if isinstance(request, str | int | float) else [str(item) for item in request]


def by_stream(picks: Sequence[Pick]) -> dict[ChannelGroup, list[int]]:
    """Return, for each stream, the places in `picks` of its channels."""
    places: dict[ChannelGroup, list[int]] = {}
    for place, pick in enumerate(picks):
        places.setdefault(pick.stream, []).append(place)
    return places
