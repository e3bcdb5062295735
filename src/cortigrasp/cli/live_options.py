"""The options that `calibrate`, `live` and `session` share."""

import argparse
import math
from pathlib import Path


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def positive_count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return int(text)


def seed(text: str) -> int:
    if int(text) < 0:
        raise argparse.ArgumentTypeError(f"{text} is below 0")
    return int(text)


def names(text: str) -> list[str]:
    parts = [part.strip() for part in text.split(",")]
    if not all(parts) or len(set(parts)) < len(parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of different names, as in A,B,C")
    return parts


def add_shared_arguments(parser: argparse.ArgumentParser, n_trials: int | None) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="FILE", help="the recording, a .vhdr file (default: in recordings/)")
    add(
        "--trials",
        type=positive_count,
        default=n_trials,
        metavar="N",
        help=f"(default: {n_trials or 'no limit'})",
    )
    add("--hand", help="simulated (the default), azzurra:PORT or none")
    add(
        "--switch",
        default="marker:switch",
        help="what starts a trial besides the space bar: marker:LABEL (default: marker:switch), "
        "rise:CHANNEL, fall:CHANNEL, key, cue or, in `live`, decoder:FILE with a detector from study=onset",
    )
    add("--seed", type=seed, help="of the order of trials and the Brownian noise (default: a new one)")
    add = parser.add_argument_group("cues").add_argument
    add("--classes", type=names, metavar="A,B", help="cue the participant to imagine these, and rest")
    add("--cue-seconds", type=positive, metavar="S", help="how long each cue lasts (default: 4)")
    add(
        "--cues",
        choices=["own", "markers"],
        help="show them here in random order, or take markers named for a class (the default for a replay)",
    )
    add = parser.add_argument_group("pages").add_argument
    add("--screen", action="store_true", help="serve the participant's and the operator's page to a browser")
    add_rig_arguments(parser, wait=30.0)


def add_rig_arguments(parser: argparse.ArgumentParser, wait: float) -> None:
    """Add the options that a session has too."""
    parser.add_argument(
        "--wording", type=Path, metavar="FILE", help="YAML with the participant's words, replaced"
    )
    add = parser.add_argument_group("stream").add_argument
    add("--stream", metavar="NAME", help="the LSL stream (default: the only one)")
    add("--markers", metavar="NAME", help="the LSL marker stream (default: STREAM-markers, if there is one)")
    add(
        "--unit", choices=["V", "mV", "uV"], help="of the stream's values, where it gives none or a wrong one"
    )
    add("--scale", type=positive, metavar="X", help="multiplies its numbers (default: its scaling_factor)")
    add("--channel-names", type=names, metavar="A,B", help="all its channels' labels, where it gives none")
    add("--neural", type=names, metavar="A,B", help="its EEG or ECoG channels, by name or pattern")
    add(
        "--wait",
        type=positive,
        default=wait,
        metavar="S",
        help="how long to look for it (default: %(default)g)",
    )
    add = parser.add_argument_group("simulated participant, in place of a stream").add_argument
    add(
        "--participant",
        type=seed,
        metavar="N",
        help="this one follows the cues; each has a head of their own",
    )
    add("--day", type=seed, default=0, metavar="N", help="another day is another fit of the cap (default: 0)")
    add("--speed", type=positive, default=1.0, metavar="X", help="times real time, at most (default: 1)")
    add = parser.add_argument_group("safety").add_argument
    add("--max-delay", type=positive, default=70.0, metavar="MS", help="before the hand stops (default: 70)")
    add("--max-amplitude", type=positive, default=50.0, metavar="X", help="in usual spreads (default: 50)")
    add("--max-speed", type=positive, default=400.0, metavar="N", help="motor steps a second (default: 400)")
