"""The settings that say how recordings are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, suggest
from cortigrasp.io._contents import Hints, Request
from cortigrasp.io.alignment._clocks import ChoosePrepare
from cortigrasp.io.events._gather import EventSettings
from cortigrasp.io.loading._open import Paths
from cortigrasp.io.loading._origins import GroupLabels


@dataclass(frozen=True)
class LoadSettings:
    """Each field but the last is the setting `data.<field>` of docs/formats.md.

    `prepare_targets(name, type)` may give a function for that target, which gets each stretch without NaN
    at the behaviour's own rate.
    """

    neural: Request = None
    targets: Request = None
    target_path: Paths | None = None
    sfreq: float | None = None
    channel_names: Sequence[str] | None = None
    events_path: Paths | None = None
    target_sfreq: float | None = None
    unit: str | None = None
    time: str | None = None
    time_unit: str | None = None
    target_time: str | None = None
    target_time_unit: str | None = None
    target_offset: float | None = None
    sync: str | None = None
    target_sync: str | None = None
    event_channels: Request = None
    events_unit: str | None = None
    trial_labels: str | None = None
    axes: Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    target_sheet: str | None = None
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    run: str | int | None = None
    sessions: GroupLabels = None
    subjects: GroupLabels = None
    spike_bin: float | None = None
    prepare_targets: ChoosePrepare | None = None
    may_lack_inputs: bool = False  # for recordings that a fitted decoder is applied to

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "LoadSettings":
        known = [field.name for field in fields(cls)]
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
    def hints(self) -> Hints:
        return Hints(
            self.sfreq,
            self.channel_names,
            self.time,
            self.time_unit,
            self.encoding,
            self.decimal,
            self.sheet,
            self.axes,
            spike_bin=self.spike_bin,
        )

    @property
    def target_hints(self) -> Hints:
        return Hints(
            self.target_sfreq,
            time=self.target_time,
            time_unit=self.target_time_unit,
            encoding=self.encoding,
            decimal=self.decimal,
            sheet=self.target_sheet,
            role="target_",
        )

    def events(self, path: Path | None) -> EventSettings:
        """Return the settings of one recording's events; `path` is its own file of them."""
        return EventSettings(path, self.event_channels, self.trial_labels, self.events_unit)

    @property
    def entities(self) -> dict[str, Any]:
        """What to take from a BIDS root."""
        return {"subject": self.subject, "session": self.session, "task": self.task, "run": self.run}
