"""A continuous decoding problem: features, targets and trials, cut into folds."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp.decoders._arrays import Series
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation._blocks import cut_blocks, run_lengths
from cortigrasp.evaluation._folds import Folds, Recipe
from cortigrasp.evaluation._surrogates import Trials
from cortigrasp.features._synergies import count_synergies, principal_axes
from cortigrasp.features._targets import at_features
from cortigrasp.features._trials import Movement, tell_dropped, within_recording
from cortigrasp.runs._channels import channels_of, features_of
from cortigrasp.runs._front_end import Extracted, extract_features
from cortigrasp.runs._job import Job
from cortigrasp.runs._targets import Targets, prepare_targets
from cortigrasp.runs._trials import are_cuts, find_movements
from cortigrasp.solvers._split import Split

_LEAST_JOINTS = 4


@dataclass(frozen=True)
class Problem:
    """`names` and `units` are the decoder's outputs, synergies first. `trial` gives each sample's, or -1."""

    extracted: Extracted
    targets: Targets
    series: Series
    folds: Folds
    gap: int
    names: list[str]
    units: list[str]
    trial: NDArray[np.int64] | None
    trials: Trials | None
    labels: list[str]
    dropped: Counter[str]


def pose_problem(job: Job) -> Problem:
    config, n_lags = job.config, job.decoder.n_lags
    targets = prepare_targets(job.dataset, config.targets)
    movements = find_movements(job.dataset, config)
    extracted = extract_features(job.dataset, config.features, config.seed, job.device, job.progress)
    front_end, features = extracted.front_end, extracted.features
    series = Series(
        features.x,
        torch.as_tensor(at_features(targets.values, features), device=job.device),
        features.lengths,
    )
    usable = series.usable(n_lags)
    gap = n_lags - 1 + front_end.overlap + round(config.cv.gap * front_end.output_sfreq)
    gap = 0 if job.published else gap

    trial, trials, labels, dropped = None, None, [], Counter[str]()
    if movements is not None:
        trial, movements, dropped = _mark_trials(job, extracted, movements, usable)
    blocks = cut_blocks(usable, series.stretch, trial, config.cv.folds, gap)
    whole = Split.of(series.x, series.y, blocks, n_lags)
    if trial is not None and movements is not None:
        used = trial[whole.times]
        trials = Trials(run_lengths(used), job.device)
        labels = [movements[index].label for index in np.unique(used)]
        dropped += Counter({"having no usable sample": len(movements) - len(labels)})
        tell_dropped(dropped, len(labels))
    if constant := [
        name for name, squares in zip(targets.names, whole.y_squares().tolist(), strict=True) if not squares
    ]:
        raise CortigraspError(
            f"The target {listing(constant)} is constant in all the samples used. Choose others with "
            "data.targets."
        )

    channels = channels_of(front_end)
    recipe = Recipe(
        standardise=bool(config.selection.standardise),
        keep=config.selection.keep,
        synergies=_synergy_count(job, whole),
        n_best=_best_count(config.channels, len(channels)),
        channel_of=tuple(channels.index(name) for name in front_end.feature_channels),
        refit=bool(config.cv.refit),
        published=job.published,
    )
    if recipe.n_best is None and config.channels != "all":
        whole = replace(
            whole,
            columns=torch.tensor(features_of(front_end, config.channels, "channels"), device=job.device),
        )
    names = [f"synergy_{number + 1}" for number in range(recipe.synergies)]
    if taken := set(names) & set(targets.names):
        raise CortigraspError(f"A target is called {listing(taken)} already. Set targets.synergies=null.")
    names, units = names + targets.names, [""] * len(names) + targets.units
    return Problem(
        extracted, targets, series, Folds(whole, recipe), gap, names, units, trial, trials, labels, dropped
    )


def _mark_trials(
    job: Job, extracted: Extracted, movements: list[Movement], usable: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], list[Movement], Counter[str]]:
    """Give each sample its trial; where two overlap, the later one has it."""
    settings, sfreq = job.config.trials, job.dataset.sfreq
    before, after = (0.0, 0.0) if are_cuts(job.dataset, job.config) else (settings.before, settings.after)
    movements, dropped = within_recording(job.dataset, movements, before, after)
    if not movements:
        tell_dropped(dropped, 0)
    trial = np.full(len(usable), -1)
    for index, (segment, onset, offset, _) in enumerate(movements):
        trial[extracted.features.rows(segment, (onset - before) * sfreq, (offset + after) * sfreq)] = index
    # An event inside a longer one must not leave that one in two pieces.
    return np.where(trial >= 0, np.maximum.accumulate(trial), -1), movements, dropped


def _synergy_count(job: Job, whole: Split) -> int:
    wanted = job.config.targets.synergies
    if not wanted or wanted == "hand" or whole.n_targets < _LEAST_JOINTS:
        return 0
    return count_synergies(principal_axes(whole.y_scatter()[0])[1], wanted, "targets.synergies")


def _best_count(channels: object, available: int) -> int | None:
    if not isinstance(channels, int):
        return None
    if not 1 <= channels <= available:
        raise CortigraspError(
            f"channels={channels} asks for the best N, and N must be from 1 to {available}."
        )
    return channels
