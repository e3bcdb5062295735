"""Decode an LSL stream, publish the result, drive a hand through testing trials, and record it all.

Research software, not a medical device. See docs/live.md.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cortigrasp.cli.live._options import add_shared_arguments, positive
from cortigrasp.cli.live._session import run_loop
from cortigrasp.errors import CortigraspError, listing, notice

if TYPE_CHECKING:
    from cortigrasp.realtime import MotorMap, StreamDecoder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("decoder", type=Path, help="a run folder, or a .safetensors, .ts or .pt2 file")
    add(
        "--gain", type=gains, metavar="G[,G]", help="one, or one an output (default: as calibration suggests)"
    )
    add("--brownian", action="store_true", help="steer by Brownian noise, to measure success by chance")
    add("--continuous", action="store_true", help="follow the decoder all the time, with no trials")
    add(
        "--map",
        action="append",
        metavar="OUTPUT:MOTORS:OPEN:CLOSED",
        help="drive motors from any output, as in Force:thumb+index:0:20; may be repeated",
    )
    add("--publish", default="cortigrasp-decoded", metavar="NAME", help="the outputs' stream (%(default)s)")
    add("--contact-current", type=positive, default=300.0, metavar="N", help="of 1023 (default: 300)")
    add_shared_arguments(parser, n_trials=None)


def gains(text: str) -> tuple[float, ...]:
    return tuple(positive(part) for part in text.split(","))


def main(args: argparse.Namespace) -> int:
    import torch

    from cortigrasp.chain import open_decoder
    from cortigrasp.realtime import ControlSettings, Publisher

    torch.set_num_threads(1)  # a step is too small to share, and waking threads adds jitter
    decoder = open_decoder(args.decoder)
    motor_map = _motor_map(args, decoder)
    if decoder.simulated and (args.hand or "").startswith("azzurra"):
        notice("This decoder was fitted on simulated data. It knows nothing of a real person's signals.")
    if args.trials and (args.continuous or args.hand == "none"):
        raise CortigraspError("There are no trials with --continuous or with no hand. Leave out --trials.")
    settings = ControlSettings(
        "continuous" if args.continuous else "testing",
        motor_map,
        args.gain,
        args.brownian,
        args.trials,
        args.seed,
        args.contact_current,
        args.max_speed,
    )
    loop, status = run_loop(
        args, settings, decoder, Publisher(args.publish, decoder.target_names, decoder.output_sfreq)
    )
    if n_trials := loop.outcomes["success"] + loop.outcomes["failure"]:
        label = " (simulated)" if loop.simulated else ""
        print(
            f"{loop.outcomes['success']} of {n_trials} grasps succeeded{label}. "
            "`cortigrasp success` sets runs against one made with --brownian."
        )
    return status


def _motor_map(args: argparse.Namespace, decoder: "StreamDecoder") -> "MotorMap | None":
    """Return the map, and settle `args.hand` where no hand can be driven."""
    from cortigrasp.realtime import explicit_map, synergy_map

    names = list(decoder.target_names)
    motor_map = explicit_map(args.map, names) if args.map else synergy_map(names, decoder.output_scale)
    if motor_map is None and args.hand != "none":
        cause = f"The decoder's outputs ({listing(names)}) are not the hand's synergies"
        remedy = f"Say which motors follow which, as in --map {names[0]}:thumb+index:0:1."
        if args.hand or args.gain or args.brownian:
            raise CortigraspError(f"{cause}. {remedy}")
        notice(f"{cause}, so they are published and recorded, and no hand moves. {remedy}")
        args.hand = "none"
    if args.gain and len(args.gain) not in (1, len(names)):
        raise CortigraspError(
            f"--gain has {len(args.gain)} values. Give one, or one each for {listing(names)}."
        )
    if motor_map is not None and not args.map:
        suggested = ",".join(f"{gain:.2f}" for gain in motor_map.suggested_gain)
        print(f"Calibration suggests --gain {suggested}{'' if args.gain else ', which is used'}.")
    return motor_map
