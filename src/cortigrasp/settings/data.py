"""The settings that say which recordings to read, and how."""

from dataclasses import dataclass
from typing import Any

from cortigrasp.settings.schema import (
    ANYTHING,
    NAMES,
    NUMBER,
    POSITIVE,
    TEXT,
    Group,
    Names,
    Rule,
    either,
    list_of,
    optional,
    setting,
)

# These have one entry for each recording, so the test recordings do not inherit them.
PER_FILE = ("path", "target_path", "events_path", "sessions", "subjects")
_NAMES = optional(NAMES)


def _mapping(words: str, rule: Rule) -> Rule:
    return Rule(
        words,
        lambda value: isinstance(value, dict) and len(value) > 0 and all(map(rule.accepts, value.values())),
    )


def _by_file(rule: Rule) -> Rule:
    return _mapping("such values by a part of each file's name", rule)


_CLASSES = _mapping("classes such as {left:[T1,769],right:[T2]}", NAMES)


@dataclass(frozen=True)
class DataSettings(Group):
    """See [Files](formats.md) and [Two clocks](clocks.md). `test.KEY` overrides one for `test.path`."""

    path: Any = setting(None, _NAMES, "A file, a list, a pattern or a BIDS root")
    neural: Names | None = setting(
        None, _NAMES, "The inputs: names, patterns, channel types, or a variable, XDF stream or NWB series"
    )
    targets: Names | None = setting(None, _NAMES, "The behaviour to decode, named in the same ways")
    labels: Names | None = setting(None, _NAMES, "The events that are trials, or classes")
    classes: Any = setting(
        None,
        optional(either(_CLASSES, list_of(_CLASSES), _by_file(_CLASSES))),
        "[Classes made of event codes](events.md#merging-and-renaming), as `{left:[T1,769],right:[T2,770]}`",
    )
    file_labels: Any = setting(
        None,
        optional(either(NAMES, _by_file(TEXT))),
        "Each file's class: a list, or as `{_L_:left,_R_:right}` by its name",
    )
    sessions: Any = setting(None, _NAMES, "Each file's session. By default, from `ses-` in its path")
    subjects: Any = setting(None, _NAMES, "Each file's subject. By default, from `sub-` in its path")
    session_pattern: str | None = setting(
        None, optional(TEXT), "A regular expression that [finds the session](people.md) in each file's name"
    )
    subject_pattern: str | None = setting(None, optional(TEXT), "The same for the subject, such as `S\\d+`")
    sfreq: float | None = setting(
        None, optional(POSITIVE), "The rate in Hz, for a file that has none. It never resamples"
    )
    channel_names: Any = setting(None, _NAMES, "One name for each channel of the neural matrix")
    unit: str | None = setting(
        None, ANYTHING, "`V`, `mV`, `uV` or `nV`, for inputs whose unit the file does not state"
    )
    time: str | None = setting(None, ANYTHING, "The column or variable of time stamps; `none` ignores it")
    time_unit: str | None = setting(None, ANYTHING, "Their unit: `s`, `ms`, `us`, `ns` or `min`")
    events_path: Any = setting(None, _NAMES, "A file of events or labels for each recording")
    event_channels: Names | None = setting(
        None, ANYTHING, "The channel, column, variable or stream that has the onsets"
    )
    events_unit: str | None = setting(
        None, ANYTHING, "`s`, `ms` or `samples`, for onsets with no stated unit"
    )
    trial_labels: str | None = setting(None, ANYTHING, "The column or variable that has each trial's class")
    target_path: Any = setting(None, _NAMES, "A file of behaviour for each recording")
    target_sfreq: float | None = setting(None, optional(POSITIVE), "Its rate in Hz, if it states none")
    target_time: str | None = setting(None, ANYTHING, "Its column or variable of time stamps")
    target_time_unit: str | None = setting(None, ANYTHING, "Their unit")
    target_offset: float | None = setting(
        None, optional(NUMBER), "Seconds from the first neural sample to the first of the behaviour"
    )
    sync: str | None = setting(None, ANYTHING, "The neural file's pulses that both devices recorded")
    target_sync: str | None = setting(None, ANYTHING, "The same pulses in the behaviour file")
    axes: list[str] | None = setting(
        None, ANYTHING, "The order of an array's axes, such as `[channels,time,trials]`"
    )
    spike_bin: float | None = setting(
        None, optional(POSITIVE), "Count the spikes of an NWB file in bins of so many seconds"
    )
    board: str | None = setting(None, optional(TEXT), "The BrainFlow board that wrote a table with no header")
    encoding: str | None = setting(None, ANYTHING, "A table's code page, if it is not Unicode")
    decimal: str | None = setting(None, ANYTHING, "`point` or `comma`, where the cells leave that open")
    sheet: str | None = setting(None, ANYTHING, "The sheet of a workbook. By default, the longest")
    target_sheet: str | None = setting(None, ANYTHING, "The sheet that has the behaviour")
    subject: str | None = setting(None, ANYTHING, "The subject to take from a BIDS root, or `all`")
    session: str | None = setting(None, ANYTHING, "The session to take from it, or `all`")
    task: str | None = setting(None, ANYTHING, "The task to take from it")
    run: str | int | None = setting(None, ANYTHING, "The run to take from it. By default, all")

    def given(self) -> dict[str, Any]:
        """Return the settings that have a value."""
        return {key: value for key, value in self.as_dict().items() if value is not None}
