"""The task of decoding each trial's whole movement from windows of EEG power."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import clone
from torch import Tensor

from cortigrasp.chain import Chain
from cortigrasp.decoders import WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation import (
    MovementScores,
    cross_validate_movements,
    deal_folds,
    fit_weights,
    fold_median,
    inner_blocks,
    scores,
)
from cortigrasp.report import (
    CHANCE_SKIPPED,
    MovementView,
    Verdict,
    folds_section,
    maps_section,
    movement_sections,
    summary_table,
    verdict,
)
from cortigrasp.runs._front_end import Extracted, extract_features
from cortigrasp.runs._job import Job, Outcome
from cortigrasp.runs._per_trial import chosen_features, lagged_scaler, windows
from cortigrasp.runs._scoring import target_scores
from cortigrasp.runs._targets import Targets, prepare_targets
from cortigrasp.runs._trials import describe_trials, find_movements, onsets
from cortigrasp.solvers import Split
from cortigrasp.stages import Lags, MeanPower
from cortigrasp.targets import fit_synergies, tell_dropped

Array = NDArray[np.float64]


def decode_movements(job: Job) -> Outcome:
    config, task = job.config, job.config.task
    if not isinstance(job.decoder, WienerFilter):
        raise CortigraspError(
            f"{type(job.decoder).__name__} cannot decode synergy weights. Use decoder=wiener or cascade."
        )
    if not config.targets.synergies or config.targets.synergies == "hand":
        raise CortigraspError(
            "Whole movements are decoded through synergies. Set targets.synergies to a count, or a share "
            "such as 0.8."
        )
    decoder = clone(job.decoder).set_params(n_lags=1)  # the windows are the lags
    decoder.check_settings()
    targets = prepare_targets(job.dataset, config.targets)
    extracted = extract_features(job.dataset, config.features, config.seed, job.device, job.progress)
    front_end, chosen = extracted.front_end, chosen_features(job, extracted.front_end)
    stage, power, movements, labels, dropped = _trials(job, extracted, targets)
    x = power[:, :, chosen].flatten(1)

    job.progress("Fitting the folds", None)
    fold_of = deal_folds(labels, config.cv.folds, config.seed)
    model = {"n_synergies": config.targets.synergies, "centre": task.centre}
    result = cross_validate_movements(
        decoder,
        x,
        movements,
        fold_of,
        **model,
        published=job.published,
        n_surrogates=config.chance.surrogates,
        seed=config.seed,
    )
    entries = _entries(job, targets.names, result, movements)

    synergies = fit_synergies(movements, **model)
    weights = torch.as_tensor(synergies.transform(movements), device=job.device)
    scaler = lagged_scaler(x, chosen, power.shape[2])
    scaled = (x - scaler.centre) * scaler.gain
    final = fit_weights(decoder, Split.of(scaled, weights, inner_blocks(np.arange(len(x))), 1))
    names = [f"synergy_{number + 1}" for number in range(weights.shape[1])]
    extended = front_end.followed_by([stage, Lags(power.shape[1], power.shape[2])], power.shape[1])
    chain = Chain(extended, scaler, final, job.facts(extracted, names, [""] * len(names), weights))

    view = MovementView(
        targets.names, labels, task.rate, movements, result.reconstructed, result.decoded, synergies
    )
    channels = [front_end.feature_channels[index] for index in chosen]
    correlation = (scaled.T @ (weights - weights.mean(0)) / (len(x) * weights.std(0, correction=0))).T
    measure = np.linalg.norm(final.coef_.reshape(len(names), -1, len(chosen)), axis=1)
    starts = np.arange(power.shape[1]) * task.step
    text = [
        "Chance comes from refitting with each trial given another's movement, so it includes the mean "
        "movement."
    ]
    sections = [
        *movement_sections(view),
        folds_section(entries, text if result.chance else [CHANCE_SKIPPED]),
        maps_section(
            correlation.unflatten(1, (-1, len(chosen))).cpu().numpy(),
            measure,
            starts,
            channels,
            job.layout(channels),
        ),
    ]
    source = "all trials" if job.published else "each fold's training trials"
    steps = [
        *targets.steps,
        describe_trials(labels, dropped),
        f"Mean power in {power.shape[1]} windows of {task.window:g} s over the {task.duration:g} s from each "
        "onset.",
        f"{config.cv.folds} folds, stratified by object. Scaling and synergies "
        f"({', '.join(map(str, result.n_synergies))} by fold) come from {source}; each synergy's penalty is "
        "chosen inside the training trials.",
        "The saved decoder is refitted on all trials. It gives the weights of the movement that began "
        f"{task.duration:g} s before; tables/synergies.csv has the synergies.",
    ]
    metrics = {
        "targets": entries,
        "synergies": {
            "count": len(names),
            "count_folds": result.n_synergies,
            "variance": synergies.variance[:20],
        },
        "n_trials": len(labels),
        "trials_dropped": dict(dropped),
    }
    leaks = ["scaling the features", "fitting the synergies"] * job.published
    predictions = _predictions(view, fold_of)
    return Outcome(
        extracted,
        chain,
        metrics,
        predictions,
        _verdict(job, entries),
        summary_table(entries),
        sections,
        steps,
        leaks,
    )


def _trials(
    job: Job, extracted: Extracted, targets: Targets
) -> tuple[MeanPower, Tensor, Array, list[str], Counter[str]]:
    """Return the usable trials' power, (trials, windows, channels), and movements, (trials, time, joints)."""
    task, front_end, sfreq = job.config.task, extracted.front_end, job.dataset.sfreq
    if any(stage.clock() for stage in front_end.stages):
        raise CortigraspError(
            "Power windows are taken at the recording's own rate. Use features=broadband with "
            "features.rate=null."
        )
    window, step, length = (round(seconds * sfreq) for seconds in (task.window, task.step, task.duration))
    if not (window <= length and window and step):
        raise CortigraspError(
            "task.window must fit in task.duration, and it and task.step must be a sample or longer."
        )
    length = window + round((length - window) / step - 0.4) * step
    found = find_movements(job.dataset, job.config, required=True) or []
    segment, onset = onsets(job.dataset, job.config, found)
    ends = extracted.features.unbroken(segment, np.round(onset * sfreq) + length - 1, length)
    grid = np.arange(round(task.duration * task.rate)) / task.rate

    def movement(index: int) -> Array:
        values = targets.values[segment[index]]
        places = (onset[index] + grid) * sfreq
        near = slice(max(int(places[0]), 0), int(places[-1]) + 2)
        known = np.arange(len(values))[near]
        outside = not len(known) or places[0] < -1 or places[-1] > len(values)
        return np.array(
            [places * np.nan if outside else np.interp(places, known, joint) for joint in values[near].T]
        ).T

    movements = np.array([movement(index) for index in range(len(found))])
    usable = (ends >= 0) & np.isfinite(movements).all(axis=(1, 2))
    dropped = +Counter({f"lacking {task.duration:g} s of clean data from the onset": int((~usable).sum())})
    tell_dropped(dropped, int(usable.sum()), "Shorten task.duration, or check the events' times.")
    stage = MeanPower(window, step, len(front_end.feature_channels)).to(job.device)
    cuts = windows(extracted.features.x, torch.as_tensor(ends[usable], device=job.device), length)
    power = torch.stack([stage(cut, stage.initial_state, 0)[0] for cut in cuts])
    return (
        stage,
        power,
        movements[usable],
        [m.label for m, keep in zip(found, usable, strict=True) if keep],
        dropped,
    )


def _entries(
    job: Job, joints: list[str], result: MovementScores, movements: Array
) -> dict[str, dict[str, Any]]:
    by_protocol = {
        "strict": (result.strict, result.strict_baseline),
        "published": (result.published, result.published_baseline),
    }
    truth = result.reconstructed if job.published else movements
    r, fvaf = scores(torch.from_numpy(result.decoded).flatten(0, 1), torch.from_numpy(truth).flatten(0, 1))
    own = by_protocol[job.config.protocol]
    entries = target_scores(joints, *own, (r.numpy(), fvaf.numpy()), [result.chance] if result.chance else [])
    for protocol, (score, baseline) in by_protocol.items():
        for entry, r, floor in zip(
            entries.values(), fold_median(score[0]), fold_median(baseline[0]), strict=True
        ):
            entry[protocol] = {"r": r, "baseline_r": floor}
    for fold, (r, fvaf) in enumerate(zip(*own[0], strict=True)):
        values = {"r": r, "fvaf": fvaf}
        job.log.log(
            {
                f"fold/{key}/{joint}": float(v[i])
                for key, v in values.items()
                for i, joint in enumerate(joints)
            },
            fold,
        )
    return entries


def _verdict(job: Job, entries: dict[str, dict[str, Any]]) -> Verdict:
    def mean(protocol: str, key: str) -> float:
        return float(np.nanmean([entry[protocol][key] for entry in entries.values()]))

    both = (
        f"Over the joints, r against the recorded movement is {mean('strict', 'r'):.2f} (mean movement: "
        f"{mean('strict', 'baseline_r'):.2f}). The published score, |r| against the synergies' own "
        f"reconstruction, is {mean('published', 'r'):.2f} (mean movement: "
        f"{mean('published', 'baseline_r'):.2f}). The tables give the "
        f"{'second' if job.published else 'first'}."
    )
    plain = verdict(entries, "the mean movement")
    return Verdict(plain.headline, plain.tone, [*plain.text, both])


def _predictions(view: MovementView, fold_of: NDArray[np.int64]) -> dict[str, Any]:
    trial, sample = np.indices(view.recorded.shape[:2]).reshape(2, -1)
    columns = {
        "trial": trial + 1,
        "label": np.array(view.labels)[trial],
        "time": sample / view.rate,
        "fold": fold_of[trial] + 1,
    }
    for index, joint in enumerate(view.joints):
        columns |= {
            f"{joint}_measured": view.recorded[trial, sample, index],
            f"{joint}_predicted": view.decoded[trial, sample, index],
        }
    return columns
