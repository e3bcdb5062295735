"""Decode an LSL stream, publish the result, drive a hand, and record it all.

A continuous decoder steers, a detector says when to grasp, and a classifier says how. Any of the three
can run alone or with the others. Research software, not a medical device. See docs/live.md.
"""

import argparse
from collections import Counter
from pathlib import Path
from statistics import mean
from typing import TYPE_CHECKING

from cortigrasp.cli.live_options import add_shared_arguments, names, positive
from cortigrasp.cli.live_run import Rig, prepare_lsl, run_loop

if TYPE_CHECKING:
    from cortigrasp.realtime.learning import Update
    from cortigrasp.realtime.loop import Loop


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("decoder", nargs="?", type=Path, help="a run folder, or a .safetensors, .ts or .pt2 file")
    add("--continuous", action="store_true", help="follow the decoder all the time, with no switch")
    add("--publish", default="cortigrasp-decoded", metavar="NAME", help="the outputs' stream (%(default)s)")
    add(
        "--unproven",
        action="store_true",
        help="let a real hand follow a decoder that was not shown to decode",
    )
    add("--learn", action="store_true", help="learn from each cued trial, and save the decoder at the end")
    add("--without", type=names, metavar="A,B", help="broken channels that the decoders are to do without")
    add("--contact-current", type=positive, default=300.0, metavar="N", help="of 1023 (default: 300)")
    add = parser.add_argument_group("continuous decoder").add_argument
    add(
        "--gain", type=gains, metavar="G[,G]", help="one, or one an output (default: as calibration suggests)"
    )
    add("--brownian", action="store_true", help="steer by Brownian noise, to measure success by chance")
    add(
        "--map",
        action="append",
        metavar="OUTPUT:MOTORS:OPEN:CLOSED",
        help="drive motors from any output, as in Force:thumb+index:0:20; may be repeated",
    )
    add = parser.add_argument_group("classifier").add_argument
    add("--classifier", type=Path, metavar="FILE", help="one that chooses the grasp, beside another DECODER")
    add(
        "--action",
        action="append",
        metavar="CLASS:ACTION",
        help="cylindrical, lateral, open, close or none (default: the class's own name); may be repeated",
    )
    add("--evidence", type=evidence, metavar="P", help="the mean probability that decides (default: 0.7)")
    add("--evidence-seconds", type=positive, metavar="S", help="the memory of that mean (default: 1)")
    add("--decide-within", type=positive, metavar="S", help="or do nothing (default: its window + 2)")
    add_shared_arguments(parser, n_trials=None)


def gains(text: str) -> tuple[float, ...]:
    return tuple(positive(part) for part in text.split(","))


def evidence(text: str) -> float:
    if not 0.5 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a probability above 0.5 and below 1")
    return float(text)


def main(args: argparse.Namespace, rig: Rig | None = None) -> int:
    import torch

    from cortigrasp.cli.live_roles import checked_verdicts, control_settings, open_decoders
    from cortigrasp.realtime.lsl_outlets import Publisher

    torch.set_num_threads(1)  # a step is too small to share, and waking threads adds jitter
    decoders, learners = open_decoders(args)
    settings = control_settings(args, decoders)
    verdicts = checked_verdicts(args, decoders)
    publishers: list[Publisher] = []
    for kind, decoder in decoders.items() if prepare_lsl(args) else ():
        name = f"{args.publish}-{kind}" if publishers else args.publish
        publishers.append(Publisher(name, decoder.target_names, decoder.output_sfreq))
    loop, status = run_loop(args, settings, list(decoders.values()), publishers, verdicts, learners, rig)
    _summarise(loop)
    return status


def _summarise(loop: "Loop") -> None:
    label = " (simulated)" if loop.simulated else ""
    if loop.decisions:
        outcomes = [decision.outcome for decision in loop.decisions]
        print(
            f"The hand acted on {outcomes.count('acted')} decisions, and kept still on "
            f"{outcomes.count('unsure')} unsure ones{label}. `cortigrasp success` sets them against chance."
        )
    if loop.learning:
        _summarise_learning(loop.learning.updates, label)
    n_trials = loop.outcomes["success"] + loop.outcomes["failure"]
    if n_trials:
        label = label or (" (with a simulated hand)" if loop.has_simulated_hand else "")
        print(
            f"{loop.outcomes['success']} of {n_trials} grasps succeeded{label}. "
            "`cortigrasp success` sets runs against one made with --brownian."
        )


def _summarise_learning(updates: "list[Update]", label: str) -> None:
    from cortigrasp.realtime.learning import scored_trials, standing

    entries = [update._asdict() for update in updates]
    counts = Counter(own["outcome"] for own in standing(entries))
    print(
        "Updates: "
        f"{', '.join(f'{n} {outcome}' for outcome, n in counts.items()) or 'none, as no cued trial ended'}."
    )
    if scored := [own[1:] for own in scored_trials(entries)]:
        now, before = map(mean, zip(*scored, strict=True))
        print(
            f"The classifier was right in {now:.0%} of {len(scored)} cued trials{label}. Without learning: "
            f"{before:.0%}."
        )
