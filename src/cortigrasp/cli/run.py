"""Cross-validate a decoder, and write its scores, predictions, weights and report to a run folder.

  cortigrasp run study=ecog_force data.path=session.vhdr 'data.targets=[Force]' out=runs/first
  cortigrasp run -m study=ecog_force decoder=wiener,cascade decoder.n_lags=5,11 out=runs/grid
  cortigrasp run -m study=ecog_force search.trials=30 'decoder.n_lags=range(1,22)' out=runs/search

Studies: motor_imagery, grasp_type, onset, ecog_force, features, eeg_kinematics, synergy_weights, closed_loop.
With no data.path, a study runs on its simulated scenario. --show lists every setting.
decoder=auto is a blend that needs no tuning. docs/choosing.md says which study fits which data.
"""

from __future__ import annotations

import argparse
import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cortigrasp.runs.result import Result
    from cortigrasp.runs.sweep.launch import Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="settings, in Hydra's grammar")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run every combination of key=a,b, each under `out`"
    )
    parser.add_argument(
        "--from",
        dest="file",
        type=Path,
        metavar="FILE",
        help="take settings from a file, one a line; those on the command line win",
    )
    parser.add_argument(
        "--config-dir",
        type=Path,
        metavar="DIR",
        help="a folder of your own options, such as study/NAME.yaml and decoder/NAME.yaml",
    )
    parser.add_argument(
        "--show", action="store_true", help="print the resolved settings (with -m, the jobs), and do not run"
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.runs.compose import with_config_dir

    with with_config_dir(args.config_dir):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    from omegaconf import OmegaConf

    from cortigrasp.runs.compose import compose_config
    from cortigrasp.runs.sweep.plan import latest, plan_sweep, read_words
    from cortigrasp.runs.sweep.search import is_search

    words = latest([*read_words(args.file), *args.overrides]) if args.file else args.overrides
    if args.multirun and is_search(words):
        return _search(words, args.show)
    if not args.show:
        return _run_many(words) if args.multirun else run_one(words)
    if args.multirun:
        for job in plan_sweep(words).jobs:
            print(f"{job.folder}: {shlex.join(job.overrides)}")
    else:
        print(OmegaConf.to_yaml(compose_config(words).as_dict()), end="")
    return 0


def run_one(overrides: Sequence[str]) -> int:
    from cortigrasp.progress import showing_progress
    from cortigrasp.runs.compose import compose_config

    settings = compose_config(overrides)
    with showing_progress() as progress:
        progress("Loading torch and Lightning", None)
        from cortigrasp.runs.run import Runner

        runner = Runner(settings, overrides, progress)
        try:
            result = runner.into_folder()
        except OSError as error:
            print(getattr(error, "result", ""))  # the scores, where only their files could not be written
            raise
    _print_result(result, Path(str(runner.settings.out)))
    return 0


def _run_many(words: Sequence[str]) -> int:
    from cortigrasp.cli.terminal import print_table, simulated_label
    from cortigrasp.report.page import Table
    from cortigrasp.runs.sweep.sweep import run_sweep

    jobs = run_sweep(words, _announce)
    scores = dict.fromkeys(name for job in jobs for name in job.scores)
    columns = {
        "job": [job.folder.name for job in jobs],
        "state": [job.status.state for job in jobs],
        **{name: [job.scores.get(name) for job in jobs] for name in scores},
    }
    states = Counter(job.status.state for job in jobs)
    print(
        f"\n{simulated_label(any(job.simulated for job in jobs))}{states['done']} done, "
        f"{states['skipped']} skipped as finished before, {states['failed']} failed."
    )
    print_table(Table("jobs", "", columns))
    for job in jobs:
        if job.status.state == "failed":
            print(f"Error in {job.folder.name}: {job.status.reason}", file=sys.stderr)
    if states["failed"]:
        print("Repeat the command to try them again. Finished jobs are skipped, unless overwrite=true.")
    if states["failed"] < len(jobs):
        print(f"Compare them: cortigrasp compare {shlex.quote(str(jobs[0].folder.parent))}")
    return int(bool(states["failed"]))


def _search(words: Sequence[str], only_show: bool) -> int:
    from cortigrasp.cli.terminal import print_table, simulated_label
    from cortigrasp.report.page import Table
    from cortigrasp.runs.result import open_run
    from cortigrasp.runs.sweep.search import Search, words_of

    search = Search(words)
    if only_show:
        print(
            f"{search.out}: {search.n_trials} trials, ranked by {search.by}, and then {search.out / 'best'}"
        )
        return 0
    found = search.run(_announce)
    label = simulated_label(any(trial.simulated for trial in found.trials))
    columns = {
        "trial": [trial.folder.name for trial in found.trials],
        "state": [trial.status.state for trial in found.trials],
        found.by: [trial.scores.get(found.by) for trial in found.trials],
    }
    for key in dict.fromkeys(key for point in found.points for key in point):
        columns[key] = [point.get(key) for point in found.points]
    print(f"\n{label}The trials' scores chose the winner, so they are optimistic.")
    print_table(Table("trials", "", columns))
    for job in filter(None, [*found.trials, found.best]):
        if job.status.state == "failed":
            print(f"Error in {job.folder.name}: {job.status.reason}", file=sys.stderr)
    if found.winner is None or found.best is None:
        print("No trial has a score, so there is no winner.", file=sys.stderr)
        return 1
    point = found.points[found.trials.index(found.winner)]
    print(f"The winner is {found.winner.folder.name}: {shlex.join(words_of(point))}")
    if found.best.status.state == "failed":
        return 1
    _print_result(open_run(found.best.folder), found.best.folder)
    return 0


def _print_result(result: Result, folder: Path) -> None:
    from cortigrasp.cli.terminal import print_table, simulated_label

    conclusion, summary = result.overview()
    print(
        f"\n{simulated_label(result.metrics['simulated'])}{conclusion.headline}", *conclusion.text, sep="\n"
    )
    print_table(summary)
    print(f"Report: {folder / 'report.html'}")


def _announce(name: str, status: Status) -> None:
    took = "" if status.seconds is None else f" after {status.seconds:.1f} s"
    print(f"{name}: {status.state}{took}", file=sys.stderr, flush=True)
