"""The learning curve: the held-out score against the amount of training data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders import Regressor
from cortigrasp.evaluation._folds import FoldedData
from cortigrasp.solvers._scores import scores
from cortigrasp.solvers.moments._split import Split

_MOST_SIZES = 6
_MOST_FOLDS = 5
_LEAST_ROWS = 50


@dataclass(frozen=True)
class LearningCurve:
    """`sizes` counts training rows or trials. `r` and `fvaf` are (held-out parts, sizes, targets)."""

    sizes: list[int]
    r: Array
    fvaf: Array


def training_sizes(most: int, least: int) -> list[int]:
    """Return up to six amounts, each twice the one before, that end at `most`."""
    halved = [round(most / 2**halvings) for halvings in range(_MOST_SIZES - 1, 0, -1)]
    return [size for size in halved if size >= least] + [most]


def some_folds(n_folds: int) -> list[int]:
    """Return up to five folds, evenly spread, so that the curve's cost does not grow with their number."""
    return np.unique(np.linspace(0, n_folds - 1, _MOST_FOLDS).round().astype(int)).tolist()


def learning_curve(
    decoder: Regressor,
    folds: FoldedData,
    tests: Sequence[Split] | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> LearningCurve:
    """Fit on ever longer stretches of the training data, with scaling, selection and penalty chosen in each.

    Given `tests`, the stretches start where the data do, and each is scored on them all. Otherwise a fold's
    stretch starts after its test blocks and wraps around, so that the folds try different stretches.
    """
    whole = folds.whole
    tasks = [(whole, tests)] if tests else []
    partitions = folds.partitions(validate=False)
    for index in [] if tests else some_folds(len(partitions)):
        partition = partitions[index]
        blocks = sorted(partition.train, key=lambda block: (block - partition.test[-1]) % len(whole.parts))
        tasks.append((whole.take(blocks), [whole.take(partition.test)]))
    sizes = training_sizes(min(training.n_rows for training, _ in tasks), _LEAST_ROWS)
    found = []
    for number, (training, held_out) in enumerate(tasks):
        progress(number / len(tasks))
        found.append(
            torch.stack([_scores(decoder, folds, training, size, held_out) for size in sizes], dim=2)
        )
    r, fvaf = torch.cat(found, dim=1).cpu().numpy()
    return LearningCurve(sizes, r, fvaf)


def _scores(
    decoder: Regressor, folds: FoldedData, training: Split, size: int, tests: Sequence[Split]
) -> Tensor:
    """Return (2, tests, targets) for a fit on the first `size` rows, whose last fifth validates first."""
    # Ranking channels needs two blocks to train on.
    first, second = training.row_range(0, size * 2 // 5), training.row_range(size * 2 // 5, size * 4 // 5)
    train = folds.prepare(first + second)
    last = training.row_range(size * 4 // 5, size).seen_as(train)
    fitted = clone(decoder)
    if decoder.needs_validation:
        fitted.fit_split(train, last, refit=True)
    else:
        fitted.fit_split(train + last, None)
    seen = [replace(test.seen_as(train), offset=test.offset) for test in tests]
    return torch.stack(
        [torch.stack(scores(fitted.predict_split(test), test.targets())) for test in seen], dim=1
    )
