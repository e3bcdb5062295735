"""Cross-validate a decoder, and write its scores, predictions, weights and report to a run folder.

  cortigrasp run study=ecog_force data.path=session.vhdr 'data.targets=[Force]' out=runs/first

Studies: ecog_force, eeg_kinematics, grasp_type, synergy_weights, closed_loop, features.
With no data.path, a study runs on its simulated scenario. --show lists every setting.
"""

import argparse
from collections.abc import Sequence


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="settings, in Hydra's grammar")
    parser.add_argument("--show", action="store_true", help="print the resolved settings, and do not run")


def main(args: argparse.Namespace) -> int:
    if not args.show:
        return run_one(args.overrides)
    from omegaconf import OmegaConf

    from cortigrasp.runs._config import compose_config

    print(OmegaConf.to_yaml(dict(compose_config(args.overrides))), end="")
    return 0


def run_one(overrides: Sequence[str]) -> int:
    from cortigrasp.cli._terminal import print_table, showing_progress
    from cortigrasp.runs._config import compose_config

    config = compose_config(overrides)
    with showing_progress() as progress:
        progress("Loading torch and Lightning", None)
        from cortigrasp.runs._run import run

        finished = run(config, progress)
    print(f"\n{'SIMULATED DATA. ' * finished.simulated}{finished.verdict.headline}")
    print_table(finished.summary)
    print(f"Report: {finished.folder / 'report.html'}")
    return 0
