"""Decode grip force and EMG from three minutes of simulated ECoG, and write a run folder with its report."""

import argparse

from cortigrasp.cli.run import run_one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="out=DIR, or any setting of `run`")


def main(args: argparse.Namespace) -> int:
    return run_one(["study=ecog_force", "simulation.duration=180", *args.overrides])
