"""A recording: MNE's `Raw`, with what MNE does not keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import mne

__all__ = ["Recording"]


class Event(NamedTuple):
    """Something that happened; onset and duration in seconds from the first sample."""

    onset: float
    duration: float
    label: str


class Span(NamedTuple):
    """Samples start <= t < stop, and their class where they are a labelled trial."""

    start: int
    stop: int
    label: str | None = None


@dataclass
class Recording:
    """Channels on one clock.

    `units` maps a channel to the unit of its values: "V" for voltages, "" where it is unknown.
    `trials` is set where the data were cut beforehand and lie end to end in `raw`.
    """

    raw: mne.io.BaseRaw
    units: dict[str, str] = field(default_factory=dict)
    trials: tuple[Span, ...] = ()
    sources: tuple[Path, ...] = ()

    @classmethod
    def from_mne(cls, raw: mne.io.BaseRaw) -> Recording:
        """Wrap MNE data without copying it."""
        from mne.io.constants import FIFF

        units = {ch["ch_name"]: "V" if ch["unit"] == FIFF.FIFF_UNIT_V else "" for ch in raw.info["chs"]}
        return cls(raw, units)

    @property
    def sfreq(self) -> float:
        return float(self.raw.info["sfreq"])

    @property
    def channel_names(self) -> list[str]:
        return list(self.raw.ch_names)

    @property
    def n_samples(self) -> int:
        return int(self.raw.n_times)

    @property
    def events(self) -> list[Event]:
        """The annotations, in order of onset."""
        notes = self.raw.annotations
        return [
            Event(float(onset - self.raw.first_time), float(duration), str(label))
            for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
        ]

    def get(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        """Return the named channels as (time, channels)."""
        picks = [self.raw.ch_names.index(name) for name in names]
        return self.raw.get_data(picks, start, stop, verbose="error").T
