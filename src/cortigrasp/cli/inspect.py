"""Show what is in a file, what looks wrong with it, and a run command to start from."""

import argparse
import json
import re
import shlex
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.inspection.many import sum_up
from cortigrasp.io.inspection.proposals import Proposal
from cortigrasp.io.inspection.summary import inspect_file
from cortigrasp.io.readers import find_files
from cortigrasp.settings.words import as_words

_MOST_ROWS, _MOST_CHANNELS, _MOST_ALIKE, _WIDEST_CELL = 14, 24, 4, 70
_ROLE_ORDER = ("signal", "behaviour", "labels", "clock", "other")
_MOST_COMMANDS = 3
_FOLDS = {"motor_imagery": 5, "grasp_type": 8, "eeg_kinematics": 8, "ecog_force": 11, "features": 11}
# What a fold of a continuous recording needs for its lags, its gap, and enough samples to score.
_SECONDS_A_FOLD, _ROWS_A_FOLD = 4.0, 40
_CLASSIFYING = {
    "motor_imagery": "by the mu and beta rhythms, as for imagined or attempted movements",
    "grasp_type": "by the slow potentials, as for executed grasps",
}
_REGRESSING = {
    "eeg": ("eeg_kinematics", "raw EEG"),
    "ecog": ("ecog_force", "raw ECoG"),
    "features": ("features", "ready-made features or spike counts"),
}
# eeg_kinematics differentiates its targets, which suits only positions and angles.
_EEG_TARGETS = {"force": "force", "velocity": "position", "emg": "emg"}
_FLAGS = ("sfreq", "encoding", "decimal", "sheet")
# The settings that errors name when a file cannot be opened.
_READING = (*_FLAGS, "axes", "time", "time_unit", "spike_bin")
_ENTITIES = ("subject", "session", "task", "run")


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
        "All files": _aligned(_all_files(summary["files"]), None) if "files" in summary else [],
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


def _all_files(files: dict[str, Any]) -> list[list[str]]:
    rows = [[f"{count} of {files['n_files']}", layout] for layout, count in files["layouts"].items()]
    rows.append(["events", listing(f"{label} ({count})" for label, count in files["events"].most_common())])
    for level in ("subject", "session"):
        by = f", by data.{level}_pattern={files[f'{level}_pattern']}" if files[f"{level}_pattern"] else ""
        if files[f"{level}s"]:
            rows.append([f"{len(files[f'{level}s'])} {level}s", listing(files[f"{level}s"], 4) + by])
    return rows + ([["cannot be read", listing(files["unread"])]] if files["unread"] else [])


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


class Suggestion(NamedTuple):
    command: str
    why: str


def suggest_commands(proposals: list[Proposal]) -> list[Suggestion]:
    """Return the likeliest command, and then those for the other plausible readings."""
    by_proposal = [_classifying(one) if one.classes else _regressing(one) for one in proposals]
    firsts = [suggestions[0] for suggestions in by_proposal]
    second = by_proposal[0][1:2] if by_proposal else []
    # Labelled trials always lead to both ways of classifying them. Otherwise another task matters more.
    if proposals and proposals[0].classes:
        return (firsts[:1] + second + firsts[1:])[:_MOST_COMMANDS]
    return (firsts[:2] + second + firsts[2:])[:_MOST_COMMANDS]


def _classifying(proposal: Proposal) -> list[Suggestion]:
    if len(proposal.classes) == 1:
        words = ["features=as_given"] if proposal.signals[0] == "features" else []
        return [Suggestion(_command("onset", proposal, words), f"Detects the times of {proposal.why}.")]
    if proposal.signals[0] == "features":
        words = ["features=as_given", *_folds("grasp_type", min(proposal.classes.values()) - 2)]
        return [Suggestion(_command("grasp_type", proposal, words), f"Tells apart {proposal.why}.")]
    studies = list(_CLASSIFYING)
    if not proposal.suggests_imagery:
        studies.reverse()
    suggestions: list[Suggestion] = []
    for study in studies:
        # A trial at either end of the recording may be dropped.
        words = _folds(study, min(proposal.classes.values()) - 2)
        what = "the same classes" if suggestions else proposal.why
        why = f"Tells apart {what}, {_CLASSIFYING[study]}."
        suggestions.append(Suggestion(_command(study, proposal, words), why))
    return suggestions


def _regressing(proposal: Proposal) -> list[Suggestion]:
    suggestions: list[Suggestion] = []
    for signal in proposal.signals:
        study, inputs = _REGRESSING[signal]
        words = []
        if signal == "eeg":
            words += _eeg_settings(proposal)
        elif signal == "ecog" and proposal.behaviour == "emg":
            words.append("targets=emg")
        words += _folds(study, _most_folds(proposal, study))
        words.append("decoder=auto")
        if suggestions:
            why = f"Does the same if the inputs are {inputs}; the file does not say."
        else:
            why = f"Decodes from {inputs}, with {proposal.why}."
        suggestions.append(Suggestion(_command(study, proposal, words), why))
    return suggestions


def _eeg_settings(proposal: Proposal) -> list[str]:
    words = []
    if proposal.behaviour in _EEG_TARGETS:
        words.append(f"targets={_EEG_TARGETS[proposal.behaviour]}")
    if not proposal.n_cuts and 0 < proposal.n_spans < 3 * _FOLDS["eeg_kinematics"]:
        words.append("trials=none")  # too few to fill the folds
    return words


def _most_folds(proposal: Proposal, study: str) -> int:
    if proposal.n_cuts:
        return proposal.n_cuts // 2
    if study == "features":
        return proposal.n_samples // _ROWS_A_FOLD
    usual_rate = 1000 if study == "ecog_force" else 250
    return int(proposal.n_samples / (proposal.sfreq or usual_rate) / _SECONDS_A_FOLD)


def _folds(study: str, most: int) -> list[str]:
    return [f"cv.folds={max(most, 3)}"] if most < _FOLDS[study] else []


def _rounded(value: Any) -> Any:
    """Give a rate such as 250.00000000001 as 250."""
    return json.loads(f"{value:.10g}") if isinstance(value, float) else value


def _command(study: str, proposal: Proposal, others: list[str]) -> str:
    words = as_words({f"data.{key}": _rounded(value) for key, value in proposal.settings.items()})
    return shlex.join(["cortigrasp", "run", f"study={study}", *words, *others])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a recording, a table, a MATLAB file or a BIDS root")
    parser.add_argument("settings", nargs="*", metavar="data.key=value", help="how to read it, as for `run`")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--all", action="store_true", help="list every channel, variable and event")
    parser.add_argument("--sfreq", type=float, metavar="HZ", help="the rate, for a file that states none")
    parser.add_argument("--encoding", help="the code page of a table that is not Unicode, such as cp1251")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where it is unclear")
    parser.add_argument("--sheet", help="the sheet of an Excel workbook")
    for entity in _ENTITIES:
        parser.add_argument(f"--{entity}", help=f"the {entity} to take from a BIDS root")


def main(args: argparse.Namespace) -> int:
    given = {key: getattr(args, key) for key in (*_FLAGS, *_ENTITIES) if getattr(args, key) is not None}
    given.update(map(_setting, args.settings))
    entities = {entity: given.pop(entity) for entity in _ENTITIES if entity in given}
    try:
        files = find_files(args.file, "FILE", entities)
    except CortigraspError as error:
        raise CortigraspError(re.sub(r"data\.(subject|session|task|run)\b", r"--\1", str(error))) from error
    inspection = inspect_file(files[0], LoadSettings(**given))
    summary = inspection.summary
    if len(files) > 1:
        names = listing((file.name for file in files), 6)
        summary["warnings"].insert(0, f"This is the first of {len(files)} files: {names}.")
        summary["files"] = sum_up(files, LoadSettings(**given))
    for proposal in inspection.proposals:
        proposal.settings.update(given)
        if len(files) > 1 and not {"target_path", "events_path"} & set(proposal.settings):
            proposal.settings.update(path=args.file, **entities)
            patterns = {key: own for key, own in summary["files"].items() if key.endswith("_pattern") and own}
            proposal.settings.update(patterns)
    suggestions = suggest_commands(inspection.proposals)
    summary["command"] = suggestions[0].command if suggestions else None
    summary["commands"] = [suggestion._asdict() for suggestion in suggestions]
    print(json.dumps(summary, indent=2) if args.json else as_text(summary, args.all))
    return 0


def _setting(word: str) -> tuple[str, Any]:
    """Read one `data.key=value` without Hydra, which takes longer to load than most files do."""
    name, _, text = word.partition("=")
    key = name.removeprefix("data.")
    if key == name or key not in (*_READING, *_ENTITIES) or not text:
        keys = listing(f"data.{known}" for known in _READING)
        raise CortigraspError(f"inspect takes one file, and {word!r} is none of its settings: {keys}.")
    text = text.strip("'\"")
    if key == "axes":
        return key, re.findall(r"\w+", text)
    if key in ("sfreq", "spike_bin"):
        with suppress(ValueError):
            return key, float(text)
    return key, text
