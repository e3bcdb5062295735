"""Play a recording, or a simulated participant, as an LSL stream NAME with its markers as NAME-markers.

It begins when a program listens, and ends with the recording or when the last listener has left.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cortigrasp.cli.live_options import names, positive, positive_count, seed
from cortigrasp.errors import CortigraspError, notice

if TYPE_CHECKING:
    from cortigrasp.data.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="any recording that `cortigrasp inspect` reads")
    add("--name", default="cortigrasp-replay", help="of the stream (default: %(default)s)")
    add("--speed", type=positive, default=1.0, metavar="X", help="times real time (default: 1)")
    add("--share", action="store_true", help="announce it to the network (default: to this machine alone)")
    add("--now", action="store_true", help="play to the end at once, whether or not a program listens")
    add = parser.add_argument_group("simulated participant").add_argument
    add("--participant", action="store_true", help="play one, in place of a file")
    add(
        "--imagine",
        choices=["cued", "self-paced"],
        help="imagine grasps on cue, or at their own pace and with no switch (default: press the switch)",
    )
    add("--classes", type=names, metavar="A,B", help="what is imagined (default: cylindrical,lateral)")
    add("--channels", type=int, choices=[8, 64], help="of the imagining participant's cap (default: 64)")
    add(
        "--person",
        type=seed,
        metavar="N",
        help="who imagines: each has their own head, and drifts by the day",
    )
    add("--trials", type=positive_count, metavar="N", help="(default: 100)")
    add("--coupling", type=float, metavar="X", help="of the EEG to the grasps; 0 is none (default: 1)")
    add("--seed", type=seed, help="another seed is another day (default: 0)")


def main(args: argparse.Namespace) -> int:
    from cortigrasp.realtime.lsl_outlets import Replay, configure_lsl
    from cortigrasp.simulation.signals import is_marked

    recording = _recording(args)
    configure_lsl(local_only=not args.share)
    replay = Replay(recording, args.name, args.speed, is_marked(recording))
    print(
        f"Stream {args.name!r}: {len(recording.channel_names)} channels at {recording.sfreq:g} Hz, "
        f"{recording.n_samples / recording.sfreq:.0f} s{', simulated' if replay.simulated else ''}."
        f"{'' if args.now else ' Waiting for a listener...'}",
        flush=True,
    )
    if not args.now:
        replay.wait_for_listener()
    if replay.play(while_heard=not args.now):
        replay.linger()
        print("Played to the end.")
    else:
        print("The last listener has left.")
    return 0


def _recording(args: argparse.Namespace) -> "Recording":
    given = {"n_trials": args.trials, "coupling": args.coupling, "seed": args.seed}
    options = {name: value for name, value in given.items() if value is not None}
    if args.participant == (args.file is not None):
        raise CortigraspError("Give either a FILE to play or --participant.")
    if (args.classes or args.channels or args.person is not None) and not args.imagine:
        raise CortigraspError(
            "--person, --classes and --channels need --imagine cued or --imagine self-paced."
        )
    if args.participant:
        from cortigrasp.simulation.grasping import participant_eeg

        return _imagining(args, options) if args.imagine else participant_eeg(**options)
    if options or args.imagine:
        raise CortigraspError(
            "--imagine, --trials, --coupling and --seed belong to --participant, not to a file."
        )
    from cortigrasp.io.loading.read import read

    recording = read(args.file)
    if len(recording.trials) > 1:
        notice(f"{args.file} holds trials that were cut beforehand. They are played end to end.")
    return recording


def _imagining(args: argparse.Namespace, options: dict[str, Any]) -> "Recording":
    """Return the EEG, with a marker `cue/CLASS` at each cue or `intent/CLASS` at each free attempt."""
    from cortigrasp.data.grasps import GRASPS, REST_CLASS
    from cortigrasp.simulation.imagery import MOTOR_CAP, imagery_eeg

    is_cued = args.imagine == "cued"
    classes = [name for name in args.classes or GRASPS if name != REST_CLASS]
    if is_cued:
        classes.append(REST_CLASS)
    if args.channels == len(MOTOR_CAP):
        options = {**options, "channel_names": MOTOR_CAP}
    recording = imagery_eeg(self_paced=not is_cued, classes=classes, person=args.person, **options)
    prefix = "cue" if is_cued else "intent"
    recording.raw.annotations.rename({event.label: f"{prefix}/{event.label}" for event in recording.events})
    return recording
