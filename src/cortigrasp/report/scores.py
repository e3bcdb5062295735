"""The scores of any task, beside chance and baseline: by fold, by held-out group and by training time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.report.page import (
    BASELINE,
    CHANCE,
    DECODED,
    OTHER,
    Conclusion,
    Plot,
    Section,
    Table,
    TaskReport,
    legend,
    name_ticks,
    panels,
)

# The "targets" entry of metrics.json, with NaN for what is undefined.
Scores = Mapping[str, Mapping[str, Any]]
LEVEL = 0.05
CHANCE_SKIPPED = "Chance was skipped (chance.surrogates=0)."
Metrics = Mapping[str, Any]
_LABELS = {"r": "r", "fvaf": "FVAF"}
_FEW_GROUPS = 10


def too_few(n_surrogates: int) -> bool:
    """Whether no result could pass."""
    return 1 / (1 + n_surrogates) >= LEVEL


def outcome(score: Mapping[str, Any]) -> str:
    """Judge one target."""
    if math.isnan(score["r"]):
        return "undefined"
    if not score["chance"] or too_few(score["chance"]["surrogates"]):
        return "not tested"
    if not score["chance"]["p_corrected"] < LEVEL:
        return "not above chance"
    if not score["r"] > score["baseline"]["r"]:
        return "not above baseline"
    return "decoded" if score["fvaf"] > max(score["baseline"]["fvaf"], 0) else "correlated only"


def verdict(scores: Scores, baseline: str) -> Conclusion:
    """`baseline` names the predictor with no brain signal."""
    by_outcome: dict[str, list[str]] = {}
    for name, score in scores.items():
        by_outcome.setdefault(outcome(score), []).append(name)
    decoded, stereotyped = by_outcome.get("decoded", []), by_outcome.get("not above baseline", [])
    if decoded:
        subject = " and ".join(decoded) if len(decoded) <= 2 else f"{len(decoded)} of {len(scores)} targets"
        headline, tone = (
            f"{subject} {'was' if len(decoded) == 1 else 'were'} decoded above chance and baseline.",
            "good",
        )
    elif "correlated only" in by_outcome:
        headline, tone = (
            "The predictions correlate above chance, but their error is no better than the baseline's.",
            "mixed",
        )
    elif stereotyped:
        headline, tone = "The decoder beats chance but not the baseline.", "mixed"
    elif "not tested" in by_outcome:
        headline, tone = "Chance was not tested, so these scores may be accidents.", "mixed"
    else:
        headline, tone = "Nothing was decoded.", "none"

    ranked = sorted(
        (name for name in scores if outcome(scores[name]) != "undefined"), key=lambda n: -scores[n]["r"]
    )
    text = [
        _in_words(name, scores[name], baseline, len(scores) > 1)
        for name in ranked[: 1 if len(ranked) > 3 else 3]
    ]
    if stereotyped:
        text.append(
            f"For {listing(stereotyped)} the decoder beats chance but not the baseline: {baseline} does as "
            "well with no brain signal, so this is no evidence that the brain signal tells one movement "
            "from another."
        )
    failed = by_outcome.get("not above chance")
    if failed and len(by_outcome) > 1:
        text.append(f"Not above chance: {listing(failed)}.")
    if any(
        scores[name]["chance"]["method"] == "phase"
        and min(scores[name]["chance"]["r_95"], scores[name]["baseline"]["r"]) > 0.6
        for name in by_outcome.get("not above chance", [])
    ):
        text.append(
            "Chance is high because the trials repeat one movement, which scrambling the target keeps. "
            "chance.methods=[neural_phase] scrambles the brain signal instead."
        )
    unscaled = by_outcome.get("correlated only")
    if unscaled:
        text.append(
            f"For {listing(unscaled)} the predictions follow the target, but their error is no smaller than "
            "that of a predictor with no brain signal (see FVAF)."
        )
    if "not tested" in by_outcome:
        text.append(
            "Chance was skipped, or had too few surrogates to reach p < 0.05. Set chance.surrogates to 200 "
            "or more."
        )
    return Conclusion(headline, tone, text)


def _in_words(name: str, score: Mapping[str, Any], baseline: str, several: bool) -> str:
    share = f"account for {score['fvaf']:.0%}" if score["fvaf"] >= 0.005 else "account for none"
    words = f"{name}: held-out predictions correlate at r = {score['r']:.2f} and {share} of the variance."
    chance = score["chance"]
    if chance:
        corrected = ", corrected for the number of targets" if several else ""
        words += f" Chance reaches r = {chance['r_95']:.2f} one time in twenty "
        words += f"(p = {chance['p_corrected']:.2g}{corrected})."
    return f"{words} With no brain signal, {baseline} gets r = {score['baseline']['r']:.2f}."


def summary_table(scores: Scores) -> Table:
    def column(*keys: str) -> list[Any]:
        values: list[Any] = list(scores.values())
        for key in keys:
            values = [value[key] if value else math.nan for value in values]
        return values

    columns = {
        "target": list(scores),
        "r": column("r"),
        "FVAF": column("fvaf"),
        "chance r": column("chance", "r_95"),
        "corrected p" if len(scores) > 1 else "p": column("chance", "p_corrected"),
        "baseline r": column("baseline", "r"),
        "baseline FVAF": column("baseline", "fvaf"),
        "verdict": [outcome(score) for score in scores.values()],
    }
    caption = (
        "Medians over the test folds. FVAF is the fraction of variance accounted for. Chance is the "
        "surrogates' 95th percentile; p is corrected for the number of targets."
    )
    return Table("scores", caption, columns)


def folds_section(scores: Scores, text: Sequence[str]) -> Section:
    names, n_folds = list(scores), len(next(iter(scores.values()))["r_folds"])
    by_fold = {
        "target": np.repeat(names, n_folds),
        "fold": np.tile(np.arange(1, n_folds + 1), len(names)),
        "r": np.concatenate([score["r_folds"] for score in scores.values()]),
        "fvaf": np.concatenate([score["fvaf_folds"] for score in scores.values()]),
    }
    words = list(text)
    undefined = [name for name, score in scores.items() if np.isnan(score["r_folds"]).any()]
    if undefined:
        words.append(
            "A fold in which the target or its prediction never changes has no r, and is not counted: "
            f"{listing(undefined)}."
        )
    caption = "One dot a test fold, in order. The grey bar ends at the median's 95th percentile by chance."
    plot = Plot("scores_by_fold", caption, lambda figure: _draw_folds(figure, scores))
    return Section("Scores by fold", words, plots=[plot], tables=[Table("scores_by_fold", "", by_fold)])


def _draw_folds(figure: Figure, scores: Scores) -> None:
    few = len(scores) <= 4
    axes = panels(figure, 2, 2 if few else 1, 2.3 if few else 1.9, below=0.5 if len(scores) <= 2 else 1.0)
    places = np.arange(len(scores))
    for ax, key, label in zip(axes, ("r", "fvaf"), ("r", "FVAF"), strict=True):
        folds = np.array([score[f"{key}_folds"] for score in scores.values()])
        low = max(min(np.nanmin(folds, initial=0), 0), -1.0) - 0.08
        if all(score["chance"] for score in scores.values()):
            tops = np.array([score["chance"][f"{key}_95"] for score in scores.values()])
            ax.bar(places, tops - low, 0.8, low, color=CHANCE, alpha=0.5, label="chance")
        spread = places[:, None] + np.linspace(-0.3, 0.3, folds.shape[1])
        ax.plot(
            spread.ravel(),
            folds.clip(low + 0.02).ravel(),
            "o",
            ms=4 if few else 2.5,
            color=DECODED,
            alpha=0.6,
            label="fold",
        )
        ends = places - 0.4, places + 0.4
        ax.hlines([score[key] for score in scores.values()], *ends, color=DECODED, lw=2, label="median")
        ax.hlines(
            [score["baseline"][key] for score in scores.values()],
            *ends,
            color=BASELINE,
            ls="dashed",
            label="baseline",
        )
        ax.set(ylabel=label, ylim=(low, 1.02))
        name_ticks(ax, list(scores))
    legend(figure, axes[0])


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
