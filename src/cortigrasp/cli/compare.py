"""Rank finished runs, test their differences, and write a table and a report.

  cortigrasp compare runs/grid
  cortigrasp compare runs/first runs/second --by fvaf --out runs/first-and-second

Runs on one recording are paired fold by fold. With several recordings, methods are paired across them.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "places", nargs="+", type=Path, metavar="DIR", help="a run folder, or a sweep's `out`"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (default for one sweep: DIR/comparison)"
    )
    parser.add_argument(
        "--by",
        choices=["r", "fvaf", "accuracy", "hit_rate"],
        help="the score to rank by (default: the runs' main one)",
    )
    parser.add_argument(
        "--target",
        action="append",
        default=[],
        metavar="NAME",
        help="score this target alone; repeat it for several (default: all that the runs share)",
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.cli.terminal import print_table, simulated_label
    from cortigrasp.runs.compare import TABLE, compare_runs

    found = compare_runs(args.places, args.out, args.by, args.target)
    print(f"\n{simulated_label(found.simulated)}{found.verdict.headline}", *found.verdict.text, sep="\n")
    for table in found.tables:
        print_table(table, n_names=2)
        print(table.caption)
    print(f"Table: {found.folder / TABLE}\nReport: {found.folder / 'report.html'}")
    print(f"{found.advice}\n  {found.command}".rstrip())
    return 0
