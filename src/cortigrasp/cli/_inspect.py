"""Show what is in a file, what looks wrong with it, and a run command to start from."""

import argparse
import json
import re

from cortigrasp.cli._inspect_command import suggest_commands
from cortigrasp.cli._inspect_text import as_text
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io import Hints, find_files, inspect_file

_READING_OPTIONS = ("sfreq", "encoding", "decimal", "sheet", "axes")
_ENTITIES = ("subject", "session", "task", "run")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a recording, a table, a MATLAB file or a BIDS root")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--all", action="store_true", help="list every channel, variable and event")
    parser.add_argument("--sfreq", type=float, metavar="HZ", help="the rate, for a file that states none")
    parser.add_argument("--encoding", help="the code page of a table that is not Unicode, such as cp1251")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where it is unclear")
    parser.add_argument("--sheet", help="the sheet of an Excel workbook")
    parser.add_argument(
        "--axes",
        type=lambda text: re.findall(r"\w+", text),
        help="the order of the axes, as in channels,time",
    )
    for entity in _ENTITIES:
        parser.add_argument(f"--{entity}", help=f"the {entity} to take from a BIDS root")


def main(args: argparse.Namespace) -> int:
    entities = {entity: getattr(args, entity) for entity in _ENTITIES if getattr(args, entity)}
    try:
        files = find_files(args.file, "FILE", entities)
    except CortigraspError as error:
        raise CortigraspError(re.sub(r"data\.(subject|session|task|run)\b", r"--\1", str(error))) from error
    hints = Hints(args.sfreq, encoding=args.encoding, decimal=args.decimal, sheet=args.sheet, axes=args.axes)
    inspection = inspect_file(files[0], hints)
    summary = inspection.summary
    given = {key: getattr(args, key) for key in _READING_OPTIONS if getattr(args, key)}
    if len(files) > 1:
        names = listing((file.name for file in files), 6)
        summary["warnings"].insert(0, f"This is the first of {len(files)} files: {names}.")
    for proposal in inspection.proposals:
        proposal.settings.update(given)
        if len(files) > 1 and not {"target_path", "events_path"} & set(proposal.settings):
            proposal.settings.update(path=args.file, **entities)
    suggestions = suggest_commands(inspection.proposals)
    summary["command"] = suggestions[0].command if suggestions else None
    summary["commands"] = [suggestion._asdict() for suggestion in suggestions]
    print(json.dumps(summary, indent=2) if args.json else as_text(summary, args.all))
    return 0
