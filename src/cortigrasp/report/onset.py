"""The report of an onset detector."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.report.caps import caps_section
from cortigrasp.report.maps import layout_in
from cortigrasp.report.page import (
    BASELINE,
    CHANCE,
    DECODED,
    MEASURED,
    OTHER,
    Plot,
    Section,
    Table,
    TaskReport,
    legend,
    panels,
)
from cortigrasp.report.scores import CHANCE_SKIPPED
from cortigrasp.report.steps import fitted_on, trials_in_words
from cortigrasp.settings.kinds import OnsetSettings
from cortigrasp.tasks.findings import Findings
from cortigrasp.tasks.onset import OnsetDetails

DetectionMetrics = Mapping[str, Any]
_TRACE_SECONDS = 120
_HEADLINES = {
    "decoded": "Onsets were detected above chance.",
    "not tested": "Chance was not tested, so these detections may be accidents.",
}
_SOURCES = {
    "events": "the recording's events",
    "switch": "the switch channel",
    "level": "where the behaviour leaves its resting level",
    "speed": "where the behaviour's speed passes a threshold",
}


def report_onset(result: Findings) -> TaskReport:
    detection = result.metrics["detection"]
    sections = [_trace(result.details), _trade_off(detection), _by_fold(detection)]
    if caps := result.details.caps:
        sections.append(caps_section(caps, layout_in(result.inputs, list(caps.chosen)), "hit_rate"))
    lessons = "A linear detector was fitted on ever more data, with its trigger tuned anew."
    return TaskReport(_HEADLINES, _in_words(result), _summary(detection), sections, _steps(result), lessons)


def _in_words(result: Findings) -> list[str]:
    detection = result.metrics["detection"]
    task = cast(OnsetSettings, result.settings.task)
    chance, (earliest, latest) = detection["chance"], detection["window"]
    text = [
        f"On held-out data, {detection['n_hits']} of {detection['n_onsets']} onsets "
        f"({detection['hit_rate']:.0%}) were detected between {earliest:g} and {latest:g} s, with "
        f"{detection['false_per_minute']:.2g} false activations a minute. It was tuned for at most "
        f"{task.false_per_minute:g}."
    ]
    if detection["n_hits"]:
        text.append(f"The median detection came {detection['latency']:+.2f} s from the onset.")
    if chance:
        text.append(
            f"Against shifted onsets, the same detections hit {chance['hit_rate_mean']:.0%} on average, and "
            f"{chance['hit_rate_95']:.0%} one time in twenty (p = {chance['p']:.2g})."
        )
    if result.details.source in ("events", "switch"):
        text.append(
            "If these onsets are cues, the brain's response to the cue may be what is detected, and a "
            "movement at the person's own pace has none."
        )
    return text


def _summary(detection: DetectionMetrics) -> Table:
    chance = detection["chance"] or {}
    row = {
        "onsets": detection["n_onsets"],
        "hit rate": detection["hit_rate"],
        "false a minute": detection["false_per_minute"],
        "latency (s)": detection["latency"],
        "chance": chance.get("hit_rate_95"),
        "p": chance.get("p"),
        "baseline": chance.get("hit_rate_mean"),
    }
    caption = (
        "Over all held-out data. Chance is the 95th percentile of the hit rate against shifted onsets. The "
        "baseline is its mean: what as many activations get with no brain signal."
    )
    return Table("scores", caption, {name: [value] for name, value in row.items()})


def _trace(details: OnsetDetails) -> Section:
    fold = details.folds[len(details.folds) // 2]
    trace, stage = fold.trace, fold.trigger.stage
    n_rows = min(round(_TRACE_SECONDS * trace.sfreq), len(trace.time))
    time = np.arange(n_rows) / trace.sfreq
    probability, fired = fold.probability[:n_rows], fold.fired[:n_rows]
    onsets = time[trace.onset_places[trace.onset_places < n_rows]]

    def draw(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 2.0)
        ax.vlines(onsets, 0, 1, color=MEASURED, lw=0.8, label="true onset")
        ax.plot(time, probability, color=DECODED, label="probability")
        ax.axhline(
            float(stage.probability(np.array(stage.threshold))),
            color=BASELINE,
            ls="dashed",
            label="threshold",
        )
        ax.plot(time[fired], np.full(fired.sum(), 1.04), "v", color=OTHER, label="detected")
        ax.set(xlabel="seconds of scored data", ylabel="probability of an onset", ylim=(0, 1.1))
        legend(figure, ax)

    caption = "The start of the middle fold, not picked for its score. predictions.csv has every sample."
    return Section("True and detected onsets", plots=[Plot("traces", caption, draw)])


def _trade_off(detection: DetectionMetrics) -> Section:
    curve, chance = detection["curve"], detection["chance"]
    earliest, latest = detection["window"]

    def draw(figure: Figure) -> None:
        left, right = panels(figure, 2, 2, 2.3)
        left.plot(curve["false_per_minute"], curve["hit_rate"], color=DECODED, label="other thresholds")
        chosen = detection["false_per_minute"], detection["hit_rate"]
        left.plot(*chosen, "*", ms=11, color=MEASURED, label="chosen on training data")
        if chance:
            left.bar(chosen[0], chance["hit_rate_95"], 0.15, color=CHANCE, label="chance")
        left.set(xlabel="false activations a minute", ylabel="hit rate", ylim=(0, 1.02))
        right.hist(detection["latencies"], bins=15, range=(earliest, latest), color=DECODED)
        right.axvline(0, color=MEASURED, lw=0.8)
        right.set(xlabel="seconds from the onset to its detection", ylabel="onsets")
        legend(figure, left)

    text = [
        "The curve shows what other thresholds would have given on the held-out data. A point that is picked "
        "from it flatters; to get another, set task.false_per_minute."
    ]
    if not chance:
        text.append(CHANCE_SKIPPED)
    plot = Plot("detection", "Hits against false activations, and the latencies of the hits.", draw)
    tables = [
        Table("detection_curve", "", curve),
        Table("latencies", "", {"seconds": detection["latencies"]}),
    ]
    return Section("Hits, false activations and latency", text, plots=[plot], tables=tables)


def _by_fold(detection: DetectionMetrics) -> Section:
    columns = {
        "held out": detection["fold_names"],
        "onsets": detection["n_onsets_folds"].tolist(),
        "hit rate": detection["hit_rate_folds"].tolist(),
        "false a minute": detection["false_per_minute_folds"].tolist(),
    }
    rates = detection["hit_rate_folds"]
    text = [f"The hit rate runs from {np.nanmin(rates):.0%} to {np.nanmax(rates):.0%} over the folds."]
    return Section("Scores by fold", text, tables=[Table("scores_by_fold", "Each held-out part.", columns)])


def _steps(result: Findings) -> list[str]:
    details: OnsetDetails = result.details
    trigger = result.metrics["detection"]["trigger"]
    return [
        f"The onsets are {_SOURCES[details.source]}. {trials_in_words(result)}",
        f"A {details.regressor} has learnt a bump over each onset's window. Its penalty, the threshold, the "
        "dwell and the refractory time are chosen on blocks that are held out within the training data.",
        f"The saved detector {fitted_on(result)}. It fires when the probability has been above "
        f"{trigger['threshold']:.2f} for {trigger['dwell']:.2g} s, after {trigger['refractory']:.2g} s "
        "without that.",
    ]
