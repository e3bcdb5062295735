"""Scores across files, sessions and subjects, beside the frozen decoder's, and the learning curve."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.report._page import Plot, Section, Table, TaskReport
from cortigrasp.report.figures._style import BASELINE, DECODED, OTHER, legend, name_ticks, panels

Metrics = Mapping[str, Any]
_LABELS = {"r": "r", "fvaf": "FVAF"}
_FEW_GROUPS = 10


def across_recordings(report: TaskReport, metrics: Metrics) -> TaskReport:
    """Add to a task's report whatever its metrics say of held-out groups, adaptation and training time."""
    entries = metrics["targets"]
    text = [*_mix_ups_in_words(metrics), *report.verdict.text]
    columns, sections = dict(report.summary.columns), list(report.sections)
    if "held_out" in metrics:
        text.append(_spread_in_words(metrics["held_out"]))
        sections.insert(1, _groups_section(metrics))
    if "frozen" in next(iter(entries.values())):
        text.append(_beside(entries, "frozen", "Without adaptation"))
        verdicts = columns.pop("verdict")
        for key, label in _LABELS.items():
            columns[f"frozen {label}"] = [entry["frozen"][key] for entry in entries.values()]
        columns["verdict"] = verdicts
    if "cross_validation" in next(iter(entries.values())):
        text.append(_beside(entries, "cross_validation", "Cross-validated within the training data"))
    if "learning_curve" in metrics:
        sections.append(_learning_section(metrics["learning_curve"]))
    verdict, summary = replace(report.verdict, text=text), replace(report.summary, columns=columns)
    return replace(report, verdict=verdict, summary=summary, sections=sections)


def _mean(values: Any, axis: int | None = None) -> Any:
    return np.ma.filled(np.ma.masked_invalid(np.array(values, float)).mean(axis=axis), np.nan)


def _beside(entries: Metrics, key: str, opening: str) -> str:
    r, fvaf = (_mean([entry[key][score] for entry in entries.values()]) for score in _LABELS)
    own_r, own_fvaf = (_mean([entry[score] for entry in entries.values()]) for score in _LABELS)
    over = " on average over the targets" if len(entries) > 1 else ""
    return f"{opening}, r is {r:.2f} and FVAF {fvaf:.2f}{over}, against {own_r:.2f} and {own_fvaf:.2f} here."


def _mix_ups_in_words(metrics: Metrics) -> list[str]:
    found = metrics.get("mix_ups")
    if not found:
        return []
    targets, files = (listing(dict.fromkeys(each[key] for each in found), 4) for key in ("target", "file"))
    return [
        f"Check {targets} in {files}: another target's output, or the own one with its sign reversed, "
        "predicts it far better, so columns or sensors may be swapped. The notices give the details."
    ]


def _spread_in_words(held_out: Metrics) -> str:
    by, names = held_out["by"], list(held_out["groups"])
    if len(names) == 1:
        return f"The scores are of one {by}, {names[0]}, so they do not show how much others would differ."
    words = f"{len(names)} {by}s were held out, each whole."
    for key, label in _LABELS.items():
        spread = held_out[key]
        if spread["sd"] is not None:
            words += (
                f" Their {label} runs from {spread['min']:.2f} to {spread['max']:.2f} (mean "
                f"{spread['mean']:.2f}, SD {spread['sd']:.2f})."
            )
    if len(names) < _FEW_GROUPS:
        words += f" The p is for these {by}s. So few say little about the next one."
    return words


def _groups_section(metrics: Metrics) -> Section:
    held_out, entries = metrics["held_out"], metrics["targets"].values()
    by, groups = held_out["by"], held_out["groups"]
    columns: dict[str, Any] = {by: list(groups)}
    for key, label in _LABELS.items():
        columns[label] = [group[key] for group in groups.values()]
        columns[f"baseline {label}"] = [group[f"baseline_{key}"] for group in groups.values()]
        if "frozen" in next(iter(entries)):
            by_target = [entry["frozen"][f"{key}_folds"] for entry in entries]
            columns[f"frozen {label}"] = _mean(by_target, axis=0).tolist()
    table = Table("held_out", "Means over the targets. tables/scores_by_fold.csv has each target.", columns)
    plot = Plot("held_out", "A score below -1 is drawn at -1.", partial(_draw_groups, list(groups), columns))
    return Section(f"Each held-out {by}", plots=[plot], tables=[table])


def _draw_groups(names: list[str], columns: Metrics, figure: Figure) -> None:
    axes = panels(figure, 2, 2, 2.0, below=1.0)
    marks = (
        ("", "decoder", "o", DECODED),
        ("frozen ", "frozen", "s", OTHER),
        ("baseline ", "baseline", "_", BASELINE),
    )
    for ax, score in zip(axes, _LABELS.values(), strict=True):
        for prefix, label, marker, colour in marks:
            if prefix + score in columns:
                ax.plot(np.clip(columns[prefix + score], -1, 1), marker, ms=7, color=colour, label=label)
        ax.set(ylabel=score, xlim=(-0.5, len(names) - 0.5))
        ax.set_ylim(top=1.02)
        name_ticks(ax, names)
    legend(figure, axes[0])


def _learning_section(curve: Metrics) -> Section:
    units = [unit for unit in ("minutes", "trials") if unit in curve]
    amounts = curve[units[0]]
    columns = {unit: curve[unit] for unit in units} | {label: curve[key] for key, label in _LABELS.items()}

    def draw(figure: Figure) -> None:
        axes = panels(figure, 2, 2, 2.0)
        for ax, (key, label) in zip(axes, _LABELS.items(), strict=True):
            ax.plot(amounts, np.clip(curve[f"{key}_folds"], -1, 1).T, color=DECODED, alpha=0.25, lw=0.8)
            ax.plot(amounts, np.clip(curve[key], -1, 1), "o-", color=DECODED, label="median")
            ax.set(xlabel=f"{units[0]} of training data", ylabel=label)
            ax.set_xlim(left=0)
        legend(figure, axes[0])

    text = [
        "A Wiener filter or cascade was fitted on ever more of the training data, with its scaling and "
        "penalty chosen anew each time. A curve that still rises at its end says that a longer calibration "
        "would pay."
    ]
    plot = Plot("learning_curve", "Thin lines are single folds or test files.", draw)
    table = Table("learning_curve", "Medians over the held-out parts, as means over the targets.", columns)
    return Section("Learning curve", text, plots=[plot], tables=[table])
