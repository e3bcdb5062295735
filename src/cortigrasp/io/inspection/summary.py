"""Open a file and describe it: its channels with their statistics and roles, and what looks wrong."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, collecting_notices, listing
from cortigrasp.io.channels import BRAIN_TYPES, doubt_stated_eeg
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings, Pick
from cortigrasp.io.events.codes import trigger_events
from cortigrasp.io.formats.arrays import lists_onsets
from cortigrasp.io.inspection import names as names
from cortigrasp.io.inspection.proposals import Proposal, propose
from cortigrasp.io.inspection.roles import Judged, judge, traits_of
from cortigrasp.io.inspection.trial_classes import label_variables, onset_variables
from cortigrasp.io.loading.read import settle_rate
from cortigrasp.io.readers import open_file

# The standard deviation of brain signals, in volts, from the quietest scalp EEG to unfiltered drift.
_PLAUSIBLE_VOLTS = (1e-8, 0.05)
_CLIPPED_SHARE = 0.01
_ROOM_FOR_NAMES = 80
_USUAL_SPIKE_BIN = 0.05


@dataclass
class Tally:
    """Statistics of each column of a stream, gathered block by block."""

    count: Array
    mean: Array
    squares: Array
    extremes: Array  # (2, columns): the negated lowest value, and the highest
    n_at_extremes: Array

    def add(self, values: Array) -> None:
        known = np.isfinite(values)
        count = known.sum(axis=0)
        mean = values.sum(axis=0, where=known) / np.maximum(count, 1)
        share = count / np.maximum(self.count + count, 1)
        self.squares += ((values - mean) ** 2).sum(axis=0, where=known)
        self.squares += (mean - self.mean) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += count
        for side, signed in enumerate((-values, values)):
            extreme = np.maximum(signed.max(axis=0, where=known, initial=-np.inf), self.extremes[side])
            self.n_at_extremes[side] *= extreme == self.extremes[side]
            self.n_at_extremes[side] += (signed == extreme).sum(axis=0)
            self.extremes[side] = extreme


def tally_of(stream: ChannelGroup) -> Tally:
    width = len(stream.channels)
    tally = Tally(
        np.zeros(width), np.zeros(width), np.zeros(width), np.full((2, width), -np.inf), np.zeros((2, width))
    )
    with np.errstate(all="ignore"):
        for start, stop in stream.blocks():
            tally.add(stream.read(range(width), start, stop))
    return tally


def describe_file(judged: Judged) -> dict[str, Any]:
    """Return plain values for JSON. Each channel's statistics are of its own samples, without NaN."""
    contents = judged.contents
    tallies = {stream: tally_of(stream) for stream in contents.streams}
    channels = {pick: _channel(pick, tallies[pick.stream], v.role) for pick, v in judged.verdicts.items()}
    main = judged.main or next(iter(contents.streams), None)
    return {
        "path": str(contents.path),
        "format": contents.format,
        "sfreq": main.sfreq if main else None,
        "n_samples": main.n_samples if main else 0,
        "duration": main.n_samples / main.sfreq if main and main.sfreq else None,
        "n_trials": len(main.trials) if main else 0,
        "line_freq": contents.line_freq,
        "channels": list(channels.values()),
        "n_events": len(contents.events),
        "events": dict(Counter(event.label for event in contents.events)),
        "trial_labels": dict(Counter(trial.label for trial in main.trials if trial.label)) if main else {},
        "triggers": _triggers(contents, main),
        "variables": contents.variables,
        "roles": _variable_roles(judged) if contents.variables else _column_roles(judged),
        "warnings": _file_warnings(judged, main) + _channel_warnings(channels, tallies),
    }


def _channel(pick: Pick, tally: Tally, role: str) -> dict[str, Any]:
    k, count = pick.column, tally.count[pick.column]
    low, high = -tally.extremes[0, k], tally.extremes[1, k]
    std = 0.0 if low == high else np.sqrt(tally.squares[k] / max(count, 1))
    statistics = {"mean": tally.mean[k], "std": std, "min": low, "max": high}
    return {
        "name": pick.name,
        "type": pick.channel.type,
        "role": role,
        "unit": pick.channel.unit,
        **{key: float(value) if count and np.isfinite(value) else None for key, value in statistics.items()},
        "bad": pick.channel.bad,
        "n_missing": pick.stream.n_samples - int(count),
        "sfreq": pick.stream.sfreq,
        "n_samples": pick.stream.n_samples,
        "stream": pick.stream.name,
    }


def _triggers(contents: Contents, main: ChannelGroup | None) -> dict[str, int]:
    if main is None or contents.events:
        return {}
    tables = [table for table in contents.event_tables if table.is_trigger]
    events = [event for table in tables for event in table.events] or trigger_events(main)
    return dict(Counter(event.label for event in events))


def _column_roles(judged: Judged) -> list[dict[str, str]]:
    """Return one entry for the channels that have the same role for the same reason."""
    by_verdict: dict[tuple[str, str], list[str]] = {}
    for pick, verdict in judged.verdicts.items():
        by_verdict.setdefault((verdict.role, verdict.why), []).append(pick.name)
    for table in judged.contents.event_tables:
        by_verdict.setdefault(("labels", "lists events"), []).append(table.name)
    entries = []
    for (role, why), found in by_verdict.items():
        name = ", ".join(found) if len(found) < 3 else f"{found[0]} and {len(found) - 1} more"
        entries.append({"name": name, "role": role, "why": why})
    return entries


def _variable_roles(judged: Judged) -> list[dict[str, str]]:
    """Give each variable the role of most of its columns."""
    contents = judged.contents
    roles: dict[str, tuple[str, str]] = {}
    for group in contents.streams:
        verdicts = Counter(judged.verdicts[Pick(group, k)][:2] for k in range(len(group.channels)))
        roles[group.name] = verdicts.most_common(1)[0][0]
    if judged.main is not None:
        onsets = onset_variables(judged, judged.main)
        lengths = {len(judged.main.trials), len(contents.cues or []), *onsets.values()}
        for name in onsets:
            roles[name] = ("labels", "rises, so it may list onsets")
        for name, length in label_variables(contents).items():
            if length in lengths:
                roles[name] = ("labels", "a few values, one for each trial")
    for name, value in contents.arrays.items():
        first = value[0] if isinstance(value, list) and value else value
        is_vector = isinstance(first, np.ndarray) and first.dtype.kind in "iuf" and first.ndim == 1
        if name not in roles and is_vector and traits_of(first[:5000].astype(float)).rises:
            roles[name] = ("clock", "rises steadily")
    entries = []
    for name in dict.fromkeys([*contents.variables, *roles]):
        role, why = roles.get(name, ("other", ""))
        entries.append({"name": name, "role": role, "why": why})
    return entries


def _file_warnings(judged: Judged, main: ChannelGroup | None) -> list[str]:
    contents, name = judged.contents, judged.contents.path.name
    used = {main, *(pick.stream for pick in judged.having("behaviour"))}
    found = [stream.remark.strip() for stream in contents.streams if stream.remark and stream in used]
    found += dict.fromkeys(pick.channel.fault for pick in contents.picks() if pick.channel.fault)
    if contents.event_remark:
        found.append(contents.event_remark.strip())
    if contents.shortfall:
        found.append(f"{name} seems truncated: {contents.shortfall}.")
    if main is None:
        return [*found, f"{name} holds no signal."]
    if judged.main is None:
        found.append(f"{name} seems to hold no brain signal. A file of behaviour goes in data.target_path.")
        return found
    found += [
        f"If {stream.name} lists the times of events, data.event_channels={stream.name} reads them."
        for stream in contents.streams
        if contents.variables and len(stream.channels) == 1 and lists_onsets(stream.name)
    ]
    if main.sfreq is None:
        found.append(f"{name} {main.no_rate_because}, so a run needs data.sfreq.")
        return found
    first, last = main.span
    last += 1.001 / main.sfreq
    n_outside = sum(not first - event.duration <= event.onset <= last for event in contents.events)
    if n_outside:
        found.append(f"{n_outside} of {len(contents.events)} events lie outside the data.")
    return found


def _channel_warnings(channels: dict[Pick, dict[str, Any]], tallies: dict[ChannelGroup, Tally]) -> list[str]:
    found: dict[str, list[str]] = {}
    for pick, channel in channels.items():
        for flaw in _flaws(pick, channel, tallies[pick.stream]):
            found.setdefault(flaw, []).append(pick.name)
    messages = []
    for flaw, flawed in found.items():
        most = min(8, max(2, _ROOM_FOR_NAMES // max(map(len, flawed[:8]), default=1)))
        messages.append(f"{flaw}: {listing(flawed, most)}.")
    return messages


def _flaws(pick: Pick, channel: dict[str, Any], tally: Tally) -> list[str]:
    flaws = ["Marked bad"] if channel["bad"] else []
    if channel["role"] not in ("signal", "behaviour") and channel["type"] not in ("eog", "ecg"):
        return flaws
    is_brain, std = channel["type"] in BRAIN_TYPES, channel["std"]
    if channel["n_missing"]:
        flaws.append("With NaN or missing values")
    if std == 0:
        flaws.append("Flat")
    # A force or a spike count rests at its lowest value, so only biosignals are held to that.
    n_lowest, n_highest = tally.n_at_extremes[:, pick.column]
    n_clipped = max(n_lowest, n_highest) if is_brain else n_highest
    is_count = channel["min"] == 0 and not is_brain and channel["role"] == "signal"
    if std and not is_count and n_clipped > max(_CLIPPED_SHARE * channel["n_samples"], 10):
        flaws.append("Clipped, with many samples at the highest or lowest value")
    low, high = _PLAUSIBLE_VOLTS
    if is_brain and channel["unit"] == "V" and std and not low <= std <= high:
        flaws.append(
            f"Implausible scale for brain signals (standard deviation outside {low:g} to {high:g} V)"
        )
    if is_brain and not channel["unit"]:
        flaws.append("Unit unknown, so values are as stored (data.unit can state it)")
    return flaws


@dataclass(frozen=True)
class Inspection:
    """`summary` has plain values for JSON, and `proposals` the ways to decode the file, likeliest first."""

    summary: dict[str, Any]
    proposals: list[Proposal]


def inspect_file(path: Path, hints: LoadSettings) -> Inspection:
    """Describe a file, and propose what to decode from it.

    Parameters
    ----------
    path : Path
        A file of any format that can be read.
    hints : LoadSettings
        What the user says of it, such as its rate.

    Returns
    -------
    Inspection
        The notices of reading the file are among the summary's warnings, each once.
    """
    judged, notices = _open(path, hints)
    needed, reason = _settings_that_help(judged, hints)
    if needed:
        try:
            judged, notices = _open(path, replace(hints, **needed))
            notices.append(reason)
        except CortigraspError:
            needed = {}
    summary = describe_file(judged)
    summary["warnings"] = list(dict.fromkeys(notices + summary["warnings"]))
    with collecting_notices(pass_on=False):  # of readings that are only tried
        proposals = propose(judged)
    for proposal in proposals:
        if proposal.settings["path"] == str(judged.contents.path):
            proposal.settings.update(needed)
    return Inspection(summary, proposals)


def _open(path: Path, hints: LoadSettings) -> tuple[Judged, list[str]]:
    with collecting_notices(pass_on=False) as told, warnings.catch_warnings(action="ignore"):
        contents = open_file(path, hints)
        for group in contents.streams:
            doubt_stated_eeg(group)
        judged = judge(contents)
        if hints.sfreq is not None and contents.streams:
            settle_rate(contents, judged.main or contents.streams[0], hints)
    return judged, told


def _settings_that_help(judged: Judged, hints: LoadSettings) -> tuple[dict[str, Any], str]:
    """Return the settings without which the file would be misread, and why."""
    contents, main = judged.contents, judged.main
    if main is None:
        if not contents.n_units:
            return {}, ""
        why = f"The spikes of its {contents.n_units} units are counted in bins of {_USUAL_SPIKE_BIN} s."
        return {"spike_bin": _USUAL_SPIKE_BIN}, why
    block = contents.arrays.get(main.name)
    if isinstance(block, np.ndarray) and block.ndim == 3 and hints.axes is None:
        lengths = label_variables(contents)
        fitting = [name for name, n in lengths.items() if n in block.shape and names.says(names.LABELS, name)]
        if fitting and len(main.trials) not in lengths.values():
            axes = _axes_with_trials(block.shape, lengths[fitting[0]])
            return {"axes": axes}, f"{main.name} is read as {' x '.join(axes)}, to fit {fitting[0]}."
    if main.sfreq is None and hints.time is None:
        for pick in judged.having("clock"):
            is_alone = not contents.variables or len(pick.stream.channels) == 1
            is_counter = judged.traits[pick].step in (0, 1)
            if is_alone and not is_counter and pick.stream.stretches() == main.stretches():
                return {"time": pick.name}, f"{pick.name} rises steadily, and is taken for the time."
    return {}, ""


def _axes_with_trials(shape: tuple[int, ...], n_trials: int) -> list[str]:
    trials = shape.index(n_trials)
    time = max((axis for axis in range(3) if axis != trials), key=lambda axis: shape[axis])
    return [{trials: "trials", time: "time"}.get(axis, "channels") for axis in range(3)]
