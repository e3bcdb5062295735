"""Record an LSL stream while the hand plays its fixed grasps, one at each press of the switch.

The recording trains `cortigrasp run study=closed_loop`. Research software, not a medical device.
"""

import argparse
import shlex

from cortigrasp.cli.live._options import add_shared_arguments
from cortigrasp.cli.live._session import run_loop
from cortigrasp.errors import CortigraspError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser, n_trials=100)


def main(args: argparse.Namespace) -> int:
    from cortigrasp.realtime import ControlSettings

    if args.hand == "none":
        raise CortigraspError(
            "Calibration needs a hand to watch. Use --hand simulated or --hand azzurra:PORT."
        )
    settings = ControlSettings("calibration", n_trials=args.trials, seed=args.seed, max_speed=args.max_speed)
    loop, status = run_loop(args, settings)
    print(f"{loop.outcomes['played']} grasps were played.")
    if loop.outcomes["played"]:
        print(f"Next: cortigrasp run study=closed_loop {shlex.quote(f'data.path={loop.path}')}")
    return status
