"""Show what is in a file, what looks wrong with it, and a run command to start from."""

import argparse
import json
import re
from contextlib import suppress
from typing import Any

from cortigrasp.cli._inspect_command import suggest_commands
from cortigrasp.cli._inspect_text import as_text
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io._contents import Hints
from cortigrasp.io.inspection._inspect import inspect_file
from cortigrasp.io.loading._open import find_files

_FLAGS = ("sfreq", "encoding", "decimal", "sheet")
# The settings that errors name when a file cannot be opened.
_READING = (*_FLAGS, "axes", "time", "time_unit", "spike_bin")
_ENTITIES = ("subject", "session", "task", "run")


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
    inspection = inspect_file(files[0], Hints(**given))
    summary = inspection.summary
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
