"""Show what is in a file, what looks wrong with it, and a run command to start from."""

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import Any

from cortigrasp.cli._inspect_command import suggest_command
from cortigrasp.errors import CortigraspError, CortigraspWarning, listing
from cortigrasp.io import Hints, find_files, open_file, settle_rate, summarise

_MOST_ROWS = 300
_ENTITIES = ("subject", "session", "task", "run")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a recording, a table, a MATLAB file or a BIDS root")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--sfreq", type=float, metavar="HZ", help="the rate, for a file that states none")
    parser.add_argument("--encoding", help="the code page of a table that is not Unicode, such as cp1251")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where it is unclear")
    parser.add_argument("--sheet", help="the sheet of an Excel workbook")
    for entity in _ENTITIES:
        parser.add_argument(f"--{entity}", help=f"the {entity} to take from a BIDS root")


def main(args: argparse.Namespace) -> int:
    try:
        files = find_files(args.file, "FILE", {entity: getattr(args, entity) for entity in _ENTITIES})
    except CortigraspError as error:
        raise CortigraspError(re.sub(r"data\.(subject|session|task|run)\b", r"--\1", str(error))) from error
    hints = Hints(args.sfreq, encoding=args.encoding, decimal=args.decimal, sheet=args.sheet)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", CortigraspWarning)
        contents = open_file(files[0], hints)
        if args.sfreq is not None and contents.streams:
            settle_rate(contents, contents.streams[0], hints)
        summary = summarise(contents)
    notices = [str(one.message) for one in told if issubclass(one.category, CortigraspWarning)]
    if len(files) > 1:
        notices.append(f"This is the first of {len(files)} files: {listing(file.name for file in files)}.")
    summary["warnings"] = notices + summary["warnings"]
    given = {key: value for key in ("sfreq", "encoding", "decimal", "sheet") if (value := getattr(args, key))}
    summary["command"] = suggest_command(contents, summary, given)
    print(json.dumps(summary, indent=2) if args.json else _as_text(summary))
    return 0


def _as_text(summary: dict[str, Any]) -> str:
    rate = f"{summary['sfreq']:.7g} Hz" if summary["sfreq"] else "not stated"
    length = f"{summary['n_samples']:,} samples"
    length += f", {summary['duration']:.6g} s" if summary["duration"] else ""
    length += f", in {summary['n_trials']} trials" if summary["n_trials"] else ""
    lines = [
        Path(summary["path"]).name,
        *_aligned([["format", summary["format"]], ["rate", rate], ["length", length]]),
    ]
    rows = [
        [
            *(channel["name"], channel["type"], channel["unit"] or "?"),
            *("-" if channel[key] is None else f"{channel[key]:.4g}" for key in ("mean", "std")),
            f"at {channel['sfreq']:.7g} Hz" if channel["sfreq"] not in (None, summary["sfreq"]) else "",
        ]
        for channel in summary["channels"]
    ]
    sections = {
        "Variables": [list(item) for item in summary["variables"].items()],
        f"Channels ({len(rows)})": rows and [["name", "type", "unit", "mean", "std", ""], *rows],
        f"Events ({summary['n_events']})": [[label, str(n)] for label, n in summary["events"].items()]
        or [["none"]],
        "Trials": [[label, str(n)] for label, n in summary["trial_labels"].items()],
        "Triggers": [[label, str(n)] for label, n in summary["triggers"].items()],
        "Warnings": [[warning] for warning in summary["warnings"]],
        "To start from": [[summary["command"]]] if summary["command"] else [],
    }
    for title, table in sections.items():
        if table:
            lines += ["", title, *_aligned(table)]
    # A name from a file must not steer the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in lines)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows[:_MOST_ROWS], strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows[:_MOST_ROWS]]
    return lines + [f"  and {len(rows) - _MOST_ROWS} more; --json lists all"] * (len(rows) > _MOST_ROWS)
