"""What the loop asks of its input, whatever carries it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cortigrasp._typing import Array, Mask


@dataclass(frozen=True)
class StreamDescription:
    """A stream's channels. `volts` is what one unit of each is worth, or 0 where that is unknown.

    `neural` marks the channels that the stream does not declare, or name, as something else. `speed` is
    above 1 for a recording that is replayed faster than it was made.
    """

    name: str
    channel_names: list[str]
    sfreq: float
    volts: Array
    neural: Mask
    speed: float = 1.0
    simulated: bool = False


class Packet(NamedTuple):
    """(samples, channels) in the stream's units, their time stamps, and markers as (time stamp, label)."""

    samples: Array
    stamps: Array
    markers: list[tuple[float, str]]


class StreamEnded(Exception):
    """No more samples will come: the stream was `lost`, or a replay has reached its end."""

    def __init__(self, lost: bool) -> None:
        self.lost = lost


class SampleSource(Protocol):
    """Where the loop gets its samples and markers."""

    description: StreamDescription

    def pull(self) -> Packet:
        """Return all that has arrived, after waiting a little over one tick at most."""

    def now(self) -> float:
        """Return the time on the time stamps' clock."""


class SampleClock:
    """Seconds of signal so far. Trials run on this clock, so they line up with the recording exactly."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.n_samples = 0

    def __call__(self) -> float:
        return self.n_samples / self.sfreq


def is_marker(label: str, name: str) -> bool:
    """Files put a marker's type before its name, as in `Comment/switch`."""
    return label == name or label.endswith(f"/{name}")


def last_part(label: str) -> str:
    """Return a marker's or a class's name without any type before it."""
    return label.rpartition("/")[2]
