"""What `inspect` prints: the summary of a file, in about one screen however much the file holds."""

import re
from itertools import groupby
from pathlib import Path
from typing import Any

_MOST_ROWS, _MOST_CHANNELS, _MOST_ALIKE, _WIDEST_CELL = 14, 24, 4, 70
_ROLE_ORDER = ("signal", "behaviour", "labels", "clock", "other")


def as_text(summary: dict[str, Any], everything: bool) -> str:
    """Lay out a summary. Long lists are cut short unless `everything` is asked for."""
    most = None if everything else _MOST_ROWS
    events = _counts(summary["events"], most) or ["  none"]
    sections = {
        Path(summary["path"]).name: _aligned(_facts(summary), None),
        "Variables" if summary["variables"] else "Roles": _aligned(_roles(summary), most),
        f"Channels ({len(summary['channels'])})": _channels(summary, everything),
        f"Events ({summary['n_events']})": events,
        "Trials": _counts(summary["trial_labels"], most),
        "Triggers": _counts(summary["triggers"], most),
        "Warnings": _aligned([[warning] for warning in summary["warnings"]], most),
        "To start from": _commands(summary["commands"][:1]),
        "Also plausible": _commands(summary["commands"][1:]),
    }
    lines = []
    for title, section in sections.items():
        if section:
            lines += [title, *section, ""]
    # A name from a file must not steer the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in lines[:-1])


def _facts(summary: dict[str, Any]) -> list[list[str]]:
    rate = f"{summary['sfreq']:.7g} Hz" if summary["sfreq"] else "not stated"
    length = f"{summary['n_samples']:,} samples"
    if summary["duration"]:
        length += f", {summary['duration']:.6g} s"
    if summary["n_trials"]:
        length += f", in {summary['n_trials']} trials"
    return [["format", summary["format"]], ["rate", rate], ["length", length]]


def _roles(summary: dict[str, Any]) -> list[list[str]]:
    rows = []
    for entry in sorted(summary["roles"], key=lambda entry: _ROLE_ORDER.index(entry["role"])):
        shape = [summary["variables"].get(entry["name"], "")] if summary["variables"] else []
        role = "" if entry["role"] == "other" and not entry["why"] else entry["role"]
        rows.append([entry["name"], *shape, role, entry["why"]])
    return rows


def _channels(summary: dict[str, Any], everything: bool) -> list[str]:
    channels = summary["channels"]
    if not channels:
        return []
    is_short = everything or len(channels) <= _MOST_CHANNELS
    if not is_short and summary["variables"]:
        channels = [channel for channel in channels if channel["role"] != "other"] or channels
    rows = [["name", "type", "unit", "mean", "std", ""]]
    for _, run in groupby(channels, key=lambda one: (one["stream"], one["type"], one["unit"], one["role"])):
        alike = [_channel_row(channel, summary["sfreq"]) for channel in run]
        if not is_short and len(alike) > _MOST_ALIKE:
            alike = [*alike[:2], [f"... {len(alike) - 3} more", "", "", "", "", ""], alike[-1]]
        rows += alike
    return _aligned(rows, None if is_short else _MOST_CHANNELS)


def _channel_row(channel: dict[str, Any], main_rate: float | None) -> list[str]:
    statistics = ["-" if channel[key] is None else f"{channel[key]:.4g}" for key in ("mean", "std")]
    rate = "" if channel["sfreq"] in (None, main_rate) else f"at {channel['sfreq']:.7g} Hz"
    return [channel["name"], channel["type"], channel["unit"] or "?", *statistics, rate]


def _counts(counts: dict[str, int], most: int | None) -> list[str]:
    commonest_first = sorted(counts.items(), key=lambda item: -item[1])
    return _aligned([[label, str(count)] for label, count in commonest_first], most)


def _commands(suggestions: list[dict[str, str]]) -> list[str]:
    lines = []
    for suggestion in suggestions:
        lines += [f"  {suggestion['command']}", f"    {suggestion['why']}"]
    return lines


def _aligned(rows: list[list[str]], most: int | None) -> list[str]:
    shown = rows[:most]
    if most is not None:
        shown = [[*map(_shortened, row[:-1]), row[-1]] for row in shown]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    if len(shown) < len(rows):
        lines.append(f"  and {len(rows) - len(shown)} more; --all lists them")
    return lines


def _shortened(cell: str) -> str:
    return cell if len(cell) <= _WIDEST_CELL else cell[: _WIDEST_CELL - 3] + "..."
