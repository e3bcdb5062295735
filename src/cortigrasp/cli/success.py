"""Score live runs against chance.

Steered trials get a success rate with its exact 95% interval, against the runs made with --brownian.
Runs with a detector or a classifier get hits, false activations and right grasps.
"""

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from cortigrasp.cli.live_options import names
from cortigrasp.errors import CortigraspError

if TYPE_CHECKING:
    from cortigrasp.realtime.success import IntentScore, SuccessRate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "runs",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="recordings of `cortigrasp live`, or a session's folder",
    )
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--labels", type=names, default=[], metavar="A,B", help="the markers at which a movement was meant")
    add(
        "--window",
        type=float,
        nargs=2,
        metavar=("FROM", "TO"),
        help="seconds from an intent within which a movement is a hit (default: -0.5 to 2, or with a "
        "classifier to its --decide-within)",
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.realtime.success import score_runs

    window = None if args.window is None else (args.window[0], args.window[1])
    if window and not -math.inf < window[0] < window[1] < math.inf:
        raise CortigraspError(
            "--window needs two times in seconds, the earlier first, as in --window -0.5 2."
        )
    rates, scores = score_runs(args.runs, args.labels, window)
    if args.json:
        runs, intent = ([run._asdict() for run in part] for part in (rates, scores))
        print(json.dumps({"format": 1, "runs": runs, "intent": intent}, indent=2))
        return 0
    if rates:
        _print_rates(rates)
    for score in scores:
        _print_intent(score)
    return 0


def _print_rates(runs: "list[SuccessRate]") -> None:
    width = max(len("run"), *(len(run.name) for run in runs))
    print(f"{'run':<{width}}  date        control   successes  rate  95% interval  aborted  p")
    for run in runs:
        control = "Brownian" if run.brownian else "decoder"
        successes = f"{run.n_successes} of {run.n_trials}"
        p = "-" if run.p is None else f"{run.p:.2g}"
        label = "  (simulated)" if run.simulated else ""
        print(
            f"{run.name:<{width}}  {run.date[:10]}  {control:<8}  {successes:>9}  {run.rate:4.0%}  "
            f"{run.interval[0]:4.0%} to {run.interval[1]:4.0%}  {run.n_aborted:7}  {p}{label}"
        )


def _print_intent(score: "IntentScore") -> None:
    label = " (simulated)" if score.simulated else ""
    print(
        f"{score.name}, {score.date[:10]}: {score.n_activations} activations in {score.minutes:.1f} "
        f"min{label}"
    )
    rows = {}
    if score.n_hits is not None:
        chance = "timed by the switch"
        if score.hit_p is not None:
            chance = f"chance {score.chance_hit_rate:.0%}, p = {score.hit_p:.2g}"
        rows["hits"] = f"{score.n_hits} of {score.n_intents} ({score.hit_rate:.0%}), {chance}"
        rows["false activations"] = f"{score.n_false} ({score.false_per_minute:.2g} a minute)"
    if score.n_judged and score.n_right is not None:
        rows["right grasps"] = (
            f"{score.n_right} of {score.n_judged} ({score.n_right / score.n_judged:.0%}), "
            f"chance {score.chance_right_rate:.0%}, p = {score.right_p:.2g}"
        )
    if score.latency is not None:
        rows["median latency"] = f"{score.latency:.2f} s, within {score.window[0]:g} to {score.window[1]:g} s"
    if score.n_unsure:
        rows["unsure"] = f"{score.n_unsure}, on which the hand kept still"
    if score.n_unheard:
        rows["left out"] = (
            f"{score.n_unheard} intents in a fault, a pause or a rejected trial, or before the filters had "
            "settled"
        )
    for name, text in rows.items():
        print(f"  {name:<19}{text}")
