"""Finished runs, as a comparison reads them."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.evaluation.splitters._registry import SPLITTERS
from cortigrasp.runs._cache import digest
from cortigrasp.runs._inputs import scenario
from cortigrasp.runs.config._compose import settings_that_count
from cortigrasp.runs.folder._folder import BEST, METRICS, SEARCH, is_unfinished, read_metrics, read_settings
from cortigrasp.runs.folder._record import TestedFolds, defined_mean, headline_references, headline_scores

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
)
_WHICH_DATA = tuple(f"{group}.{key}" for group in ("data", "test") for key in _FILE_KEYS)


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
    simulated: bool
    causal: bool
    version: str
    overrides: list[str]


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
            notice(f"{folder} is left out: it is a report over days, and no run.")
        else:
            yield folder
    elif is_unfinished(folder):
        notice(f"{folder} is left out: its run has not finished.")
    elif depth:
        children = sorted(folder.glob("[!.]*/"))
        if (folder / SEARCH).exists() and folder / BEST in children:
            children.remove(folder / BEST)
            notice(f"These are the trials of a search. Its winner has an honest score in {folder / BEST}.")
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
        by_fold = course["final"]["accuracy_folds"]
    elif course:
        by_fold = course["accuracy_folds"][course["times"].index(course["peak"]["time"])]
    else:
        entries = [metrics["targets"][target] for target in targets]
        by_fold = list(map(defined_mean, zip(*(entry[f"{by}_folds"] for entry in entries), strict=True)))
    chance, baseline = headline_references(metrics, by, targets)
    settings = settings_that_count(config)
    simulation = None if metrics["inputs"] else scenario(config)  # recordings in memory have no path either
    apart = (*_WHICH_DATA, "seed", "decoder.seed") if simulation else _WHICH_DATA
    folds = metrics["folds"]
    splitter = SPLITTERS.get(config.cv.by)
    is_by_group = bool(metrics.get("test_inputs") or (splitter and splitter.holds_out))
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
        method={k: v for k, v in settings.items() if k not in apart and not _INCIDENTAL.fullmatch(k)},
        data=digest([*hashes, simulation]),
        targets=list(metrics["targets"]) or (course["classes"] if course else ["onset"]),
        folds=folds,
        # Test files share no data with the fit or with each other.
        test_to_train=0.0 if metrics.get("test_inputs") else 1 / max(n_training, 1),
        scores=headline_scores(metrics, targets),
        by_fold=[math.nan if value is None else value for value in by_fold],
        chance=chance,
        baseline=baseline,
        simulated=metrics["simulated"],
        causal=metrics["causal"],
        version=metrics["versions"]["cortigrasp"],
        overrides=metrics["overrides"],
    )
