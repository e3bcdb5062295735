"""A continuous decoding problem: features, targets and trials, cut into folds."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch

from cortigrasp.decoders._arrays import Series
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.evaluation.chance._surrogates import TrialRows
from cortigrasp.evaluation.splitters._blocks import plan_blocks, run_lengths
from cortigrasp.evaluation.splitters._registry import make_splitter
from cortigrasp.features._adaptation import stretch_origins
from cortigrasp.features._extract import Features
from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.moments._stretches import Stretches
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.inputs._targets import Targets
from cortigrasp.study.inputs._trials import mark_trials
from cortigrasp.study.tasks._per_sample import fold_gap, folds_of
from cortigrasp.targets._signals import at_features
from cortigrasp.targets._synergies import count_synergies, principal_axes
from cortigrasp.targets._trials import Trial, tell_dropped

_LEAST_JOINTS = 4
# Adaptation restores each channel's level and gain, but not its tuning. Against changes of that, a stronger
# penalty is worth this much FVAF on the training days.
_DRIFT_ALLOWANCE = 0.015


@dataclass(frozen=True)
class Problem:
    """`names` and `units` are the decoder's outputs, synergies first."""

    extracted: Extracted
    targets: Targets
    folds: FoldedData
    gap: int
    names: list[str]
    units: list[str]
    trials: TrialRows | None
    labels: list[str]
    dropped: Counter[str]


def pose_problem(job: Job, extracted: Extracted, targets: Targets, found: list[Trial] | None) -> Problem:
    """`found` is None where the data are to be cut into contiguous blocks."""
    settings, n_lags = job.settings, job.decoder.n_lags
    front_end, features = extracted.front_end, extracted.features
    series = series_of(features, targets)
    usable = series.usable(n_lags)
    gap = fold_gap(job, front_end)

    trial, trials, labels, dropped = None, None, [], Counter[str]()
    if found is not None:
        trial, found, dropped = mark_trials(job.dataset, settings, features, found)
    splitter = make_splitter(settings.cv.by, settings.cv.folds, settings.seed)
    plan = plan_blocks(splitter, usable, series.stretch, trial, gap, stretch_origins(job.dataset, features))
    folds = folds_of(job, front_end, series, plan)
    whole = folds.whole
    if trial is not None and found is not None:
        used = trial[whole.times]
        trials = TrialRows(run_lengths(used), job.device)
        labels = [found[index].label for index in np.unique(used)]
        dropped += Counter({"having no usable sample": len(found) - len(labels)})
        tell_dropped(dropped, len(labels))
    squares = whole.y_squares().tolist()
    constant = [name for name, total in zip(targets.names, squares, strict=True) if not total]
    if constant:
        raise CortigraspError(
            f"The target {listing(constant)} is constant in all the samples used. Choose others with "
            "data.targets."
        )

    n_synergies = _synergy_count(job, whole)
    names = [f"synergy_{number + 1}" for number in range(n_synergies)]
    taken = set(names) & set(targets.names)
    if taken:
        raise CortigraspError(f"A target is called {listing(taken)} already. Set targets.synergies=null.")
    names, units = names + targets.names, [""] * len(names) + targets.units
    allowance = _DRIFT_ALLOWANCE if extracted.frozen else 0.0
    folds = folds.with_recipe(synergies=n_synergies, drift_allowance=allowance)
    return Problem(extracted, targets, folds, gap, names, units, trials, labels, dropped)


def series_of(features: Features, targets: Targets) -> Series:
    """Return the features with the targets at their times."""
    y = torch.as_tensor(at_features(targets.values, features), device=features.x.device)
    return Series(Stretches(features.x), Stretches(y), features.lengths)


def _synergy_count(job: Job, whole: Split) -> int:
    wanted = job.settings.targets.synergies
    if not wanted or wanted == "hand" or whole.n_targets < _LEAST_JOINTS:
        return 0
    return count_synergies(principal_axes(whole.y_scatter()[0])[1], wanted, "targets.synergies")
