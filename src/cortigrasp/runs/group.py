"""Reading a group study out of compared runs: whose each score is, and what was done."""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.features.artefacts import SOURCES
from cortigrasp.report.methods import describe_method, methods_text
from cortigrasp.report.page import Section
from cortigrasp.report.people import PersonScore, learning_section, people_section
from cortigrasp.runs.compose import decoder_name
from cortigrasp.runs.ranking import ComparedRun, Ranking


def scores_by_person(ranking: Ranking, by: str) -> dict[str, dict[str, PersonScore]]:
    """Return each method's scores, from one run a person or from runs that held each person out."""
    names = _people_of_recordings(ranking.runs)
    scores: dict[str, dict[str, PersonScore]] = {}
    for method, runs in ranking.methods.items():
        for run in runs:
            outcome = run.metrics.get("outcome") or ("decoded" if run.decoded else "not decoded")
            own = _held_out_people(run, outcome) or {names[run.data]: PersonScore(run.scores[by], outcome)}
            scores.setdefault(method, {}).update(own)
    return scores if any(len(own) > 1 for own in scores.values()) else {}


def group_sections(ranking: Ranking, by: str, label: str) -> list[Section]:
    scores = scores_by_person(ranking, by)
    if not scores:
        return []
    sections = [people_section(scores, label)]
    found = {
        method: [_part(run).get("learning_curve") or {} for run in runs]
        for method, runs in ranking.methods.items()
    }
    unit = "trials" if any("trials" in curve for own in found.values() for curve in own) else "minutes"
    curves = {
        method: [(c[unit], c[by]) for c in own if unit in c and by in c] for method, own in found.items()
    }
    if any(curves.values()):
        sections.append(learning_section({name: own for name, own in curves.items() if own}, unit, label))
    return sections


def methods_of(ranking: Ranking, by: str) -> str:
    """Return methods.md. Each method is described by its best run."""
    people = {person for own in scores_by_person(ranking, by).values() for person in own}
    data = "Simulated recordings" if all(run.simulated for run in ranking.runs) else "Recordings"
    if any(run.simulated for run in ranking.runs) and data == "Recordings":
        data = "Real and simulated recordings"
    are_named = all(run.metrics.get("subjects") for run in ranking.runs)
    count = len({name for run in ranking.runs for name in run.metrics.get("subjects", [])})
    whose = f" of {count} people" if are_named and count > 1 else ""
    versions = " and ".join(dict.fromkeys(run.version for run in ranking.runs))
    methods = {
        name: describe_method(
            decoder_name(runs[0].settings["decoder._target_"]), runs[0].settings, runs[0].metrics
        )
        for name, runs in ranking.methods.items()
    }
    tests = ""
    was_tested = any(pair.difference for pair in ranking.pairs)
    if was_tested and people:
        tests = "Methods were compared over people by Wilcoxon's signed-rank test, with Holm's correction."
    elif was_tested:
        tests = (
            "Methods were compared over folds by a corrected paired t test (Nadeau and Bengio, 2003), with "
            "Holm's correction."
        )
    return methods_text(f"{data}{whose} were analysed with cortigrasp {versions}.", methods, tests)


def _part(run: ComparedRun) -> Mapping[str, Any]:
    return run.metrics.get("classification") or run.metrics.get("detection") or run.metrics


def _held_out_people(run: ComparedRun, outcome: str) -> dict[str, PersonScore]:
    """A held-out person's verdict is their own p, unless the run's verdict names another source."""
    held_out = _part(run).get("held_out") or run.metrics.get("held_out") or {}
    if held_out.get("by") != "subject":
        return {}
    people = {}
    for fold, score in zip(run.folds, run.by_fold, strict=True):
        p = held_out["groups"][fold["name"]].get("p")
        own = "not tested" if p is None or math.isnan(p) else "decoded" if p < LEVEL else "not above chance"
        if own == "decoded" and outcome not in ("decoded", "not above chance"):
            own = outcome
        people[fold["name"]] = PersonScore(score, outcome if outcome in SOURCES else own)
    return people


def _people_of_recordings(runs: list[ComparedRun]) -> dict[str, str]:
    """Name each recording by the first that tells them all apart: subject, session, file, or run."""
    first = {run.data: run for run in reversed(runs)}
    ways: list[list[str]] = [[], [], []]
    for run in first.values():
        subjects, sessions = run.metrics.get("subjects", []), run.metrics.get("sessions", [])
        ways[0].append("+".join(subjects))
        ways[1].append(" ".join([*subjects, *sessions]))
        ways[2].append(PurePath(next(iter(run.metrics["inputs"]), "")).stem)
    names = next(
        (way for way in ways if all(way) and len(set(way)) == len(way)), [run.name for run in first.values()]
    )
    return dict(zip(first, names, strict=True))
