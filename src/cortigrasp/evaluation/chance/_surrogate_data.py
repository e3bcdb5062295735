"""The folded data with surrogate targets, batch by batch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from cortigrasp.evaluation._folds import Fold
from cortigrasp.evaluation.chance._memory import SurrogateMemory
from cortigrasp.evaluation.chance._surrogates import (
    Trials,
    circular_shifter,
    phase_scrambler,
    surrogate_generators,
    trial_shuffler,
)
from cortigrasp.solvers import Split, batch_size, side_by_side

Returned = TypeVar("Returned")

_LEAST_COLUMNS = 128  # of surrogate targets in a batch; a thinner matrix product is slow


@dataclass(frozen=True)
class SurrogateData:
    """`n` surrogates by one method. `store` keeps their moments for later runs on the same data."""

    whole: Split
    method: str
    n: int
    trials: Trials | None
    seed: int
    store: dict[Any, Any] | None = None

    def map(self, work: Callable[[Split], Returned]) -> Iterator[Returned]:
        """Yield what `work` makes of each batch. A surrogate does not depend on its batch."""
        whole, n, y = self.whole, self.n, self.whole.targets()
        if self.method == "trial_shuffle":
            make = trial_shuffler(y, self.trials)
        else:
            make = phase_scrambler(y) if self.method == "phase" else circular_shifter(y)
        generators = surrogate_generators(self.seed, n)
        lengths = self.trials.lengths.tolist() if self.trials else []
        memory = None if self.store is None else SurrogateMemory(self.store, whole, [self.seed, *lengths])

        def on_batch(batch: range) -> Returned:
            some = generators[batch.start : batch.stop]
            if memory is None:
                return work(whole.with_targets(make(some)))
            return memory.apply(work, (self.method, batch), lambda: make(some))

        moments = len(whole.parts) * whole.n_lags * whole.offset.nbytes * y.shape[1]
        size = max(batch_size(max(2 * y.nbytes, moments // 2), y.device), _LEAST_COLUMNS // y.shape[1])
        count = 1 if n <= size else min(4 * math.ceil(n / size / 4), n)  # so that workers finish together
        batches = [range(n * k // count, n * (k + 1) // count) for k in range(count)]
        return side_by_side(on_batch, batches, y.device)


def same_fold(surrogates: Split, fold: Fold) -> tuple[Split, Split]:
    """Return the fold's training and test rows of other data."""
    seen = surrogates.seen_as(fold.train)
    return seen.take(fold.training_blocks), seen.take(fold.test_blocks)
