"""Describe a file: its channels with their statistics, and what looks wrong."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from cortigrasp.errors import listing
from cortigrasp.io._channels import BRAIN_TYPES
from cortigrasp.io._contents import ChannelGroup, Contents, Floats, Pick
from cortigrasp.io._events import trigger_events
from cortigrasp.io.formats._arrays import lists_onsets

# The standard deviation of brain signals, in volts, from the quietest scalp EEG to unfiltered drift.
_PLAUSIBLE_VOLTS = (1e-8, 0.05)
_CLIPPED_SHARE = 0.01


@dataclass
class _Tally:
    """Statistics of each column of a stream, gathered block by block."""

    count: Floats
    mean: Floats
    squares: Floats
    extremes: Floats  # (2, columns): the negated lowest value, and the highest
    n_at_extremes: Floats

    def add(self, values: Floats) -> None:
        known = np.isfinite(values)
        count = known.sum(axis=0)
        mean = values.sum(axis=0, where=known) / np.maximum(count, 1)
        share = count / np.maximum(self.count + count, 1)
        self.squares += ((values - mean) ** 2).sum(axis=0, where=known) + (
            mean - self.mean
        ) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += count
        for side, signed in enumerate((-values, values)):
            extreme = np.maximum(signed.max(axis=0, where=known, initial=-np.inf), self.extremes[side])
            self.n_at_extremes[side] *= extreme == self.extremes[side]
            self.n_at_extremes[side] += (signed == extreme).sum(axis=0)
            self.extremes[side] = extreme


def _tally(stream: ChannelGroup) -> _Tally:
    width = len(stream.channels)
    tally = _Tally(
        np.zeros(width), np.zeros(width), np.zeros(width), np.full((2, width), -np.inf), np.zeros((2, width))
    )
    with np.errstate(all="ignore"):
        for start, stop in stream.blocks():
            tally.add(stream.read(range(width), start, stop))
    return tally


def summarise(contents: Contents) -> dict[str, Any]:
    """Return plain values for JSON. Each channel's statistics are of its own samples, without NaN."""
    tallies = {stream: _tally(stream) for stream in contents.streams}
    picks = contents.picks()
    channels = [_channel(pick, tallies[pick.stream]) for pick in picks]
    main = contents.streams[0] if contents.streams else None
    return {
        "path": str(contents.path),
        "format": contents.format,
        "sfreq": main.sfreq if main else None,
        "n_samples": main.n_samples if main else 0,
        "duration": main.n_samples / main.sfreq if main and main.sfreq else None,
        "n_trials": len(main.trials) if main else 0,
        "line_freq": contents.line_freq,
        "channels": channels,
        "n_events": len(contents.events),
        "events": dict(Counter(event.label for event in contents.events)),
        "trial_labels": dict(Counter(trial.label for trial in main.trials if trial.label)) if main else {},
        "triggers": dict(Counter(event.label for event in trigger_events(main)))
        if main and not contents.events
        else {},
        "variables": contents.variables,
        "warnings": _file_warnings(contents) + _channel_warnings(picks, channels, tallies),
    }


def _channel(pick: Pick, tally: _Tally) -> dict[str, Any]:
    k, count = pick.column, tally.count[pick.column]
    low, high = -tally.extremes[0, k], tally.extremes[1, k]
    std = 0.0 if low == high else np.sqrt(tally.squares[k] / max(count, 1))
    statistics = {"mean": tally.mean[k], "std": std, "min": low, "max": high}
    return {
        "name": pick.name,
        "type": pick.channel.type,
        "unit": pick.channel.unit,
        **{key: float(value) if count and np.isfinite(value) else None for key, value in statistics.items()},
        "bad": pick.channel.bad,
        "n_missing": pick.stream.n_samples - int(count),
        "sfreq": pick.stream.sfreq,
        "n_samples": pick.stream.n_samples,
        "stream": pick.stream.name,
    }


def _file_warnings(contents: Contents) -> list[str]:
    name = contents.path.name
    found = [stream.remark.strip() for stream in contents.streams if stream.remark]
    found += dict.fromkeys(pick.channel.fault for pick in contents.picks() if pick.channel.fault)
    if contents.shortfall:
        found.append(f"{name} seems truncated: {contents.shortfall}.")
    if not contents.streams:
        return [*found, f"{name} holds no signal."]
    main = contents.streams[0]
    found += [
        f"If {stream.name} lists the times of events, data.event_channels={stream.name} reads them."
        for stream in contents.streams[1:]
        if contents.variables and len(stream.channels) == 1 and lists_onsets(stream.name)
    ]
    if main.sfreq is None:
        found.append(f"{name} {main.no_rate_because}, so a run needs data.sfreq.")
    else:
        first, last = main.span
        if outside := sum(
            not first - e.duration <= e.onset <= last + 1.001 / main.sfreq for e in contents.events
        ):
            found.append(f"{outside} of {len(contents.events)} events lie outside the data.")
    return found


def _channel_warnings(
    picks: list[Pick], channels: list[dict[str, Any]], tallies: dict[ChannelGroup, _Tally]
) -> list[str]:
    low, high = _PLAUSIBLE_VOLTS
    found: dict[str, list[str]] = {}
    for pick, channel in zip(picks, channels, strict=True):
        is_brain, std = channel["type"] in BRAIN_TYPES, channel["std"]
        is_signal = channel["type"] != "stim" and (
            channel["type"] != "misc" or channel["unit"] or not pick.stream.typed
        )
        at_a_limit = tallies[pick.stream].n_at_extremes[:, pick.column].max()
        checks = {
            "Marked bad": channel["bad"],
            "With NaN or missing values": channel["n_missing"],
            "Flat": is_signal and std == 0,
            # A force rests at its lowest value, so only biosignals are held to this.
            "Clipped, with many samples at the highest or lowest value": (
                (is_brain or channel["type"] in ("emg", "eog") or not pick.stream.typed)
                and std
                and at_a_limit > max(_CLIPPED_SHARE * channel["n_samples"], 10)
                and (is_brain or tallies[pick.stream].n_at_extremes[1, pick.column] == at_a_limit)
            ),
            f"Implausible scale for brain signals (standard deviation outside {low:g} to {high:g} V)": (
                is_brain and channel["unit"] == "V" and std and not low <= std <= high
            ),
            "Unit unknown, so values are as stored (data.unit can state it)": is_brain
            and not channel["unit"],
        }
        for message, holds in checks.items():
            if holds:
                found.setdefault(message, []).append(channel["name"])
    return [f"{message}: {listing(names, 8)}." for message, names in found.items()]
