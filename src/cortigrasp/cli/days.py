"""Report across days: fixed decoders' scores, success rates, signal stability and decoder maps.

cortigrasp days day2.vhdr day3.vhdr chance.vhdr --decoder runs/day1 --out across
cortigrasp days sessions/sub-01/*
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="+",
        metavar="FILE",
        help="recordings or sessions' folders, and any data.key=value to read them by",
    )
    parser.add_argument(
        "--decoder",
        action="append",
        type=Path,
        default=[],
        metavar="RUN_DIR",
        help="may be repeated; sessions need none",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/days-DATE-TIME")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier report in DIR")


def main(args: argparse.Namespace) -> int:
    from cortigrasp.cli.terminal import print_table
    from cortigrasp.errors import CortigraspError
    from cortigrasp.io.readers import is_session
    from cortigrasp.progress import showing_progress
    from cortigrasp.runs.compose import data_settings
    from cortigrasp.runs.days import compare_days
    from cortigrasp.runs.folder import default_folder

    settings = [word for word in args.words if word.startswith("data.") and "=" in word]
    files = [Path(word) for word in args.words if word not in settings]
    if not files:
        raise CortigraspError("No recording was named. Give one or more files.")
    out = args.out or default_folder("days")
    if (out / "decoder.safetensors").exists():
        raise CortigraspError(f"--out {out} is a run folder. Choose another.")
    if all(map(is_session, files)):
        from cortigrasp.runs.session import compare_sessions

        verdict, summary, simulated = compare_sessions(files, args.decoder, out, args.overwrite)
    elif not args.decoder:
        raise CortigraspError("Name the run whose decoder is to be scored, with --decoder RUN_DIR.")
    else:
        with showing_progress() as progress:
            data = data_settings("", settings)
            verdict, summary, simulated = compare_days(
                files, args.decoder, data, out, args.overwrite, progress
            )
    label = "SIMULATED DATA. " if simulated else ""
    print(f"\n{label}{verdict.headline}")
    print_table(summary)
    print(f"Report: {out / 'report.html'}")
    return 0
