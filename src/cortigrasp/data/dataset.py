"""What the chain reads: neural channels and targets on one clock, in continuous segments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from cortigrasp._typing import Array, Mask
from cortigrasp.data.recording import Event, Recording


class Origin(NamedTuple):
    """The file, session and subject of a segment, block or trial.

    `file` tells the recordings of a data set apart, those in memory too. A session belongs to its subject:
    two people's "day 1" are two sessions. What is not known is None.
    """

    file: str = ""
    session: str | None = None
    subject: str | None = None


class StoredAs(NamedTuple):
    """A channel's name in its own recording, and the factor that takes it to the data set's unit."""

    name: str
    factor: float = 1.0


@dataclass(frozen=True)
class Segment:
    """A stretch with no jump in time: a file, the part between two joins, or a trial cut beforehand.

    Everything counts from the segment's first sample. `targets` is (samples, targets), NaN where
    unknown; `bad` is (samples,), true where annotated as bad; `events` has no bad spans or joins.
    `stored_as` has the channels that this recording names or scales otherwise than the data set does.
    `onset` is the number of seconds from a cut trial's start to its own time zero. `place` is set for cuts
    that overlap: it numbers the signal that they share, and gives this one's first sample in it.
    """

    recording: Recording
    start: int
    stop: int
    targets: Array
    bad: Mask
    events: list[Event] = field(default_factory=list)
    label: str | None = None
    origin: Origin = field(default_factory=Origin)
    stored_as: Mapping[str, StoredAs] = field(default_factory=dict)
    onset: float = 0.0
    place: tuple[int, int] | None = None

    @property
    def n_samples(self) -> int:
        return self.stop - self.start

    def read(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> Array:
        """Return any of the recording's channels as (time, channels), reading only this part of the file."""
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        if not self.stored_as:
            return self.recording.get(names, self.start + start, self.start + stop)
        stored = [self.stored_as.get(name, StoredAs(name)) for name in names]
        values = self.recording.get(
            [channel.name for channel in stored], self.start + start, self.start + stop
        )
        return values * [channel.factor for channel in stored]

    def with_channels(self, changes: Mapping[str, StoredAs]) -> "Segment":
        """Return this segment with some channels under new names or scales. `changes` is by new name."""
        stored_as = dict(self.stored_as)
        for name, change in changes.items():
            before = self.stored_as.get(change.name, StoredAs(change.name))
            stored_as[name] = StoredAs(before.name, before.factor * change.factor)
        return replace(self, stored_as=stored_as)


@dataclass(frozen=True)
class Dataset:
    """One or more recordings with their inputs and targets chosen.

    `neural` holds no bad channel and no target. `types` (MNE's channel types) and `units` cover every
    channel that `Segment.read` can give, and the targets. `positions` are in metres, for the channels
    that have one. `cut` says that the segments are trials that were cut beforehand. `unvouched` are the
    inputs that nothing shows to be brain signals. `classes` are the labels of the events that start trials,
    where the files or the settings tell them from other events. A set that `is_test` may lack some.
    """

    segments: list[Segment]
    sfreq: float
    neural: list[str]
    targets: list[str]
    types: dict[str, str]
    units: dict[str, str]
    positions: dict[str, Array] = field(default_factory=dict)
    line_freq: float | None = None
    cut: bool = False
    sources: tuple[Path, ...] = ()
    unvouched: tuple[str, ...] = ()
    classes: tuple[str, ...] | None = None
    is_test: bool = False

    @property
    def labels(self) -> list[str]:
        """The label of every cut trial and every event."""
        cuts = [segment.label for segment in self.segments if segment.label]
        return cuts + [event.label for segment in self.segments for event in segment.events]

    def relabelled(self, names: Mapping[str, str]) -> "Dataset":
        segments = []
        for segment in self.segments:
            events = [event._replace(label=names.get(event.label, event.label)) for event in segment.events]
            segments.append(
                replace(segment, events=events, label=names.get(segment.label or "", segment.label))
            )
        classes = self.classes and tuple(dict.fromkeys(names.get(label, label) for label in self.classes))
        return replace(self, segments=segments, classes=classes)
