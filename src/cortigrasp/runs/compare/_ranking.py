"""Ranking runs, and testing the differences between them."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from cortigrasp.errors import listing
from cortigrasp.evaluation.scoring._paired import holm, mean_and_sem, paired_difference
from cortigrasp.report._comparison import Contender, Rivals
from cortigrasp.runs._cache import digest
from cortigrasp.runs.compare._runs import ComparedRun
from cortigrasp.runs.folder._record import fold_overlap

# Other lags or windows move a fold's edges by a few samples, which does not spoil the pairing.
_LEAST_OVERLAP = 0.8


@dataclass(frozen=True)
class Ranking:
    """`contenders` are the runs, or `across` recordings the methods; `winner` is the first one's best run."""

    runs: list[ComparedRun]
    contenders: list[Contender]
    pairs: list[Rivals]
    across: bool
    winner: ComparedRun


def rank(runs: Sequence[ComparedRun], by: str) -> Ranking:
    runs = sorted(runs, key=lambda run: _falling(run.scores[by]))
    methods = _by_method(runs)
    across = len(methods) < len(runs)
    if across:
        contenders = []
        for name, own in methods.items():
            scores = [run.scores[by] for run in own.values()]
            contenders.append(Contender(name, *mean_and_sem(scores), scores))
        contenders.sort(key=lambda contender: _falling(contender.score))
        pairs = [_by_recording(a.name, b.name, methods, by) for a, b in combinations(contenders, 2)]
        winner = next(iter(methods[contenders[0].name].values()))
    else:
        contenders = [Contender(run.name, run.scores[by], math.nan, run.by_fold) for run in runs]
        pairs, winner = [_by_fold(a, b) for a, b in combinations(runs, 2)], runs[0]
    # The best is chosen by these same scores, so the correction counts every pair and not only its own.
    adjusted = iter(holm([pair.difference.p for pair in pairs if pair.difference]))
    pairs = [replace(pair, p_corrected=next(adjusted)) if pair.difference else pair for pair in pairs]
    return Ranking(runs, contenders, pairs, across, winner)


def differing(settings: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """Return each run's value, as text, of the keys that are not the same for all."""
    keys = dict.fromkeys(key for own in settings for key in own)
    columns = {key: [_text(own[key]) if key in own else "–" for own in settings] for key in keys}
    return {key: values for key, values in columns.items() if len(set(values)) > 1}


def cautions(ranking: Ranking) -> list[str]:
    """Return what a reader must know before believing the ranking."""
    runs, found = ranking.runs, []
    recordings = _grouped(runs, [run.data for run in runs])
    if len(recordings) > 1 and not ranking.across:
        found.append(
            f"The runs used different data ({_apart(recordings)}), so their scores may differ for that "
            "reason alone. Only runs on the same data are tested against each other."
        )
    elif len(recordings) > 1:
        found.append(
            f"The runs used different data: {len(recordings)} recordings, each taken as one subject. "
            "Sessions of one subject are not independent, and make the intervals too narrow."
        )
        short = [own.name for own in ranking.contenders if len(own.values) < len(recordings)]
        if short:
            found.append(
                f"Not every recording was run with {listing(short, 4)}, so the means are not of the same "
                "data. Each test uses the recordings that both sides have."
            )
    overlaps = [(fold_overlap(a.folds, b.folds), a, b) for own in recordings for a, b in combinations(own, 2)]
    unequal = [entry for entry in overlaps if entry[0] < 1]
    if unequal:
        overlap, a, b = min(unequal, key=lambda entry: entry[0])
        found.append(
            f"The runs used different folds ({a.name} and {b.name}, for one). Such runs are not paired fold "
            "by fold: give them the same cv settings, trials and seed."
            if overlap < _LEAST_OVERLAP
            else "The runs used slightly different folds, as other lags, windows or gaps cause. They are "
            f"paired all the same, since test folds overlap by {int(100 * overlap)}% or more."
        )
    faults: dict[str, tuple[list[Any], str]] = {
        "different targets or classes": (
            [sorted(run.targets) for run in runs],
            "Scores are over the targets that all share, or with none, over each run's own.",
        ),
        "different definitions of the target": (
            [{key: v for key, v in run.settings.items() if key.startswith("targets.")} for run in runs],
            "One may be easier to decode than another.",
        ),
        "different protocols": (
            [run.settings["protocol"] for run in runs],
            "The published one lets test data in, and so scores higher.",
        ),
        "different versions of cortigrasp": ([run.version for run in runs], "That may change a score."),
    }
    for what, (values, meaning) in faults.items():
        groups = _grouped(runs, values)
        if len(groups) > 1:
            found.append(f"The runs used {what} ({_apart(groups)}). {meaning}")
    if len(ranking.contenders) > 1:
        found.append(
            f"The best of {len(ranking.contenders)} is optimistic: it was chosen by these same test scores. "
            "Confirm it on a new recording before you report it."
        )
    return found


def _by_method(runs: Sequence[ComparedRun]) -> dict[str, dict[str, ComparedRun]]:
    """Return each method's runs by recording. A second run on one recording counts as another method."""
    keys = differing([run.method for run in runs])
    # Of settings that always change together, as a decoder's do, the first is enough for a name.
    telling: list[list[str]] = []
    for key, values in sorted(keys.items(), key=lambda item: not item[0].endswith("_target_")):
        column = [f"{key.removesuffix('._target_')}={value}" for value in values]
        if len(set(zip(*telling, column, strict=True))) > max(len(set(zip(*telling, strict=True))), 1):
            telling.append(column)
    methods: dict[str, dict[str, ComparedRun]] = {}
    for index, run in enumerate(runs):
        name = " ".join(column[index] for column in telling) or "all runs"
        while run.data in methods.setdefault(name, {}):
            name += " (again)"
        methods[name][run.data] = run
    return methods


def _by_fold(a: ComparedRun, b: ComparedRun) -> Rivals:
    if a.data != b.data:
        return Rivals(a.name, b.name, None, "other data")
    if fold_overlap(a.folds, b.folds) < _LEAST_OVERLAP:
        return Rivals(a.name, b.name, None, "other folds")
    difference = paired_difference(a.by_fold, b.by_fold, max(a.test_to_train, b.test_to_train))
    return Rivals(a.name, b.name, difference, "" if difference else "too few folds")


def _by_recording(a: str, b: str, methods: dict[str, dict[str, ComparedRun]], by: str) -> Rivals:
    shared = sorted(methods[a].keys() & methods[b].keys())
    first, second = ([methods[name][data].scores[by] for data in shared] for name in (a, b))
    difference = paired_difference(first, second)
    return Rivals(a, b, difference, "" if difference else "too few recordings in common")


def _grouped(runs: Sequence[ComparedRun], values: Sequence[Any]) -> list[list[ComparedRun]]:
    groups: dict[str, list[ComparedRun]] = {}
    for run, value in zip(runs, values, strict=True):
        groups.setdefault(digest(value), []).append(run)
    return list(groups.values())


def _apart(groups: list[list[ComparedRun]]) -> str:
    return f"{groups[0][0].name} and {groups[1][0].name}, for one"


def _falling(score: float) -> float:
    return math.inf if math.isnan(score) else -score


def _text(value: Any) -> str:
    return (
        value.removeprefix("cortigrasp.") if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    )
