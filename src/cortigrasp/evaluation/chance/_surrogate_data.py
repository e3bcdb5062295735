"""The folded data with surrogate targets, batch by batch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from cortigrasp._typing import Returned
from cortigrasp.evaluation._folds import Fold, FoldedData
from cortigrasp.evaluation.chance._memory import Moments, SurrogateStore, joined, moments_of, with_moments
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
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.solvers.moments._split import Split

_LEAST_COLUMNS = 128  # of surrogate targets in a batch; a thinner matrix product is slow
_LEAST_FOR_MOMENTS = 60  # columns that are made at a time, where only their moments are wanted


@dataclass(frozen=True)
class SurrogateData:
    """`n` surrogates by one method. `store` keeps their moments for later use.

    They are the first of any larger number, and may borrow the moments that were kept for `among`.
    """

    folds: FoldedData
    method: str
    n: int
    trials: TrialRows | None
    seed: int
    store: SurrogateStore | None = None
    among: int | None = None

    def map(self, work: Callable[[Split], Returned], on_moments: bool = False) -> Iterator[Returned]:
        """Yield what `work` makes of each batch. A surrogate does not depend on its batch.

        `on_moments` says that the work needs nothing else of the targets, which allows far larger batches.
        """
        whole, store = self.folds.whole, self.store
        y, strata = whole.targets(), row_strata(self.folds, self.trials)
        maker = within_strata(strata, lambda rows: self._maker(y, rows))
        if store is not None:
            lengths = self.trials.lengths.tolist() if self.trials else []
            store.open_for(whole, [self.seed, *lengths, *run_lengths(strata).tolist()])
        # Other batches would round otherwise, and a job's scores would depend on the jobs before it.
        series, longer = ((self.method, count, on_moments) for count in (self.n, self.among))
        n_made = batch_size(2 * y.nbytes, y.device, least=_LEAST_FOR_MOMENTS // y.shape[1])

        def make(batch: range) -> Tensor:
            return maker(surrogate_generators(self.seed, batch.stop, batch.start))

        def summed_up(batch: range) -> Moments:
            data = whole.with_targets(make(batch))
            for part in data.parts:
                part.cross, part.scatter  # noqa: B018 - computed while the block is in the cache
            return moments_of(data)

        def on_batch(batch: range) -> Returned:
            moments = (store.recall(series, batch) or store.recall(longer, batch)) if store else None
            if moments is not None:
                return work(with_moments(whole, moments, partial(make, batch)))
            if on_moments:
                moments = joined([summed_up(batch[k : k + n_made]) for k in range(0, len(batch), n_made)])
                data = with_moments(whole, moments, partial(make, batch))
            else:
                data = whole.with_targets(make(batch))
            result = work(data)
            if store:
                store.keep(series, batch, moments_of(data))
            return result

        return side_by_side(on_batch, self._batches(y, on_moments), y.device)

    def _maker(self, y: Tensor, rows: slice) -> Maker:
        if self.method == "trial_shuffle":
            return trial_shuffler(y[rows], self.trials.among(rows) if self.trials else None)
        return phase_scrambler(y[rows]) if self.method == "phase" else circular_shifter(y[rows])

    def _batches(self, y: Tensor, on_moments: bool) -> list[range]:
        whole, n = self.folds.whole, self.n
        moment_bytes = len(whole.parts) * whole.n_lags * whole.offset.nbytes * y.shape[1]
        n_bytes = 4 * moment_bytes if on_moments else max(2 * y.nbytes, moment_bytes // 2)
        size = batch_size(n_bytes, y.device, least=_LEAST_COLUMNS // y.shape[1])
        count = 1 if n <= size else min(4 * math.ceil(n / size / 4), n)  # so that workers finish together
        return [range(n * k // count, n * (k + 1) // count) for k in range(count)]


def same_fold(surrogates: Split, fold: Fold) -> tuple[Split, Split]:
    """Return the fold's training and test rows of other data."""
    seen = surrogates.seen_as(fold.train)
    return seen.take(fold.training_blocks), seen.take(fold.test_blocks)
