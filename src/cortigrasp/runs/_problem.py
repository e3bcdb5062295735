"""A continuous decoding problem: features, targets and trials, cut into folds."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp.decoders import Series
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation import Folds, Recipe, Trials, cut_blocks, run_lengths
from cortigrasp.io import check_fits
from cortigrasp.runs._channels import features_of
from cortigrasp.runs._front_end import Extracted, extract_features
from cortigrasp.runs._job import Job
from cortigrasp.runs._targets import Targets, prepare_targets
from cortigrasp.runs._trials import find_movements, mark_trials
from cortigrasp.solvers import Split, Stretches
from cortigrasp.targets import at_features, count_synergies, principal_axes, tell_dropped

_LEAST_JOINTS = 4


@dataclass(frozen=True)
class Problem:
    """`names` and `units` are the decoder's outputs, synergies first."""

    extracted: Extracted
    targets: Targets
    folds: Folds
    gap: int
    names: list[str]
    units: list[str]
    trials: Trials | None
    labels: list[str]
    dropped: Counter[str]


def pose_problem(job: Job) -> Problem:
    config, n_lags = job.config, job.decoder.n_lags
    targets = prepare_targets(job.dataset, config.targets)
    movements = find_movements(job.dataset, config)
    extracted = extract_features(job.dataset, config.features, config.seed, job.device, job.progress)
    front_end, features = extracted.front_end, extracted.features
    y = torch.as_tensor(at_features(targets.values, features), device=job.device)
    series = Series(Stretches(features.x), Stretches(y), features.lengths)
    usable = series.usable(n_lags)
    gap = n_lags - 1 + front_end.overlap + round(config.cv.gap * front_end.output_sfreq)
    gap = 0 if job.published else gap

    trial, trials, labels, dropped = None, None, [], Counter[str]()
    if movements is not None:
        trial, movements, dropped = mark_trials(job.dataset, config, features, movements)
    blocks = cut_blocks(usable, series.stretch, trial, config.cv.folds, gap)
    _check_memory(series, blocks, n_lags)
    whole = series.split(blocks, n_lags)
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

    channels = front_end.used_channels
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
    return Problem(extracted, targets, Folds(whole, recipe), gap, names, units, trials, labels, dropped)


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


def _check_memory(series: Series, blocks: list[NDArray[np.int64]], n_lags: int) -> None:
    n_features = series.x.n_columns
    unknowns = min(n_features * n_lags, sum(map(len, blocks)))
    if series.x.device.type == "cpu":
        check_fits(
            8 * (len(blocks) * n_lags * n_features**2 + 3 * unknowns**2),
            f"Fitting {n_features} features at {n_lags} lags",
            "Use fewer channels, bands or lags (decoder.n_lags).",
        )
