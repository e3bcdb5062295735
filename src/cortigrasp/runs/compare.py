"""Comparing runs: folders in; a ranking, its report and the next command out."""

import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, collecting_notices, notice
from cortigrasp.report.comparison import (
    against_the_best,
    comparison_verdict,
    differences_section,
    scores_section,
)
from cortigrasp.report.page import Conclusion, Section, Table, write_report, write_table
from cortigrasp.report.scores import MEASURE_NAMES, SOURCE_NAMES
from cortigrasp.runs.folder import (
    BEST,
    METRICS,
    SEARCH,
    default_folder,
    read_metrics,
    was_decoded,
    without_folders,
)
from cortigrasp.runs.group import group_sections, methods_of
from cortigrasp.runs.outputs import Layout, drafting
from cortigrasp.runs.ranking import ComparedRun, Ranking, cautions, differing, find_runs, rank, read_runs

TABLE = "comparison.csv"


def _check_table(folder: Path) -> None:
    if not (folder / TABLE).read_bytes().startswith(b"rank,run,"):
        raise CortigraspError(
            f"{folder} holds {TABLE}, which is not a comparison's. Give --out another folder."
        )


_COMPARISON = Layout(TABLE, (TABLE, "report.html", "methods.md", "figures", "tables"), _check_table)


@dataclass(frozen=True)
class Comparison:
    """`advice` says what `command` does."""

    folder: Path
    verdict: Conclusion
    tables: list[Table]
    simulated: bool
    advice: str
    command: str


def compare_runs(
    places: Sequence[Path], out: Path | None = None, by: str | None = None, targets: Sequence[str] = ()
) -> Comparison:
    with collecting_notices() as notices:
        runs, by = read_runs(find_runs(places), by, targets)
        if all(math.isnan(run.scores[by]) for run in runs):
            raise CortigraspError(f"No run has a defined {by}, so none can be ranked. See their reports.")
        out = _folder(places, out)
        simulated = all(run.simulated for run in runs)
        if not simulated:
            runs = [replace(run, name=f"{run.name} (simulated)") if run.simulated else run for run in runs]
        ranking = rank(runs, by)
        for caution in cautions(ranking):
            notice(caution)

    contenders, pairs, label = ranking.contenders, ranking.pairs, MEASURE_NAMES[by]
    verdict = comparison_verdict(contenders, pairs, label)
    verdict = replace(verdict, text=[*verdict.text, *_doubts(ranking.winner, by)])
    if not ranking.winner.decoded:
        verdict = replace(verdict, tone="none")
    by_run = _runs_table(ranking, by, targets)
    tables = [_methods_table(ranking, label), by_run] if ranking.across else [by_run]
    settings = differing([run.settings for run in ranking.runs])
    advice, command = _next_step(ranking)
    sections = [*group_sections(ranking, by, label), scores_section(contenders, label, ranking.across)]
    if pairs:
        sections.append(differences_section(contenders, pairs, label, ranking.across))
    if ranking.across:
        sections.append(Section("Each run", tables=[by_run]))
    sections += _groups_section(ranking.runs, label)
    sections += [
        _settings_section(
            ranking.runs, differing([without_folders("", run.settings) for run in ranking.runs])
        ),
        Section("Each run's verdict", items=[f"{run.name}: {run.verdict}" for run in ranking.runs]),
    ]

    folders = {"folder": [str(run.folder) for run in ranking.runs]}
    in_page = replace(verdict, text=[*verdict.text, *notices])
    with drafting(out, True, _COMPARISON) as draft:
        write_table(draft / TABLE, {**by_run.columns, **settings, **folders}, simulated)
        (draft / "methods.md").write_text(methods_of(ranking, by), encoding="utf-8")
        write_report(
            draft, f"cortigrasp · {len(runs)} runs compared", in_page, tables[0], sections, simulated
        )
    return Comparison(out, verdict, tables[::-1], simulated, advice, command)


def _folder(places: Sequence[Path], out: Path | None) -> Path:
    """Return where to write, which is a new or empty folder or an earlier comparison."""
    if out is None:
        one_sweep = len(places) == 1 and not (places[0] / METRICS).exists()
        out = places[0] / "comparison" if one_sweep else default_folder("comparison")
    taken = [name for name in ("report.html", "figures", "tables", METRICS) if (out / name).exists()]
    if out.is_file() or METRICS in taken or (taken and not (out / TABLE).exists()):
        fault = "is a file" if out.is_file() else f"holds {taken[0]}, which is not a comparison's"
        raise CortigraspError(f"{out} {fault}. Give --out another folder.")
    return out


def _runs_table(ranking: Ranking, by: str, targets: Sequence[str]) -> Table:
    runs, label = ranking.runs, MEASURE_NAMES[by]
    columns: dict[str, list[Any]] = {
        "rank": list(range(1, len(runs) + 1)),
        "run": [run.name for run in runs],
        **{MEASURE_NAMES[name]: [run.scores[name] for run in runs] for name in runs[0].scores},
        f"chance {label}": [run.chance for run in runs],
        f"baseline {label}": [run.baseline for run in runs],
        "decoded": ["yes" if run.decoded else "no" for run in runs],
    }
    for source in dict.fromkeys(source for run in runs for source in run.controls):
        columns[f"{source} alone"] = [run.controls.get(source, math.nan) for run in runs]
    if ranking.pairs and not ranking.across:
        columns |= against_the_best(ranking.contenders, ranking.pairs)
    scores = {
        "accuracy": "Scores are pooled over the test folds, and balanced where the classes are unequal.",
        "hit_rate": "Hit rates are pooled over the test folds. Read them beside the false activations.",
    }.get(by, f"Scores are medians over the test folds, averaged over {', '.join(targets) or 'the targets'}.")
    caption = f"Ranked by {label}. {scores} Chance is the surrogates' 95th percentile."
    if "mean difference" in columns:
        caption += " The mean difference is the best run's score less this one's, fold by fold."
    return Table("runs", caption, columns)


def _methods_table(ranking: Ranking, label: str) -> Table:
    methods = ranking.contenders
    columns: dict[str, list[Any]] = {
        "rank": list(range(1, len(methods) + 1)),
        "method": [method.name for method in methods],
        "recordings": [len(method.values) for method in methods],
        f"mean {label}": [method.score for method in methods],
        "s.e.m.": [method.sem for method in methods],
    }
    if ranking.pairs:
        columns |= against_the_best(methods, ranking.pairs)
    return Table("methods", "Mean and standard error across subjects, one recording each.", columns)


def _groups_section(runs: Sequence[ComparedRun], label: str) -> list[Section]:
    """Show each run's score on each file, session or subject that it held out."""
    rows = []
    for run in runs:
        if all(list(fold) == ["name"] for fold in run.folds):
            pairs = zip(run.folds, run.by_fold, strict=True)
            rows += [(fold["name"], run.name, score) for fold, score in pairs]
    if not rows:
        return []
    columns = dict(zip(("held out", "run", label), zip(*sorted(rows), strict=True), strict=True))
    table = Table("held_out", "Runs on the same data are paired by these.", columns)
    return [Section("Each held-out file, session or subject", tables=[table])]


def _settings_section(runs: Sequence[ComparedRun], settings: dict[str, list[str]]) -> Section:
    if not settings:
        return Section("Settings that differ", ["None."])
    columns = {"run": [run.name for run in runs], **settings}
    table = Table("settings", "Every other setting is the same in all runs.", columns)
    return Section("Settings that differ", tables=[table])


def _doubts(winner: ComparedRun, by: str) -> list[str]:
    """First place is no proof of decoding."""
    doubts = [] if winner.decoded else [f"{winner.name} is no winner. Its own verdict: {winner.verdict}"]
    for source, score in winner.controls.items():
        if score >= winner.scores[by] and by != "fvaf":
            doubts.append(
                f"From {SOURCE_NAMES[source]} alone {winner.name} would have {score:.3f}, which is no less."
            )
    if math.isnan(winner.chance):
        doubts.append(
            f"{winner.name} was not tested against chance. Run it again with chance.surrogates=200."
        )
    elif not winner.scores[by] > winner.chance:
        doubts.append(f"{winner.name} does not beat chance.")
    if not winner.scores[by] > winner.baseline:
        doubts.append(f"{winner.name} does not beat the baseline, which uses no brain signal.")
    return doubts


def _next_step(ranking: Ranking) -> tuple[str, str]:
    """Return the advice and its command. Only what was decoded is offered for export."""
    first, search = ranking.winner, ranking.winner.folder.parent
    if (search / SEARCH).exists() and (search / BEST / METRICS).exists():
        confirmed = read_metrics(search / BEST)
        if not was_decoded(confirmed):
            return f"There is nothing to export. The verdict of {search / BEST}: {confirmed['verdict']}", ""
        export = ["cortigrasp", "export", str(search / BEST), "--out", "checkpoints/best.ts"]
        return f"A trial's score was picked, so report and export {search / BEST}:", shlex.join(export)
    if not first.decoded and math.isnan(first.chance):
        words = [word for word in first.overrides if not word.startswith("chance.surrogates=")]
        again = shlex.join(["cortigrasp", "run", *words, "chance.surrogates=200"])
        return "There is no winner until it has been tested against chance. To test the first:", again
    winner = next((run for run in (first, *ranking.runs) if run.decoded), None)
    if winner is None:
        return "No run was decoded, so there is no winner to export.", ""
    what = "the winner" if winner is first else f"{winner.name}, the best run that was decoded"
    if ranking.across and winner is first:
        what = "the winner's decoder for its best recording (each recording has its own)"
    stem = re.sub(r"[^\w.-]+", "_", winner.folder.resolve().name)
    folder = str(winner.folder) if not str(winner.folder).startswith("-") else f"./{winner.folder}"
    target = ["--out", f"checkpoints/{stem}.ts"]
    if winner.causal:
        return f"To export {what}:", shlex.join(["cortigrasp", "export", folder, *target])
    folder = f"runs/{stem}-causal"
    words = [word for word in winner.overrides if not word.startswith("features.causal=")]
    refit = shlex.join(["cortigrasp", "run", *words, "features.causal=true", f"out={folder}"])
    return (
        f"Zero-phase filters cannot run live. To refit {what} with causal ones, which changes its score, and "
        "export it:",
        f"{refit} && {shlex.join(['cortigrasp', 'export', folder, *target])}",
    )
