"""The task of decoding targets sample by sample."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortigrasp.chain import Chain
from cortigrasp.decoders import BandedRidge, CustomDecoder, Decoder, GradientDecoder
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation import (
    METHODS,
    Chance,
    FoldResult,
    baseline_scores,
    check_method,
    fold_scores,
    peak_error,
    score_surrogates,
    scores,
)
from cortigrasp.report import CHANCE_SKIPPED, LEVEL, folds_section, summary_table, traces_section, verdict
from cortigrasp.runs._analyses import Analyses
from cortigrasp.runs._groups import feature_groups
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs._problem import Problem, pose_problem
from cortigrasp.runs._scoring import target_scores
from cortigrasp.runs._settings import as_names
from cortigrasp.runs._trials import describe_trials
from cortigrasp.solvers import Split
from cortigrasp.stages import Standardise
from cortigrasp.training import Training

_CHECKPOINTS = ".checkpoints"  # beside the draft, so that they outlive a killed run


def decode_continuously(job: Job) -> Outcome:
    config, decoder = job.config, job.decoder
    if not isinstance(decoder, Decoder):
        raise CortigraspError(
            f"{type(decoder).__name__} cannot decode a continuous target. Use decoder=wiener or cascade."
        )
    decoder.check_settings()
    for method in as_names(config.chance.methods):
        check_method(method)
    training = Training(config.trainer, job.device, Path(config.out) / _CHECKPOINTS)
    problem = pose_problem(job)
    analyses = Analyses(job, problem)
    folds, names = problem.folds, problem.names
    groups = None
    if isinstance(decoder, BandedRidge) and isinstance(decoder.groups, str):
        groups = feature_groups(problem.extracted.front_end, decoder.groups)
        decoder.groups = list(groups.values())
    if isinstance(decoder, CustomDecoder) and problem.extracted.front_end.causal:
        decoder.check_scriptable(folds.whole.n_features, len(names))  # before the training, not after it

    results = training.fit_folds(
        decoder, folds, names, job.log.log, partial(job.progress, "Fitting the folds")
    )
    tuned = [result.decoder for result in results]
    decoder.review(tuned)
    job.progress("Fitting on all data", None)
    whole = folds.prepare(folds.whole)
    final = training.fit_whole(decoder, whole, tuned)
    facts = job.facts(problem.extracted, names, problem.units, final.predict_split(whole))
    chain = Chain(problem.extracted.front_end, _scaler(whole), final, facts)

    chances = _chances(job, problem, results)
    predicted, measured = (
        torch.cat([getattr(result, side) for result in results]) for side in ("predicted", "measured")
    )
    r, fvaf = (score.cpu().numpy() for score in scores(predicted, measured))
    entries = target_scores(
        names, fold_scores(results), baseline_scores(folds, results, problem.trials), (r, fvaf), chances
    )
    for name, ratio in problem.targets.signal_to_error.items():
        entries.get(name, {})["signal_to_error_db"] = ratio
    if hasattr(final, "alpha_"):
        for name, alphas in zip(names, np.transpose([fitted.alpha_ for fitted in tuned]), strict=True):
            entries[name]["alpha_folds"] = alphas
    if groups:
        for name, penalties in zip(names, final.penalties_, strict=True):  # type: ignore[arg-type]
            entries[name]["penalties"] = dict(zip(groups, penalties, strict=True))
    text = [_chance_in_words(found, entries) for found in chances] or [CHANCE_SKIPPED]
    if chances and final.for_surrogates() not in (None, final):
        text.append(f"The surrogates were fitted by least squares, in the place of {type(final).__name__}.")
    if config.analyses.peak_error:
        errors = dict(zip(names, peak_error(predicted, measured).tolist(), strict=True))
        for name, error in errors.items():
            entries[name]["peak_error_percent"] = error
        if known := [f"{name} {error:.0f}%" for name, error in errors.items() if np.isfinite(error)]:
            text.append(f"Median error at the measured peaks: {', '.join(known)}.")

    labels = [f"{name} ({unit})" if unit else name for name, unit in zip(names, problem.units, strict=True)]
    traces = measured.cpu().numpy(), predicted.cpu().numpy()
    rate = chain.output_sfreq
    sections = [
        traces_section(labels, *traces, whole.times, rate, 25 if problem.trials else 60),
        folds_section(entries, text),
    ]
    sections += analyses.run(entries, results, final, whole)
    metrics = {
        "targets": entries,
        "n_samples": whole.n_rows,
        "n_features": whole.n_features,
        "n_trials": len(problem.labels) or None,
        "trials_dropped": dict(problem.dropped),
        **analyses.metrics,
    }
    if isinstance(decoder, GradientDecoder):
        metrics["training"] = {
            "epochs_folds": [fitted.n_epochs_ for fitted in tuned],
            "validation_errors": [fitted.validation_errors_ for fitted in tuned],
        }
    training.finish()
    baseline = "the training trials' mean trajectory" if problem.trials else "the training mean"
    return Outcome(
        problem.extracted,
        chain,
        metrics,
        _predictions(job, problem, *traces),
        verdict(entries, baseline),
        summary_table(entries),
        sections,
        _steps(job, problem, whole),
        _leaks(job, problem),
    )


def _scaler(whole: Split) -> Standardise:
    everything = whole.offset.new_ones(whole.n_features)
    return Standardise.of(
        torch.arange(whole.n_features, device=everything.device) if whole.columns is None else whole.columns,
        0 * everything if whole.centre is None else whole.centre,
        everything if whole.gain is None else whole.gain,
    )


def _chances(job: Job, problem: Problem, results: list[FoldResult]) -> list[Chance]:
    settings, found = job.config.chance, dict[str, Chance]()
    for method in as_names(settings.methods) if settings.surrogates else []:
        if method == "trial_shuffle" and not problem.trials and found:
            notice("Chance by trial shuffling was skipped: there are no trials.")
            continue
        progress = partial(job.progress, f"Chance: {method.replace('_', ' ')}")
        options: dict[str, Any] = {"trials": problem.trials, "seed": job.config.seed, "store": job.store}
        result = score_surrogates(
            problem.folds, results, method, settings.surrogates, progress=progress, **options
        )
        found[result.method] = result
    return list(found.values())


def _chance_in_words(found: Chance, entries: dict[str, Any]) -> str:
    words = (
        f"Chance by {METHODS[found.method]}, {len(found.r)} times: {int((found.p_corrected < LEVEL).sum())} "
        f"of {len(entries)} targets pass it at p < {LEVEL}, corrected."
    )
    if found.method == "trial_shuffle":
        words += (
            " Shuffled trials keep the mean trajectory, so this asks whether one trial is told from another."
        )
    return words


def _predictions(job: Job, problem: Problem, measured: Any, predicted: Any) -> dict[str, Any]:
    whole, features = problem.folds.whole, problem.extracted.features
    columns = {
        "segment": features.segment[whole.times] + 1,
        "time": features.position[whole.times] / job.dataset.sfreq,
        "fold": np.repeat(np.arange(1, len(whole.parts) + 1), [block.n_rows for block in whole.blocks]),
    }
    if problem.trials:
        columns["trial"] = problem.trials.of_row + 1
    for index, name in enumerate(problem.names):
        columns |= {f"{name}_measured": measured[:, index], f"{name}_predicted": predicted[:, index]}
    return columns


def _steps(job: Job, problem: Problem, whole: Split) -> list[str]:
    recipe, n_folds = problem.folds.recipe, len(problem.folds)
    source = "all data" if job.published else "each fold's training data"
    steps = list(problem.targets.steps)
    if problem.trials:
        steps.append(describe_trials(problem.labels, problem.dropped))
    roles = f"{n_folds - 1} train and 1 tests"
    if job.decoder.needs_validation:
        roles = (
            f"{n_folds - 2} train, 1 tunes the decoder{' and then joins them' * recipe.refit}, and 1 tests"
        )
    steps.append(
        f"{whole.n_rows} samples in {n_folds} folds of "
        f"{'whole trials' if problem.trials else 'contiguous blocks'}, at least {problem.gap} samples apart: "
        f"{roles}."
    )
    if job.config.channels != "all":
        steps.append(
            f"Channels: the best {recipe.n_best}, ranked on {source}."
            if recipe.n_best
            else f"Channels: {job.config.channels}."
        )
    steps += [f"Features standardised on {source}."] * recipe.standardise
    steps += [f"{recipe.synergies} synergies fitted on {source}."] * bool(recipe.synergies)
    steps += [
        f"The {whole.n_features} features that correlate most with the targets in each fold's training data "
        "were kept."
    ] * (recipe.keep < 1)
    settings = ", ".join(f"{key}={value}" for key, value in job.config.decoder.items() if key != "_target_")
    return [
        *steps,
        f"Decoder: {type(job.decoder).__name__}({settings}). The saved one is refitted on all data.",
    ]


def _leaks(job: Job, problem: Problem) -> list[str]:
    recipe, curve = problem.folds.recipe, job.config.analyses.channel_curve
    steps = {
        "scaling the features": recipe.standardise,
        "fitting the synergies": recipe.synergies,
        "ranking the channels": recipe.n_best or curve,
        "choosing the channel curve's peak": curve,
        "the lags and windows at fold edges, which have no gap": True,
    }
    return [step for step, done in steps.items() if done and job.published]
