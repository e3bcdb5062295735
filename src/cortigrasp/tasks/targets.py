"""From the `targets` settings to the values that are decoded, and their scores' entries in the metrics."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from cortigrasp._typing import Array, ScorePair
from cortigrasp.data.dataset import Dataset
from cortigrasp.data.grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.mix_ups import MixUp, find_mix_ups
from cortigrasp.evaluation.significance import Chance
from cortigrasp.features.targets import (
    MOTORS_TO_SYNERGIES,
    SYNERGY_NAMES,
    emg_envelope,
    over_known,
    signal_to_error,
    smooth,
    velocity,
)
from cortigrasp.io.clocks import ChoosePrepare
from cortigrasp.settings.groups import TargetSettings
from cortigrasp.settings.schema import as_names
from cortigrasp.solvers.devices import side_by_side
from cortigrasp.solvers.scores import fold_median
from cortigrasp.tasks.channels import match_names, means
from cortigrasp.tasks.findings import Headline, Outcome, Scores, Verdict
from cortigrasp.tasks.job import Job


@dataclass(frozen=True)
class TargetTreatment:
    """`muscles` became envelopes, and `others` did not. `signal_to_error` is the low-pass's, in dB."""

    muscles: list[str]
    others: list[str]
    signal_to_error: dict[str, float]


@dataclass(frozen=True)
class Targets:
    """`values` holds (samples, targets) for each segment."""

    names: list[str]
    units: list[str]
    values: list[Array]
    treatment: TargetTreatment


def default_targets(settings: TargetSettings) -> list[str] | None:
    return list(HAND_CHANNELS) if settings.synergies == "hand" else None


def envelopes(settings: TargetSettings) -> ChoosePrepare:
    """Take EMG envelopes while reading, since resampling to the neural rate would remove the EMG's band."""
    return lambda name, kind: emg_envelope if _is_muscle(name, kind, settings) else None


def like_start(targets: Targets, job: Job) -> Targets:
    """Return the targets as a start's outputs: in its order, under its names, and with its synergies."""
    if job.start is None:
        return targets
    facts, own = job.start.facts, targets.names
    names = facts.recipe.get("targets_fitted", facts.target_names)
    is_listed = job.only_scores and as_names(job.settings.test.get("targets")) == own
    if len(own) == len(names) and (is_listed or not set(own) & set(names)):
        order = list(range(len(own)))
        if own != names:
            notice(f"In their order, the targets {listing(own)} are taken for the start's {listing(names)}.")
    elif set(names) <= set(own):
        order = [own.index(name) for name in names]
    else:
        raise CortigraspError(
            f"start decodes {listing(names)}, and the targets here are {listing(own)}. Name the same ones, "
            "or as many others in that order, in data.targets."
        )
    values = [each[:, order] for each in targets.values]
    if "mixing" in facts.recipe:
        values = [each @ np.array(facts.recipe["mixing"]) + facts.recipe["shift"] for each in values]
    return replace(targets, names=list(facts.target_names), units=list(facts.target_units), values=values)


def targets_of(job: Job) -> Targets:
    """Return the training targets, which are prepared once for the jobs of a sweep that have the same."""
    settings = job.settings.targets
    if job.store is None:
        return prepare_targets(job.dataset, settings)
    dataset, kept_settings, targets = job.store.get("targets", (None, None, None))
    if dataset is not job.dataset or kept_settings != settings:
        targets = prepare_targets(job.dataset, settings)
        job.store["targets"] = job.dataset, settings, targets
    return targets


def prepare_targets(dataset: Dataset, settings: TargetSettings) -> Targets:
    """The data set must have been read with `envelopes(settings)`."""
    names, sfreq = dataset.targets, dataset.sfreq
    if not names:
        offered = [name for name in dataset.types if name not in dataset.neural] or dataset.neural[::-1]
        raise CortigraspError(
            "There is nothing to decode. Name the behaviour in data.targets (the file has "
            f"{listing(offered)}), or give its own file as data.target_path."
        )
    units = [dataset.units.get(name, "") for name in names]
    columns = np.concatenate([segment.targets for segment in dataset.segments]).T
    edges = np.cumsum([segment.n_samples for segment in dataset.segments])[:-1]
    bad = np.concatenate([segment.bad for segment in dataset.segments])
    columns[:, bad] = np.nan
    if settings.envelope not in ("auto", True):
        match_names(as_names(settings.envelope), names, "targets.envelope")
    muscles = [name for name in names if _is_muscle(name, dataset.types.get(name), settings)]

    def by_segment(column: Array, operation: Callable[[Array], Array]) -> Array:
        return np.concatenate([over_known(part, operation) for part in np.split(column, edges)])

    def treat(column: Array) -> float | None:
        """Change the column in place, and return the low-pass's signal-to-error ratio."""
        ratio = None
        if settings.lowpass:
            filtered = by_segment(column, partial(smooth, sfreq=sfreq, lowpass=settings.lowpass))
            ratio = signal_to_error(column, filtered)
            column[:] = filtered
        if settings.velocity:
            column[:] = by_segment(column, partial(velocity, sfreq=sfreq))
        return ratio

    for name, column in zip(names, columns, strict=True):
        _check_varies(name, column)
    others = [index for index, name in enumerate(names) if name not in muscles]
    found = side_by_side(treat, [columns[index] for index in others], torch.device("cpu"))
    ratios = {names[index]: ratio for index, ratio in zip(others, found, strict=True) if ratio is not None}
    for index in others if settings.velocity else []:
        units[index] = f"{units[index] or '1'}/s"

    treatment = TargetTreatment(muscles, [names[index] for index in others], ratios)
    if settings.synergies != "hand":
        return Targets(names, units, np.split(columns.T, edges), treatment)
    if len(names) != len(HAND_CHANNELS):
        raise CortigraspError(
            f"The hand's synergies need its five motors in the order {listing(HAND_CHANNELS)}, but "
            f"data.targets gives {listing(names)}. To decode those as they are, set targets=as_given."
        )
    synergies = columns.T @ MOTORS_TO_SYNERGIES
    return Targets(list(SYNERGY_NAMES), units[:2], np.split(synergies, edges), treatment)


def _is_muscle(name: str, kind: str | None, settings: TargetSettings) -> bool:
    if settings.envelope == "auto":
        return kind == "emg" or "emg" in name.casefold()
    return settings.envelope is True or any(means(pattern, name) for pattern in as_names(settings.envelope))


def _check_varies(name: str, column: Array) -> None:
    known = column[np.isfinite(column)]
    if not len(known) or known.min() == known.max():
        fault = f"constant ({known[0]:g} throughout)" if len(known) else "all NaN or annotated as bad"
        raise CortigraspError(
            f"The target {name!r} is {fault}, so it cannot be decoded. Choose others with data.targets."
        )


def target_entries(
    names: Sequence[str],
    scores: tuple[Array, Array],
    baseline: tuple[Array, Array],
    pooled: tuple[Array, Array],
    chances: Sequence[Chance],
) -> dict[str, dict[str, Any]]:
    """`scores` and `baseline` are r and FVAF by fold; the first of `chances` is the headline's."""
    columns: dict[str, Any] = {}
    for key, by_fold, together in zip(("r", "fvaf"), scores, pooled, strict=True):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            mean = np.nanmean(by_fold, axis=0)
        columns |= {
            key: fold_median(by_fold),
            f"{key}_mean": mean,
            f"{key}_pooled": together,
            f"{key}_folds": by_fold.T,
        }
    levels = [_levels(chance) for chance in chances]
    entries = {}
    for index, name in enumerate(names):
        entry = {key: values[index].tolist() for key, values in columns.items()}
        by_method = [
            {"method": chance.method, "surrogates": len(chance.r)}
            | {key: float(v[index]) for key, v in level.items()}
            for chance, level in zip(chances, levels, strict=True)
        ]
        entry["chance"], entry["other_chance"] = (by_method[0] if by_method else None), by_method[1:]
        entry["baseline"] = {
            key: float(fold_median(v[:, index])) for key, v in zip(("r", "fvaf"), baseline, strict=True)
        }
        entries[name] = entry
    return entries


def median_scores(names: Sequence[str], folds: Sequence[str], by_fold: ScorePair) -> Scores:
    """Return r and FVAF, each (folds, targets), with their medians over the folds."""
    measures = dict(zip(("r", "fvaf"), by_fold, strict=True))
    overall = {name: fold_median(values) for name, values in measures.items()}
    return Scores(list(names), list(folds), overall, measures)


def judge_targets(
    entries: Mapping[str, Mapping[str, Any]], folds: Sequence[str], by_fold: ScorePair, baseline: ScorePair
) -> tuple[Scores, Verdict]:
    """Return the scores and the verdict that go with the targets' entries."""
    beside = {"baseline_r": baseline[0], "baseline_fvaf": baseline[1]}
    verdict = Verdict({name: target_headline(entry) for name, entry in entries.items()})
    return replace(median_scores(list(entries), folds, by_fold), beside=beside), verdict


def target_headline(entry: Mapping[str, Any]) -> Headline:
    chance, baseline = entry["chance"] or {}, entry["baseline"]
    flaw: Outcome | None = None
    if not entry["fvaf"] > max(baseline["fvaf"], 0):
        flaw = "correlated only"
    elif not min(entry["fvaf_pooled"], entry["r_pooled"]) > 0:
        flaw = "not throughout"  # a median overlooks a fold in which the decoder goes far wrong
    return Headline(
        entry["r"],
        baseline["r"],
        chance.get("r_95"),
        chance.get("p_corrected"),
        chance.get("surrogates", 0),
        flaw=flaw,
    )


def _levels(chance: Chance) -> dict[str, Array]:
    return {
        "r_95": np.percentile(chance.r, 95, axis=0),
        "r_mean": chance.r.mean(axis=0),
        "fvaf_95": np.percentile(chance.fvaf, 95, axis=0),
        "fvaf_mean": chance.fvaf.mean(axis=0),
        "p": chance.p,
        "p_corrected": chance.p_corrected,
    }


def mix_up_metrics(files: Mapping[str, ScorePair], names: Sequence[str]) -> list[dict[str, Any]]:
    """Look for swapped and reversed targets in each file's predictions and targets, and tell of them."""
    found = []
    for file, (predicted, measured) in files.items():
        own = find_mix_ups(file, predicted, measured, names)
        if own:
            notice(_in_words(file, own))
        found += own
    return [asdict(mix_up) for mix_up in found]


def _in_words(file: str, mix_ups: Sequence[MixUp]) -> str:
    causes = []
    for each in mix_ups[:6]:
        if each.output == each.target:
            causes.append(f"{each.target} is predicted with its sign reversed (r = {each.r:.2f})")
        else:
            causes.append(
                f"{each.target} is predicted far better by the output for {each.output} (r = {each.r:.2f}) "
                f"than by its own (r = {each.own_r:.2f})"
            )
    return (
        f"In {file}, {'; '.join(causes)}. Columns or sensors may be swapped or reversed between the "
        "recordings. The scores take them as they are. test.targets=[...] can name a test file's columns in "
        "the order of the training targets."
    )
