"""The report of a continuous decoder."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array, Indices
from cortigrasp.evaluation.baselines import FIXED_METHODS
from cortigrasp.evaluation.chance import METHODS
from cortigrasp.evaluation.significance import LEVEL, Chance
from cortigrasp.report.analyses import (
    curve_section,
    filter_section,
    members_sections,
    subsets_section,
    synergy_section,
)
from cortigrasp.report.maps import layout_in
from cortigrasp.report.page import DECODED, MEASURED, Plot, Section, TaskReport, legend, panels, short
from cortigrasp.report.scores import CHANCE_SKIPPED, folds_in_words
from cortigrasp.report.steps import fitted_on, targets_in_words, trials_in_words
from cortigrasp.report.targets import folds_section, targets_report
from cortigrasp.tasks.continuous import ContinuousDetails
from cortigrasp.tasks.findings import Findings

_MOST_TARGETS = 5
_SUBSET_TITLES = {
    "bands": "Each band alone",
    "electrodes": "Each electrode alone",
    "groups": "Groups of electrodes",
    "eyes": "Could it be the eyes?",
}
_MOST_CURVES = 6
_LEARNT_SHIFT = "learning in use from targets that are shifted in time"


def traces_section(
    labels: Sequence[str],
    measured: Array,
    predicted: Array,
    rows: Indices,
    sfreq: float,
    seconds: float,
) -> Section:
    """Show the middle of the held-out data, whatever its score. `rows` jump where samples were not scored."""
    count = min(round(seconds * sfreq), len(rows))
    shown = slice((len(rows) - count) // 2, (len(rows) + count) // 2)
    jumps = np.flatnonzero(np.diff(rows[shown]) != 1) + 1
    time = np.insert(np.arange(len(rows))[shown] / sfreq, jumps, np.nan)

    def draw(figure: Figure) -> None:
        axes = panels(figure, min(len(labels), _MOST_TARGETS), 1, 1.5, left=0.8, below=0.45)
        for index, ax in enumerate(axes):
            for values, colour, label in (
                (measured, MEASURED, "measured"),
                (predicted, DECODED, "predicted"),
            ):
                ax.plot(time, np.insert(values[shown, index], jumps, np.nan), color=colour, label=label)
            ax.set_title(short(labels[index], 60), loc="left")
            ax.margins(x=0.005)
        axes[-1].set_xlabel("seconds of scored data")
        legend(figure, axes[0])

    caption = (
        f"The middle {count / sfreq:.0f} s of the held-out predictions, not picked for their score. Lines "
        "break between trials and folds. predictions.csv has every sample of every target."
    )
    return Section("Predicted against measured", plots=[Plot("traces", caption, draw)])


def report_continuous(result: Findings) -> TaskReport:
    entries = result.metrics["targets"]
    baseline = (
        "the training trials' mean trajectory" if "trial" in result.predictions else "the training mean"
    )
    sections = [_traces(result), folds_section(entries, _scores_in_words(result)), *_analyses(result)]
    return targets_report(result, baseline, sections, _steps(result))


def _traces(result: Findings) -> Section:
    details: ContinuousDetails = result.details
    chain = result.chain
    units = zip(chain.target_names, chain.facts.target_units, strict=True)
    labels = [f"{name} ({unit})" if unit else name for name, unit in units]
    seconds = 25 if result.labels else 60
    return traces_section(
        labels, details.measured, details.predicted, details.rows, chain.output_sfreq, seconds
    )


def _scores_in_words(result: Findings) -> list[str]:
    details: ContinuousDetails = result.details
    methods = {**(FIXED_METHODS if result.has_test_set else METHODS), "learnt_shift": _LEARNT_SHIFT}
    text = [_chance_in_words(chance, methods[chance.method]) for chance in details.chances]
    if not text:
        text = [
            "Chance was skipped: see the notices." if result.settings.chance.surrogates else CHANCE_SKIPPED
        ]
    if result.has_test_set:
        text.append("Each test file counts as a fold. Any analyses below use folds of the training data.")
    if details.stand_in:
        name = type(result.chain.decoder).__name__
        text.append(f"The surrogates were fitted by least squares, in the place of {name}.")
    errors = {
        name: entry.get("peak_error_percent", np.nan) for name, entry in result.metrics["targets"].items()
    }
    known = [f"{name} {error:.0f}%" for name, error in errors.items() if np.isfinite(error)]
    if known:
        text.append(f"Median error at the measured peaks: {', '.join(known)}.")
    return text


def _chance_in_words(chance: Chance, method: str) -> str:
    n_passed = int((chance.p_corrected < LEVEL).sum())
    words = (
        f"Chance by {method}, {len(chance.r)} times: {n_passed} of {len(chance.p)} targets "
        f"pass it at p < {LEVEL}, corrected."
    )
    if chance.method in ("trial_shuffle", "prediction_shuffle"):
        words += (
            " Shuffled trials keep the mean trajectory, so this asks whether one trial is told from another."
        )
    return words


def _analyses(result: Findings) -> list[Section]:
    details: ContinuousDetails = result.details
    findings, metrics = details.findings, result.metrics
    entries = metrics["targets"]
    sections = members_sections(entries)
    if "synergies" in metrics:
        sections.append(_synergies(result))
    if findings.curve:
        sections.append(
            curve_section(
                findings.curve.peak,
                findings.curve.chance,
                baseline=[entry["baseline"]["r"] for entry in entries.values()],
                targets=list(entries),
                n_shown=min(findings.curve.n_leading, _MOST_CURVES),
                ranking=metrics["channel_ranking"],
                published=result.settings.published,
            )
        )
    if findings.maps:
        found = findings.maps
        layout = layout_in(result.inputs, found.features)
        sections.append(
            filter_section(found.maps, metrics["lags"]["seconds"], found.features, found.targets, layout)
        )
    return sections + [_subsets(result, name) for name in findings.subsets]


def _synergies(result: Findings) -> Section:
    entries, synergies = result.metrics["targets"], result.metrics["synergies"]
    joints, shares = synergies["joints"], synergies["variance"]
    joint_r = {
        "decoded directly": [entries[joint].get("cross_validation", entries[joint])["r"] for joint in joints],
        "from synergies": [entries[joint]["r_from_synergies"] for joint in joints],
    }
    names = list(entries)[: len(shares)]
    courses = result.details.findings.synergy_courses
    return synergy_section(names, joints, synergies["loadings"].T, shares, courses, joint_r)


def _subsets(result: Findings, name: str) -> Section:
    findings, entries = result.details.findings, result.metrics["targets"]
    subsets = findings.subsets[name]
    text = [
        f"The same folds, with a {findings.subset_decoder} on each subset of the features. These are not "
        "tested against chance."
    ]
    if name == "eyes":
        text.append(
            "A score that falls without the frontal channels, or that EOG alone reaches, may come from the "
            "eyes."
        )
    layout = layout_in(result.inputs, subsets.names) if name == "electrodes" else None
    own_r = [entry.get("cross_validation", entry)["r"] for entry in entries.values()]
    return subsets_section(name, _SUBSET_TITLES[name], text, subsets, list(entries), own_r, layout)


def _steps(result: Findings) -> list[str]:
    details: ContinuousDetails = result.details
    settings, recipe = result.settings, details.recipe
    source = "all data" if settings.published else "each fold's training data"
    steps = targets_in_words(settings.targets, details.treatment)
    if result.labels:
        steps.append(trials_in_words(result))
    steps.append(_folds_in_words(result))
    if recipe.n_best:
        steps.append(f"Channels: the best {recipe.n_best}, ranked on {source}.")
    elif settings.channels not in ("auto", "all"):
        steps.append(f"Channels: {settings.channels}.")
    if recipe.standardise:
        steps.append(f"Features standardised on {source}.")
    if recipe.synergies:
        steps.append(f"{recipe.synergies} synergies fitted on {source}.")
    if recipe.keep < 1:
        steps.append(
            f"The {result.metrics['n_features']} features that correlate most with the targets in each "
            "fold's training data were kept."
        )
    if recipe.drift_allowance:
        steps.append(
            f"Against drift, an automatic penalty is the strongest within {recipe.drift_allowance:g} of the "
            "best validation score."
        )
    weights = result.metrics.get("session_weights")
    if weights:
        counted = ", ".join(f"{name} {weight} times" for name, weight in weights.items() if weight > 1)
        steps.append(
            f"So that all sessions weigh alike, the saved decoder counts {counted}. The folds do not."
        )
    arguments = ", ".join(f"{key}={value}" for key, value in settings.decoder.items() if key != "_target_")
    name = type(result.chain.decoder).__name__
    scored = ", and is what the test recordings scored" if result.has_test_set else ""
    return [*steps, f"Decoder: {name}({arguments}). The saved one {fitted_on(result)}{scored}."]


def _folds_in_words(result: Findings) -> str:
    details: ContinuousDetails = result.details
    pieces = "whole trials" if result.labels else "contiguous blocks"
    words = folds_in_words(result, f" of {pieces}, at least {details.gap} samples apart")
    if details.validates:
        joins = ", and then joins them" if details.recipe.refit else ""
        words += f" In a fold, one part of the training data is held out to tune the decoder{joins}."
    return f"{result.metrics['n_samples']} samples. {words}"
