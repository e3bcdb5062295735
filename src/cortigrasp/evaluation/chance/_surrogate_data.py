"""The folded data with surrogate targets, batch by batch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from cortigrasp.evaluation._folds import Fold, FoldedData
from cortigrasp.evaluation.chance._memory import SurrogateMemory
from cortigrasp.evaluation.chance._strata import row_strata
from cortigrasp.evaluation.chance._surrogates import (
    Maker,
    TrialRows,
    circular_shifter,
    phase_scrambler,
    surrogate_generators,
    trial_shuffler,
    within_strata,
)
from cortigrasp.evaluation.splitters._blocks import run_lengths
from cortigrasp.solvers import Split, batch_size, side_by_side

Returned = TypeVar("Returned")

_LEAST_COLUMNS = 128  # of surrogate targets in a batch; a thinner matrix product is slow


@dataclass(frozen=True)
class SurrogateData:
    """`n` surrogates by one method. `store` keeps their moments for later runs on the same data."""

    folds: FoldedData
    method: str
    n: int
    trials: TrialRows | None
    seed: int
    store: dict[Any, Any] | None = None

    def map(self, work: Callable[[Split], Returned]) -> Iterator[Returned]:
        """Yield what `work` makes of each batch. A surrogate does not depend on its batch."""
        whole = self.folds.whole
        y, strata = whole.targets(), row_strata(self.folds, self.trials)
        make = within_strata(strata, lambda rows: self._maker(y, rows))
        generators = surrogate_generators(self.seed, self.n)
        memory = None
        if self.store is not None:
            lengths = self.trials.lengths.tolist() if self.trials else []
            memory = SurrogateMemory(self.store, whole, [self.seed, *lengths, *run_lengths(strata).tolist()])

        def on_batch(batch: range) -> Returned:
            some = generators[batch.start : batch.stop]
            if memory is None:
                return work(whole.with_targets(make(some)))
            return memory.apply(work, (self.method, batch), lambda: make(some))

        return side_by_side(on_batch, self._batches(y), y.device)

    def _maker(self, y: Tensor, rows: slice) -> Maker:
        if self.method == "trial_shuffle":
            return trial_shuffler(y[rows], self.trials.among(rows) if self.trials else None)
        return phase_scrambler(y[rows]) if self.method == "phase" else circular_shifter(y[rows])

    def _batches(self, y: Tensor) -> list[range]:
        whole, n = self.folds.whole, self.n
        moment_bytes = len(whole.parts) * whole.n_lags * whole.offset.nbytes * y.shape[1]
        size = batch_size(max(2 * y.nbytes, moment_bytes // 2), y.device, least=_LEAST_COLUMNS // y.shape[1])
        count = 1 if n <= size else min(4 * math.ceil(n / size / 4), n)  # so that workers finish together
        return [range(n * k // count, n * (k + 1) // count) for k in range(count)]


def same_fold(surrogates: Split, fold: Fold) -> tuple[Split, Split]:
    """Return the fold's training and test rows of other data."""
    seen = surrogates.seen_as(fold.train)
    return seen.take(fold.training_blocks), seen.take(fold.test_blocks)
