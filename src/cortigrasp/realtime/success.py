"""Scoring live runs against chance: how well they followed the intent, and how often they succeeded."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from cortigrasp._typing import Array
from cortigrasp.data.grasps import REST_CLASS
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.readers import is_session, session_recordings
from cortigrasp.realtime.intent import class_names
from cortigrasp.realtime.recorder import LOG_FORMAT, run_files
from cortigrasp.realtime.stream import is_marker, last_part

_EARLIEST_SECONDS, _LATEST_SECONDS = -0.5, 2.0
_N_SURROGATES = 1999
LiveLog = list[dict[str, Any]]


class IntentScore(NamedTuple):
    """One run, over the `minutes` in which nothing had stopped it. What its log cannot tell is None.

    An activation is a movement that a decision started or, with no hand, a detection. It is a hit if it is
    the first within `window` seconds of an intent, and false otherwise. `latency` is the hits' median.
    `n_right` of the `n_judged` hits chose the class that was meant. `n_unheard` intents came while the
    loop was stopped, and are in no other count.
    """

    name: str
    date: str
    simulated: bool
    minutes: float
    window: tuple[float, float]
    n_activations: int
    n_unsure: int
    n_intents: int
    n_unheard: int
    n_hits: int | None = None
    hit_rate: float | None = None
    chance_hit_rate: float | None = None
    hit_p: float | None = None
    n_false: int | None = None
    false_per_minute: float | None = None
    latency: float | None = None
    n_judged: int | None = None
    n_right: int | None = None
    chance_right_rate: float | None = None
    right_p: float | None = None


class _Moment(NamedTuple):
    sample: int
    label: str | None


def follows_intent(entries: LiveLog) -> bool:
    """Say whether a detector or a classifier took part in the run of this log."""
    return bool({"classifier", "detector"} & set(entries[0].get("decoders", ())))


def score_intent(
    path: Path, entries: LiveLog, labels: Sequence[str] = (), window: tuple[float, float] | None = None
) -> IntentScore:
    """Score one run's log. `labels` names the markers that say when, and what, the participant intended."""
    try:
        return _score(path, entries, labels, window)
    except (KeyError, TypeError) as error:
        raise CortigraspError(f"{path} is damaged: an entry lacks {error}.") from error


def _score(
    path: Path, entries: LiveLog, labels: Sequence[str], window: tuple[float, float] | None
) -> IntentScore:
    start, sfreq = entries[0], entries[0]["sfreq"]
    choice = start["choice"]
    # Evidence takes time to gather.
    window = window or (_EARLIEST_SECONDS, choice["patience"] if choice else _LATEST_SECONDS)
    running = _running_spans(entries)
    seconds = sum(stop - first for first, stop in running) / sfreq
    rejected = _rejected_spans(entries)
    activations = [own for own in _activations(entries) if not any(a <= own.sample < b for a, b in rejected)]
    all_intents = _intents(entries, labels)
    intents = [intent for intent in all_intents if any(a <= intent.sample < b for a, b in running)]
    n_unsure = sum(entry["outcome"] == "unsure" for entry in _of_type(entries, "decision"))
    counts = (len(activations), n_unsure, len(intents), len(all_intents) - len(intents))
    score = IntentScore(path.stem, start["date"], start["simulated"], seconds / 60, window, *counts)
    if not intents:
        markers = sorted({entry["label"] for entry in _of_type(entries, "marker")})
        notice(
            f"{path} does not say when the participant meant to move, so its hits are unknown. Its markers: "
            f"{listing(markers)}. Name those of the intents with --labels, or record with `live --classes`."
        )
        return score

    rng = np.random.default_rng(0)
    times = _running_time(activations, running) / sfreq
    onsets = _running_time(intents, running) / sfreq
    pairs = match_in_time(onsets, times, window)
    by_chance = [
        len(match_in_time(_reshuffled(onsets, seconds, rng), times, window)) for _ in range(_N_SURROGATES)
    ]
    n_false = len(activations) - len(pairs)
    score = score._replace(
        n_hits=len(pairs),
        hit_rate=len(pairs) / len(intents),
        chance_hit_rate=float(np.mean(by_chance)) / len(intents),
        hit_p=_p_value(len(pairs), by_chance),
        n_false=n_false,
        false_per_minute=n_false / score.minutes,
        latency=float(np.median([times[hit] - onsets[intent] for intent, hit in pairs])) if pairs else None,
    )
    if choice and not choice["always_on"] and "detector" not in start["decoders"]:
        # The switch gave the times, so hitting them is no feat of the classifier's.
        score = score._replace(chance_hit_rate=None, hit_p=None)
    choices = [
        (_meant_action(intents[intent].label, _actions(entries)), activations[hit].label)
        for intent, hit in pairs
    ]
    return _with_choices(score, [pair for pair in choices if None not in pair], rng)


def match_in_time(onsets: Array, times: Array, window: tuple[float, float]) -> list[tuple[int, int]]:
    """Pair each onset with the first free time in its window. Both are sorted; the pairs hold indices."""
    pairs, free = [], 0
    for number, first in enumerate(np.searchsorted(times, onsets + window[0]).tolist()):
        candidate = max(first, free)
        if candidate < len(times) and times[candidate] <= onsets[number] + window[1]:
            pairs.append((number, candidate))
            free = candidate + 1
    return pairs


def _with_choices(score: IntentScore, choices: list[Any], rng: np.random.Generator) -> IntentScore:
    """Chance deals the same choices out anew, so a classifier that always says the same gains nothing."""
    if not choices:
        return score
    meant, chosen = np.array(choices).T
    n_right = int((meant == chosen).sum())
    by_chance = [int((meant == rng.permutation(chosen)).sum()) for _ in range(_N_SURROGATES)]
    times_chosen: Counter[str] = Counter(chosen)
    return score._replace(
        n_judged=len(choices),
        n_right=n_right,
        chance_right_rate=sum(times_chosen[action] for action in meant) / len(choices) ** 2,
        right_p=_p_value(n_right, by_chance),
    )


def _p_value(observed: int, by_chance: list[int]) -> float:
    return (1 + sum(count >= observed for count in by_chance)) / (1 + len(by_chance))


def _reshuffled(onsets: Array, seconds: float, rng: np.random.Generator) -> Array:
    """Return onsets with the same intervals in another order, from a random start, wrapped round the run."""
    intervals = np.diff(onsets, append=onsets[0] + seconds)
    return np.sort((rng.uniform(0, seconds) + np.cumsum(rng.permutation(intervals))) % seconds)


def _of_type(entries: LiveLog, kind: str) -> LiveLog:
    return [entry for entry in entries if entry["type"] == kind]


def _actions(entries: LiveLog) -> dict[str, str]:
    choice = entries[0]["choice"]
    return choice["actions"] if choice else {}


def _running_spans(entries: LiveLog) -> list[tuple[int, int]]:
    """Return the spans of samples in which the filters had settled, and no fault, hold or rejection stood."""
    spans, since, is_sound, is_held = [], None, False, False
    for entry in entries:
        is_sound = {"ready": True, "resume": True, "fault": False}.get(entry["type"], is_sound)
        is_held = {"hold": True, "go": False}.get(entry["type"], is_held)
        if since is None and is_sound and not is_held:
            since = entry["sample"]
        elif since is not None and (is_held or not is_sound):
            spans.append((since, entry["sample"]))
            since = None
    if since is not None:
        spans.append((since, entries[-1]["sample"]))
    for first, stop in _rejected_spans(entries):
        parts = [part for a, b in spans for part in ((a, min(b, first)), (max(a, stop), b))]
        spans = [(a, b) for a, b in parts if a < b]
    return spans


def _rejected_spans(entries: LiveLog) -> list[tuple[int, int]]:
    """A rejected trial lasts until the next cue, since its decision may come after its own has ended."""
    starts = [entry["at"] for entry in _of_type(entries, "cue")]
    return [
        (own["at"], min((at for at in starts if at > own["at"]), default=own["sample"]))
        for own in _of_type(entries, "reject")
    ]


def _running_time(moments: list[_Moment], running: list[tuple[int, int]]) -> Array:
    """Return how many samples the loop had run for at each moment."""
    samples = np.array([moment.sample for moment in moments], dtype=np.float64)
    elapsed = np.zeros(len(samples))
    for first, stop in running:
        elapsed += samples.clip(first, stop) - first
    return elapsed


def _activations(entries: LiveLog) -> list[_Moment]:
    """Return each activation, labelled by its action where a classifier chose that."""
    start = entries[0]
    decides = start["hand"] and (start["choice"] or start["mode"] != "continuous")
    if not decides:
        return [_Moment(entry["at"], None) for entry in _of_type(entries, "detection") if entry["trusted"]]
    acted = [entry for entry in _of_type(entries, "decision") if entry["outcome"] == "acted"]
    if "detector" in start["decoders"]:
        acted = [entry for entry in acted if entry["trigger"] != "switch"]  # the space bar is no detection
    return [_Moment(entry["at"], entry["action"] if entry["chosen_class"] else None) for entry in acted]


def _intents(entries: LiveLog, labels: Sequence[str]) -> list[_Moment]:
    """Return when the participant meant to move, and what they meant where that is known."""
    markers = [
        _Moment(entry["at"], entry["label"])
        for entry in _of_type(entries, "marker")
        if entry["at"] is not None
    ]
    cues = [_Moment(entry["at"], entry["label"]) for entry in _of_type(entries, "cue")]
    moments = sorted(markers + cues, key=lambda moment: moment.sample)
    if labels:
        return [moment for moment in moments if any(is_marker(str(moment.label), name) for name in labels)]
    actions = _actions(entries)
    classes = class_names(entries[0]["decoders"].get("classifier", []))
    # A class with no action, such as rest, asks the hand to keep still.
    idle = {REST_CLASS, *(last_part(name) for name in classes if actions and name not in actions)}
    announced = [moment for moment in markers if "intent" in str(moment.label).split("/")]
    named = [moment for moment in markers if _names_class(str(moment.label), actions)]
    intents = cues or announced or named or _switched(entries, markers)
    wanted = [intent for intent in intents if last_part(intent.label or "") not in idle]
    return sorted(wanted, key=lambda moment: moment.sample)


def _names_class(label: str, actions: dict[str, str]) -> bool:
    shows_object = "object" in label.split("/")
    return not shows_object and _meant_action(label, actions) is not None


def _switched(entries: LiveLog, markers: list[_Moment]) -> list[_Moment]:
    """Return each press of the switch, labelled by the object that was shown since the one before."""
    presses = [_Moment(entry["at"], "switch") for entry in _of_type(entries, "press")]
    if "detector" in entries[0]["decoders"]:
        presses = []  # of the space bar, which overrules the detector
    intents, shown = [], None
    for sample, label in sorted(markers + presses, key=lambda moment: moment.sample):
        if "object" in str(label).split("/"):
            shown = label
        elif is_marker(str(label), "switch"):
            intents.append(_Moment(sample, shown))
            shown = None
    return intents


def _meant_action(label: str | None, actions: dict[str, str]) -> str | None:
    """Return the action that an intent's label asks for: that of its class, or the one that it names."""
    if label is None:
        return None
    for name, action in actions.items():
        if last_part(name) == last_part(label):
            return action
    return last_part(label) if last_part(label) in actions.values() else None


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
    files = [
        file for path in paths for file in (session_recordings(path, "use") if is_session(path) else [path])
    ]
    if not files:
        raise CortigraspError(f"{listing(map(str, paths))} holds no use of the hand yet.")
    logs = dict.fromkeys(run_files(path)[-1].resolve() for path in files)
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


def _trial_outcomes(entries: LiveLog) -> list[str]:
    """A trial that the operator rejected counts as aborted."""
    start, rejected = entries[0], _rejected_spans(entries)
    return [
        "aborted"
        if any(a <= round(trial["onset"] * start["sfreq"]) < b for a, b in rejected)
        else trial["outcome"]
        for trial in _of_type(entries, "trial")
    ]


def _rate(log: Path, entries: LiveLog) -> SuccessRate:
    try:
        outcomes = Counter(_trial_outcomes(entries))
        date, brownian, simulated = (entries[0][key] for key in ("date", "brownian", "simulated"))
        simulated = simulated or entries[0].get("simulated_hand", False)  # a grasp succeeds in the hand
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
