"""The scores of targets beside chance and baseline: in words, as a table, and by fold."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.report.page import (
    BASELINE,
    CHANCE,
    DECODED,
    Plot,
    Section,
    Table,
    TaskReport,
    legend,
    name_ticks,
    panels,
)
from cortigrasp.report.scores import beside_in_words
from cortigrasp.tasks.findings import Findings, Verdict
from cortigrasp.tasks.targets import target_headline

# The "targets" entry of metrics.json, with NaN for what is undefined.
Entries = Mapping[str, Mapping[str, Any]]


def targets_report(
    findings: Findings, baseline: str, sections: Sequence[Section], steps: Sequence[str]
) -> TaskReport:
    """`baseline` names the predictor with no brain signal."""
    entries, decoded = findings.metrics["targets"], findings.verdict.outputs_that_are("decoded")
    subject = " and ".join(decoded) if len(decoded) <= 2 else f"{len(decoded)} of {len(entries)} targets"
    headline = f"{subject} {'was' if len(decoded) == 1 else 'were'} decoded above chance and baseline."
    text = _outcomes_in_words(entries, findings.verdict, baseline)
    if "cross_validation" in next(iter(entries.values())):
        folds = {
            name: [entry["cross_validation"][name] for entry in entries.values()] for name in ("r", "fvaf")
        }
        text.append(beside_in_words("Cross-validated within the training data", folds, findings.scores))
    lessons = (
        "A Wiener filter or cascade was fitted on ever more data, with its scaling and penalty chosen anew."
    )
    return TaskReport(
        {"decoded": headline}, text, summary_table(entries, findings.verdict), sections, steps, lessons
    )


def _outcomes_in_words(scores: Entries, verdict: Verdict, baseline: str) -> list[str]:
    stereotyped = verdict.outputs_that_are("not above baseline")
    failed = verdict.outputs_that_are("not above chance")
    ranked = sorted(
        (name for name in scores if name not in verdict.outputs_that_are("undefined")),
        key=lambda n: -scores[n]["r"],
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
    if failed and len(failed) < len(scores):
        text.append(f"Not above chance: {listing(failed)}.")
    if any(
        scores[name]["chance"]["method"] == "phase"
        and min(scores[name]["chance"]["r_95"], scores[name]["baseline"]["r"]) > 0.6
        for name in failed
    ):
        text.append(
            "Chance is high because the trials repeat one movement, which scrambling the target keeps. "
            "chance.methods=[neural_phase] scrambles the brain signal instead."
        )
    unscaled = verdict.outputs_that_are("correlated only")
    if unscaled:
        text.append(
            f"For {listing(unscaled)} the predictions follow the target, but their error is no smaller than "
            "that of a predictor with no brain signal (see FVAF)."
        )
    for name in verdict.outputs_that_are("not throughout")[:3]:
        text.append(
            f"Over all held-out samples, {name} has an FVAF of {scores[name]['fvaf_pooled']:.2f}. See its "
            "folds."
        )
    if verdict.outputs_that_are("not tested"):
        text.append(
            "Chance was skipped, or had too few surrogates to reach p < 0.05. Set chance.surrogates to 200 "
            "or more."
        )
    return text


def _in_words(name: str, score: Mapping[str, Any], baseline: str, several: bool) -> str:
    share = f"account for {score['fvaf']:.0%}" if score["fvaf"] >= 0.005 else "account for none"
    words = f"{name}: held-out predictions correlate at r = {score['r']:.2f} and {share} of the variance."
    chance = score["chance"]
    if chance:
        corrected = ", corrected for the number of targets" if several else ""
        words += f" Chance reaches r = {chance['r_95']:.2f} one time in twenty "
        words += f"(p = {chance['p_corrected']:.2g}{corrected})."
    return f"{words} With no brain signal, {baseline} gets r = {score['baseline']['r']:.2f}."


def summary_table(scores: Entries, verdict: Verdict | None = None) -> Table:
    headlines = verdict.headlines.values() if verdict else map(target_headline, scores.values())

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
        "verdict": [headline.outcome for headline in headlines],
    }
    caption = (
        "Medians over the test folds. FVAF is the fraction of variance accounted for. Chance is the "
        "surrogates' 95th percentile; p is corrected for the number of targets."
    )
    return Table("scores", caption, columns)


def folds_section(scores: Entries, text: Sequence[str]) -> Section:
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


def _draw_folds(figure: Figure, scores: Entries) -> None:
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
