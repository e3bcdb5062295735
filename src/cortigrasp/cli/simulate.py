"""Write a simulated recording (FIF) and its truth (JSON) to a folder.

The scenarios have the studies' names:
motor_imagery, grasp_type, onset, ecog_force, features, eeg_kinematics, synergy_weights, closed_loop.
"""

import argparse
import shlex
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="the study that the recording is for")
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives another recording")
    parser.add_argument(
        "--coupling", type=float, help="how strongly the brain follows the hand; 0 for not at all"
    )
    parser.add_argument("--duration", type=float, help="seconds, for ecog_force and features")
    parser.add_argument("--n-channels", type=int, help="for ecog_force and features")
    parser.add_argument("--n-trials", type=int, help="for the EEG scenarios")
    parser.add_argument(
        "--sfreq", type=float, help="Hz, for ecog_force, eeg_kinematics, grasp_type, motor_imagery and onset"
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.simulation.scenarios import simulate
    from cortigrasp.simulation.signals import write_simulation

    options = {
        name: getattr(args, name)
        for name in ("seed", "coupling", "duration", "n_channels", "n_trials", "sfreq")
    }
    simulation = simulate(args.scenario, **options)
    recording, behaviour = write_simulation(simulation, args.out)
    words = [f"study={args.scenario}", f"data.path={recording}"]
    if behaviour:
        words.append(f"data.target_path={behaviour}")
    elif simulation.targets:
        words.append(f"data.targets=[{','.join(simulation.targets)}]")
    print(
        f"Wrote a simulated recording and its truth to {args.out}. Decode it with:\n  cortigrasp run "
        f"{shlex.join(words)}"
    )
    return 0
