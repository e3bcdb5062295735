"""What a predictor with no brain signal scores, and what chance gives a decoder that is not refitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices, ScorePair
from cortigrasp.evaluation.cross_validation import FoldResult
from cortigrasp.evaluation.folds import FoldedData
from cortigrasp.evaluation.significance import Chance
from cortigrasp.evaluation.surrogates import (
    TrialRows,
    circular_shifter,
    phase_scrambler,
    row_strata,
    trial_shuffler,
)
from cortigrasp.solvers.devices import cached_batch_size, in_less_memory_if_needed, upload
from cortigrasp.solvers.scores import fold_median, reference_scores, scores

_POINTS = 201
# Nothing is refitted, so the methods that differ only in what they refit are one.
FIXED_METHODS = {
    "phase": "scrambling the phases of the test predictions",
    "trial_shuffle": "scoring the test predictions against the targets of other trials",
    "circular_shift": "shifting the targets circularly against the test predictions",
}
_SAME_AS = {
    "neural_phase": "phase",
    "prediction_shift": "circular_shift",
    "prediction_shuffle": "trial_shuffle",
}


def trajectories(trials: TrialRows, y: Tensor) -> Tensor:
    """Stretch every trial to one length: (trials, points, targets)."""
    grid = torch.linspace(0, 1, _POINTS, dtype=y.dtype, device=y.device)
    return trials.read(y, np.arange(len(trials.lengths))[:, None], grid)


def at_progress(trajectory: Tensor, progress: Tensor) -> Tensor:
    """Read a trajectory of (points, targets) at fractions of its length."""
    return TrialRows(np.array([_POINTS]), trajectory.device).read(trajectory, np.zeros(1, int), progress)


def baseline_scores(
    folds: FoldedData, results: Sequence[FoldResult], trials: TrialRows | None
) -> tuple[Array, Array]:
    """Return r and FVAF, (folds, targets), of the training data's mean trajectory, or else its mean.

    The trajectory is stretched to each test trial, so this baseline knows when the trial starts and ends. It
    also knows the recording, where recordings differ and the fold trains on part of the same one.
    """
    y, strata = folds.whole.targets(), row_strata(folds, trials)
    stretched = trajectories(trials, y) if trials else y

    def guess(training: Indices, test: Indices) -> Tensor:
        if trials is None:
            return y[upload(training, y.device)].mean(0).expand(len(test), -1)
        chosen = upload(np.unique(trials.of_row[training]), y.device)
        return at_progress(stretched[chosen].mean(0), trials.progress[upload(test, y.device)])

    pairs = []
    for result in results:
        fold = result.fold
        training, test = folds.rows(fold.training_blocks), folds.rows(fold.test_blocks)
        predicted = y.new_empty(len(test), y.shape[1])
        for stratum in np.unique(strata[test]):
            own, places = training[strata[training] == stratum], np.flatnonzero(strata[test] == stratum)
            predicted[upload(places, y.device)] = guess(own if len(own) else training, test[places])
        pairs.append(torch.stack(reference_scores(fold.train.as_outputs(predicted), result.measured)))
    r, fvaf = torch.stack(pairs, dim=1).cpu().numpy()
    return r, fvaf


@dataclass(frozen=True)
class DecodedFile:
    """A decoder's `outputs` for a file, (rows, targets). `measured` belongs to the rows `scored`."""

    name: str
    outputs: Tensor
    scored: Indices
    measured: Tensor
    trials: TrialRows | None

    @property
    def predicted(self) -> Tensor:
        return self.outputs[upload(self.scored, self.outputs.device)]


def fixed_scores(files: Sequence[DecodedFile]) -> ScorePair:
    """Return r and FVAF, each (files, targets)."""
    return _stacked([scores(file.predicted, file.measured) for file in files])


def fixed_baseline(files: Sequence[DecodedFile], y: Tensor, trials: TrialRows | None) -> ScorePair:
    """Score the mean trajectory of the `trials` of y, or where either side has no trials, the mean of y."""
    trajectory = trajectories(trials, y).mean(0) if trials else None
    pairs = []
    for file in files:
        guess = y.mean(0).expand_as(file.measured)
        if file.trials and trajectory is not None:
            guess = at_progress(trajectory, file.trials.progress)
        pairs.append(reference_scores(guess, file.measured))
    r, fvaf = _stacked(pairs)
    return r, fvaf.round(15) + 0.0  # a file's own mean accounts for none of it, not for 1e-33


def fixed_chance(
    files: Sequence[DecodedFile],
    method: str,
    n_surrogates: int,
    seed: int = 0,
    progress: Callable[[float], None] = lambda share: None,
) -> Chance:
    """Break the tie between predictions and targets within each file, and take the median over the files."""
    method = _SAME_AS.get(method, method)
    null = []
    for number, file in enumerate(files):
        progress(number / len(files))
        work = partial(_surrogate_scores, file, method, n_surrogates, [seed, number])
        null.append(in_less_memory_if_needed(work))
    real = fixed_scores(files)[0]
    r, fvaf = (
        np.where(np.isnan(real[:, None]), np.nan, score) for score in torch.stack(null, dim=1).cpu().numpy()
    )
    return Chance(method, fold_median(real), fold_median(r), fold_median(fvaf))


def _surrogate_scores(file: DecodedFile, method: str, count: int, seed: list[int]) -> Tensor:
    """Return (2, surrogates, targets)."""
    generators = np.random.default_rng(seed).spawn(count)
    device, predicted = file.outputs.device, file.predicted
    if method == "phase":
        make = phase_scrambler(file.outputs)
    elif method == "trial_shuffle":
        make = trial_shuffler(file.measured, file.trials)
    else:
        make = circular_shifter(file.measured)
    scored = upload(file.scored, device)

    def score(batch: Sequence[np.random.Generator]) -> Tensor:
        if method == "phase":
            pair = reference_scores(make(batch)[scored], file.measured.repeat(1, len(batch)))
        else:
            pair = reference_scores(predicted.repeat(1, len(batch)), make(batch))
        return torch.stack(pair).unflatten(1, (len(batch), -1))

    # The spectra, the surrogates, what they are scored against, and a centred copy of both.
    size = cached_batch_size(6 * file.outputs.nbytes, device)
    return torch.cat(
        [score(generators[first : first + size]) for first in range(0, len(generators), size)], dim=1
    )


def _stacked(pairs: Sequence[tuple[Tensor, Tensor]]) -> ScorePair:
    r, fvaf = torch.stack([torch.stack(pair) for pair in pairs], dim=1).cpu().numpy()
    return r, fvaf
