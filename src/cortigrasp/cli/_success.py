"""Show the success rate of live runs, with exact 95% intervals, against the runs made with --brownian."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="FILE", help="recordings of `cortigrasp live`")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def main(args: argparse.Namespace) -> int:
    from cortigrasp.realtime import success_rates

    runs = success_rates(args.runs)
    if args.json:
        print(json.dumps({"format": 1, "runs": [run._asdict() for run in runs]}, indent=2))
        return 0
    width = max(len("run"), *(len(run.name) for run in runs))
    print(f"{'run':<{width}}  date        control   successes  rate  95% interval  aborted  p")
    for run in runs:
        print(
            f"{run.name:<{width}}  {run.date[:10]}  {'Brownian' if run.brownian else 'decoder':<8}  "
            f"{f'{run.n_successes} of {run.n_trials}':>9}  {run.rate:4.0%}  "
            f"{run.interval[0]:4.0%} to {run.interval[1]:4.0%}  {run.n_aborted:7}  "
            f"{'-' if run.p is None else f'{run.p:.2g}'}{'  (simulated)' if run.simulated else ''}"
        )
    return 0
