"""The training rows of a blend, in folds of their own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.decoders.auto._runs import FeatureRuns
from cortigrasp.solvers.moments._split import Split
from cortigrasp.stages import Stage

_SNAP = 0.25  # of a fold's length


class FittedMembers(NamedTuple):
    """`stage` gives each named member's targets side by side; `held_out` is (rows, members * targets)."""

    names: list[str]
    stage: Stage
    held_out: Tensor


@dataclass(frozen=True)
class InnerFolds:
    """Standardised features, and standardised targets `y` of the rows in the order of time.

    The folds are consecutive, with `sizes` rows each. `channel_of` numbers each feature's channel.
    """

    runs: FeatureRuns
    y: Tensor
    sizes: list[int]
    channel_of: Tensor

    def as_split(self, n_lags: int) -> Split:
        """Return the rows with one block a fold."""
        blocks = np.split(self.runs.rows, np.cumsum(self.sizes)[:-1])
        return Split.of(self.runs.x, self.runs.spread(self.y), blocks, n_lags, self.runs.lengths.tolist())


def fold_sizes(times: Indices, cuts: Indices, n_folds: int) -> list[int]:
    """Cut ascending times into equal folds, but at the edge of a trial or a file where one is near."""
    n_rows = len(times)
    edges = np.flatnonzero(np.diff(np.searchsorted(cuts, times, "right"))) + 1
    ends = np.arange(1, n_folds) * n_rows // n_folds
    if len(edges):
        nearest = edges[np.abs(edges - ends[:, None]).argmin(1)]
        ends = np.where(np.abs(nearest - ends) < _SNAP * (n_rows // n_folds), nearest, ends)
    return np.diff(np.r_[0, ends, n_rows]).tolist()
