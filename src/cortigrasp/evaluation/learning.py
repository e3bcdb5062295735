"""Scoring use as it would be: each trial or block is predicted first, and learnt from afterwards."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.decoders import Classifier, Regressor
from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.decoders.learner import Learner, Pace
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.evaluation.surrogates import TrialRows
from cortigrasp.solvers.devices import upload

MOST_SURROGATES = 200  # each is learnt anew
_WANDERS = 500
_MOST_BYTES = 2**27  # of the surrogates that are learnt side by side


def places_by(keys: Sequence[Hashable]) -> list[Indices]:
    """Return the places of each key, in order."""
    number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    numbers = np.array([number[key] for key in keys])
    return [np.flatnonzero(numbers == index) for index in range(len(number))]


def classify_in_use(classifier: Classifier, x: Tensor, labellings: Tensor) -> Tensor:
    """Return probabilities (trials, labellings, classes) for one person's trials, in their order.

    `labellings` is (trials, labellings), and -1 stands for a class that the classifier does not know.
    """
    learner, found = Learner(classifier, Pace.at(None), labellings.shape[1]), []
    classes = torch.arange(len(classifier.classes_), device=x.device)
    for row, labels in zip(classifier.source_rows(x).split(1), labellings.split(1), strict=True):
        found.append(learner.predict(row))
        learner.learn(
            row, torch.where(labels[..., None] < 0, found[-1], (labels[..., None] == classes).double())
        )
    return torch.cat(found)


class Use(NamedTuple):
    """One person's tested rows, which one learner meets in pieces of these `sizes`.

    `places` are theirs among all tested rows, and `sfreq` is the features' rate.
    """

    decoder: Regressor
    runs: FeatureRuns
    places: Indices
    sizes: list[int]
    sfreq: float


def decode_in_use(uses: Sequence[Use], targets: Tensor) -> Tensor:
    """Return the outputs for `targets` of (tested rows, sets, outputs). Each set has a learner of its own."""
    outputs = torch.empty_like(targets)
    for use in uses:
        learner = Learner(use.decoder, Pace.at(use.sfreq), targets.shape[1])
        pieces = use.runs.pieces(use.decoder.sources(), use.sizes)
        for rows, places in zip(pieces, upload(use.places, targets.device).split(use.sizes), strict=True):
            outputs[places] = learner.predict(rows)
            learner.learn(rows, targets[places])
    return outputs


def in_batches(n_surrogates: int, like: Tensor, progress: Callable[[float], None]) -> Iterator[int]:
    """Yield how many surrogates of these targets to learn at once."""
    count, size = min(n_surrogates, MOST_SURROGATES), max(_MOST_BYTES // like.nbytes, 1)
    for done in range(0, count, size):
        progress(done / count)
        yield min(size, count - done)


def rolled(y: Tensor, trials: TrialRows | None, count: int, rng: np.random.Generator) -> Tensor:
    """Return (rows, surrogates, targets): the targets, rolled by samples or else by whole trials.

    A learner can follow a slow target with no brain signal, and must be able to follow these as well. So they
    start at its level, and do not jump where its end meets its beginning. Both differences then fade.
    """
    unit = trials.of_row if trials else np.arange(len(y))
    n_units, index = int(unit[-1]) + 1, upload(unit, y.device)
    levels = y.new_zeros(n_units, y.shape[1]).index_add_(0, index, y)
    levels /= upload(np.bincount(unit), y.device)[:, None]
    power = torch.fft.rfft(levels - levels.mean(0), 2 * n_units, dim=0).abs().square()
    likeness = torch.fft.irfft(power, dim=0)[:n_units]
    span = (likeness / likeness[0].clamp(min=1e-200)).cummin(0).values.clamp(min=0).sum(0)
    # One recording shows far too short a span of a target that wanders, so a long one is stretched.
    span = (span * (1 + _WANDERS * span / n_units)).clamp(min=1)
    # Small shifts count too, or the real target would be the best too often. With few units, so does none.
    since = unit[:, None] - rng.integers(int(n_units * LEVEL >= 1), n_units, count)
    donors = upload(since % n_units, y.device)
    moved = trials.read(y, since % n_units, trials.progress[:, None]) if trials else y[donors]
    at_start = levels[0] - levels[donors[0]]
    at_seam = (levels[-1] - levels[0]) * upload(since >= 0, y.device)[..., None]
    return (
        moved + at_start * (-index[:, None, None] / span).exp() + at_seam * (-donors[..., None] / span).exp()
    )
