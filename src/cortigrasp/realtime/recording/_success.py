"""Success rates of live runs, with their intervals, against the Brownian-noise control."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from scipy import stats

from cortigrasp.errors import CortigraspError, notice
from cortigrasp.realtime.recording._intent_scores import IntentScore, LiveLog, follows_intent, score_intent
from cortigrasp.realtime.recording._recorder import LOG_FORMAT, run_files


class SuccessRate(NamedTuple):
    """One run. Aborted trials are in neither count. `interval` is the exact (Clopper-Pearson) 95% one.

    `p` is Fisher's one-sided test against all the Brownian runs together, not corrected for the number
    of runs. It is None for those runs themselves, and where there is none.
    """

    name: str
    date: str
    brownian: bool
    simulated: bool
    n_successes: int
    n_trials: int
    n_aborted: int
    rate: float
    interval: tuple[float, float]
    p: float | None = None


def read_log(path: Path) -> LiveLog:
    """Return a run's log, less a last line that a crash cut short."""
    log = run_files(path)[-1]
    if not log.is_file():
        raise CortigraspError(f"There is no {log}. Name a recording that `cortigrasp live` wrote.")
    *lines, unfinished = log.read_bytes().split(b"\n")
    try:
        entries = [json.loads(line) for line in lines]
        version = entries[0]["format"]
        kinds = {entry["type"] for entry in entries}
    except (ValueError, LookupError, TypeError) as error:
        raise CortigraspError(f"{log} is damaged, or is not the log of a live run ({error}).") from error
    if version != LOG_FORMAT:
        raise CortigraspError(
            f"{log} has format {version}, and this cortigrasp reads {LOG_FORMAT}. Upgrade it."
        )
    if unfinished or "end" not in kinds:
        notice(f"{log} stops short: the run is still going, or it crashed.")
    return entries


def success_rates(paths: Sequence[Path]) -> list[SuccessRate]:
    """Return each run's rate, in order of date. A run that is named twice counts once."""
    return _against_brownian([_rate(log, entries) for log, entries in _read_logs(paths).items()])


def score_runs(
    paths: Sequence[Path], labels: Sequence[str] = (), window: tuple[float, float] | None = None
) -> tuple[list[SuccessRate], list[IntentScore]]:
    """Return the rates of the runs that were steered, and the scores of those that followed intent."""
    rates, scores = [], []
    for log, entries in _read_logs(paths).items():
        was_steered = any(entry.get("outcome") in ("success", "failure") for entry in entries)
        if was_steered or not follows_intent(entries):
            rates.append(_rate(log, entries))
        if follows_intent(entries):
            scores.append(score_intent(log, entries, labels, window))
    return _against_brownian(rates) if rates else [], sorted(scores, key=lambda score: score.date)


def _read_logs(paths: Sequence[Path]) -> dict[Path, LiveLog]:
    logs = dict.fromkeys(run_files(path)[-1].resolve() for path in paths)
    return {log: read_log(log) for log in logs}


def _against_brownian(runs: list[SuccessRate]) -> list[SuccessRate]:
    runs = sorted(runs, key=lambda run: run.date)
    controls = [run for run in runs if run.brownian]
    if not controls:
        notice("No run used the Brownian control, so chance is unknown. Record one with `live --brownian`.")
        return runs
    if len({run.simulated for run in runs}) > 1:
        raise CortigraspError("Some of these runs are simulated and some are not. Compare runs of one kind.")
    by_chance = sum(run.n_successes for run in controls)
    chance = [by_chance, sum(run.n_trials for run in controls) - by_chance]

    def tested(run: SuccessRate) -> SuccessRate:
        table = [[run.n_successes, run.n_trials - run.n_successes], chance]
        return run._replace(p=float(stats.fisher_exact(table, alternative="greater").pvalue))

    return [run if run.brownian else tested(run) for run in runs]


def _rate(log: Path, entries: LiveLog) -> SuccessRate:
    try:
        outcomes = Counter(entry["outcome"] for entry in entries if entry["type"] == "trial")
        date, brownian, simulated = (entries[0][key] for key in ("date", "brownian", "simulated"))
    except KeyError as error:
        raise CortigraspError(f"{log} is damaged: an entry lacks {error}.") from error
    hits, n_trials = outcomes["success"], outcomes["success"] + outcomes["failure"]
    if not n_trials:
        raise CortigraspError(f"{log} holds no finished testing trial. Name runs of `cortigrasp live` only.")
    low, high = stats.binomtest(hits, n_trials).proportion_ci()
    interval = (float(low), float(high))
    return SuccessRate(
        log.stem, date, brownian, simulated, hits, n_trials, outcomes["aborted"], hits / n_trials, interval
    )
