"""Reading finished runs, ranking them, and testing the differences between them."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.evaluation.significance import holm, mean_and_sem, paired_difference
from cortigrasp.evaluation.splitters import SPLITTERS
from cortigrasp.report.comparison import Contender, Rivals
from cortigrasp.runs.cache import digest
from cortigrasp.runs.compose import decoder_name, settings_that_count
from cortigrasp.runs.folder import (
    BEST,
    METRICS,
    SEARCH,
    TestedFolds,
    defined_mean,
    fold_overlap,
    headline_references,
    headline_scores,
    is_unfinished,
    read_metrics,
    read_settings,
    was_decoded,
)
from cortigrasp.runs.inputs import scenario

# These say how a run was made and recorded, and not what was fitted.
_INCIDENTAL = re.compile(
    r"(logger|save|chance|search|trainer\.logger)(\..*)?|device|analyses\.(?!groups\.).*"
)
_FILE_KEYS = (
    "path",
    "target_path",
    "events_path",
    "subject",
    "session",
    "task",
    "run",
    "sessions",
    "subjects",
    "session_pattern",
    "subject_pattern",
)
_WHICH_DATA = tuple(f"{group}.{key}" for group in ("data", "test") for key in _FILE_KEYS)
# Other lags or windows move a fold's edges by a few samples, which does not spoil the pairing.
_LEAST_OVERLAP = 0.8


@dataclass(frozen=True)
class ComparedRun:
    """`scores` are means over `targets`; `by_fold`, `chance` and `baseline` are of the score ranked by.

    `data` is equal for runs on the same recording, and `method` has the settings that do not choose it.
    """

    name: str
    folder: Path
    settings: dict[str, Any]
    method: dict[str, Any]
    data: str
    targets: list[str]
    folds: TestedFolds
    test_to_train: float
    scores: dict[str, float]
    by_fold: list[float]
    chance: float
    baseline: float
    verdict: str
    decoded: bool
    controls: dict[str, float]
    simulated: bool
    causal: bool
    version: str
    overrides: list[str]
    metrics: dict[str, Any]


def find_runs(places: Sequence[Path]) -> list[Path]:
    """Return the run folders that the places are or hold, each once."""
    found: dict[Path, Path] = {}
    for place in places:
        if not place.is_dir():
            raise CortigraspError(f"{place} is no folder. Give run folders, or the `out` of a sweep.")
        runs = list(_below(place, 3))
        if not runs:
            raise CortigraspError(
                f"{place} holds no finished run. Give run folders, or the `out` of a sweep."
            )
        for folder in runs:
            found.setdefault(folder.resolve(), folder)
    return list(found.values())


def read_runs(
    folders: Sequence[Path], by: str | None, targets: Sequence[str]
) -> tuple[list[ComparedRun], str]:
    """Return the runs, and the name of the score that they are ranked by."""
    metrics = [read_metrics(folder) for folder in folders]
    known = _ranking_scores(metrics[0])
    for folder, own in zip(folders, metrics, strict=True):
        if _ranking_scores(own) != known:
            raise CortigraspError(
                f"{known[0]} and {_ranking_scores(own)[0]} cannot be ranked together. Compare runs like "
                f"{folder} apart from those like {folders[0]}."
            )
    by = by or known[0]
    if by not in known:
        raise CortigraspError(f"These runs cannot be ranked by {by}. Give --by {' or '.join(known)}.")
    shared = _shared_targets(folders, metrics, targets)
    absolute = [os.path.abspath(folder) for folder in folders]  # noqa: PTH100 - links keep their names
    root = os.path.commonpath([Path(path).parent for path in absolute])
    runs = []
    for folder, path, own in zip(folders, absolute, metrics, strict=True):
        try:
            runs.append(_run(Path(path).relative_to(root).as_posix(), folder, own, by, shared))
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise CortigraspError(f"The run in {folder} is damaged ({error!r}). Repeat it.") from error
    return runs, by


def _ranking_scores(metrics: dict[str, Any]) -> list[str]:
    if "detection" in metrics:
        return ["hit_rate"]
    return ["accuracy"] if "classification" in metrics else ["r", "fvaf"]


def _below(folder: Path, depth: int) -> Iterator[Path]:
    if (folder / METRICS).exists():
        if "days" in read_metrics(folder):
            notice(f"{folder.name} is left out: it is a report over days, and no run.")
        else:
            yield folder
    elif is_unfinished(folder):
        notice(f"{folder.name} is left out: its run has not finished.")
    elif depth:
        children = sorted(folder.glob("[!.]*/"))
        if (folder / SEARCH).exists() and folder / BEST in children:
            children.remove(folder / BEST)
            notice(f"These are the trials of a search. Its winner has an honest score in {BEST} beside them.")
        for child in children:
            yield from _below(child, depth - 1)


def _shared_targets(
    folders: Sequence[Path], metrics: list[dict[str, Any]], asked: Sequence[str]
) -> list[str]:
    """Return the targets to average over; none means each run's own."""
    names = [list(own.get("targets") or {}) for own in metrics]
    for folder, own in zip(folders, names, strict=True):
        missing = [name for name in asked if name not in own]
        if missing:
            raise CortigraspError(
                f"{folder} has no target {missing[0]!r}.{suggest(missing[0], own)} It has {listing(own)}."
            )
    return list(dict.fromkeys(asked)) or [name for name in names[0] if all(name in own for own in names)]


def _run(name: str, folder: Path, metrics: dict[str, Any], by: str, shared: list[str]) -> ComparedRun:
    config = read_settings(folder)
    targets = shared or list(metrics["targets"])
    course = metrics.get("classification")
    if "detection" in metrics:
        by_fold = metrics["detection"]["hit_rate_folds"]
    elif course and course.get("headline") == "final":
        by_fold = course["final"][f"{course.get('measure', 'accuracy')}_folds"]
    elif course:
        by_fold = course["accuracy_folds"][course["times"].index(course["peak"]["time"])]
    else:
        entries = [metrics["targets"][target] for target in targets]
        by_fold = list(map(defined_mean, zip(*(entry[f"{by}_folds"] for entry in entries), strict=True)))
    chance, baseline = headline_references(metrics, by, targets)
    settings = settings_that_count(config)
    simulation = None if metrics["inputs"] else scenario(config)  # recordings in memory have no path either
    apart = [*_WHICH_DATA, *(("seed", "decoder.seed") if simulation else ())]
    # A list of classes has one entry a file, and so differs from person to person.
    apart += [
        key
        for key, value in settings.items()
        if key.endswith(("classes", "file_labels")) and isinstance(value, list)
    ]
    folds = metrics["folds"]
    splitter = SPLITTERS.get(config.cv.by)
    is_by_group = bool(metrics.get("test_inputs") or (splitter and splitter.holds_out) or "name" in folds[0])
    if is_by_group and all("name" in fold for fold in folds):
        # Groups pair by their names, in whatever order each run was given its files.
        named = sorted(zip((fold["name"] for fold in folds), by_fold, strict=True))
        folds, by_fold = [{"name": name} for name, _ in named], [score for _, score in named]
    # A fold that may be kept back for validation does not count as training data, to be safe.
    keeps_one_back = config.task.kind == "continuous" and not (config.cv.refit or is_by_group)
    n_training = len(by_fold) - (2 if keeps_one_back else 1)
    hashes = [list(metrics[key].values()) if key in metrics else [] for key in ("inputs", "test_inputs")]
    if is_by_group:
        hashes = [sorted(own) for own in hashes]
    return ComparedRun(
        name=name,
        folder=folder,
        settings=settings,
        # Each person may start from another decoder.
        method={k: v for k, v in settings.items() if k not in apart and not _INCIDENTAL.fullmatch(k)}
        | {"start": "saved" if config.start else "none"},
        data=digest([hashes[1] or hashes[0], simulation]),  # what was scored, whatever was trained on
        targets=list(metrics["targets"]) or (course["classes"] if course else ["onset"]),
        folds=folds,
        # Test files share no data with the fit or with each other.
        test_to_train=0.0 if metrics.get("test_inputs") else 1 / max(n_training, 1),
        scores=headline_scores(metrics, targets),
        by_fold=[math.nan if value is None else value for value in by_fold],
        chance=chance,
        baseline=baseline,
        verdict=metrics["verdict"],
        decoded=was_decoded(metrics),
        controls={name: own for name, own in metrics.get("controls", {}).items() if own is not None},
        simulated=metrics["simulated"],
        causal=metrics["causal"],
        version=metrics["versions"]["cortigrasp"],
        overrides=metrics["overrides"],
        metrics=metrics,
    )


@dataclass(frozen=True)
class Ranking:
    """`contenders` are the runs, or `across` recordings the methods; `winner` is the first one's best run.

    `methods` has each method's runs, the best first.
    """

    runs: list[ComparedRun]
    contenders: list[Contender]
    pairs: list[Rivals]
    across: bool
    winner: ComparedRun
    methods: dict[str, list[ComparedRun]]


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
    order = [contender.name for contender in contenders] if across else list(methods)
    return Ranking(
        runs, contenders, pairs, across, winner, {name: list(methods[name].values()) for name in order}
    )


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
        people = {tuple(own[0].metrics.get("subjects", ())) for own in recordings} - {()}
        if len(people) < len(recordings):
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
    decoders = [decoder_name(run.method["decoder._target_"]) for run in runs]
    # Of settings that always change together, as a decoder's do, the first is enough for a name.
    telling: list[list[str]] = []
    for key, values in sorted(keys.items(), key=lambda item: not item[0].endswith("_target_")):
        column = [f"{key.rpartition('.')[2]}={value}" for value in values]
        if key == "decoder._target_":
            column = decoders
        if len(set(zip(*telling, column, strict=True))) > max(len(set(zip(*telling, strict=True))), 1):
            telling.append(column)
    methods: dict[str, dict[str, ComparedRun]] = {}
    for index, run in enumerate(runs):
        name = " ".join(column[index] for column in telling) or decoders[index]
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
