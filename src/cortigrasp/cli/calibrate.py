"""Record an LSL stream to train a decoder on.

By default the hand plays its fixed grasps, one at each press of the switch, for `study=closed_loop`.
With --classes the participant is cued to imagine each class and rest, for `study=motor_imagery` and
`study=onset`. Research software, not a medical device.
"""

import argparse
import shlex

from cortigrasp.cli.live_options import add_shared_arguments
from cortigrasp.cli.live_run import Rig, prepare_lsl, run_loop
from cortigrasp.errors import CortigraspError

# Imagery begins after its cue, and a short window lets a live classifier decide soon.
DECISION = (0.5, 2.5)
_CUED_STUDIES = [
    ["study=onset", "task.window=[0,2]"],
    ["study=motor_imagery", "task.decision=[{},{}]".format(*DECISION)],
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser, n_trials=100)


def main(args: argparse.Namespace, rig: Rig | None = None) -> int:
    from cortigrasp.realtime.control import ControlSettings
    from cortigrasp.realtime.intent import detector_file

    if detector_file(args.switch):
        raise CortigraspError(
            "Calibration decodes nothing. Use --switch decoder:FILE with `cortigrasp live`."
        )
    _settle_hand(args)
    settings = ControlSettings(
        "cued" if args.classes else "calibration",
        n_trials=args.trials,
        seed=args.seed,
        max_speed=args.max_speed,
    )
    prepare_lsl(args)
    loop, status = run_loop(args, settings, rig=rig)
    if args.classes:
        n_done, studies = loop.outcomes["cued"], _CUED_STUDIES
        print(f"{n_done} cues were recorded.")
    else:
        n_done, studies = loop.outcomes["played"], [["study=closed_loop"]]
        print(f"{n_done} grasps were played.")
    if n_done and not rig:
        for study in studies:
            print("Next: cortigrasp run", shlex.join([*study, f"data.path={loop.path}"]))
    return status


def _settle_hand(args: argparse.Namespace) -> None:
    if args.classes:
        if args.hand not in (None, "none"):
            raise CortigraspError(
                "No hand moves in the cued protocol, or a decoder would learn the sight of it. Leave out "
                "--hand."
            )
        args.hand = "none"
    elif args.hand == "none":
        raise CortigraspError(
            "Calibration needs a hand to watch. Use --hand simulated or --hand azzurra:PORT, or cue "
            "imagined movements with --classes."
        )
