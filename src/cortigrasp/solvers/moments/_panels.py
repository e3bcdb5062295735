"""A wide Gram matrix, one lag's columns at a time, so that it is never held whole."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cortigrasp.solvers._budget import fits_in_batch


class GramPanels:
    """The lower block triangle of a centred Gram matrix: panel j has lag j's columns, from the diagonal down.

    `head` is the uncentred first block column, (lags, features, features), and `edges` are the pieces' own.
    `mean` has the design's column means. Each panel comes with its uncentred diagonal, and must not be
    changed. Panels are column-major, in which their products are fastest.
    """

    def __init__(self, head: Tensor, edges: Sequence[Tensor], mean: Tensor, n_rows: int) -> None:
        self._head, self._edges, self._mean, self._n_rows = head, edges, mean, n_rows
        # Panels that are too large to keep are cheap to make again, beside the work of factorising them.
        n_bytes = head.nbytes * len(head) // 2
        self._kept = list(self._make()) if fits_in_batch(n_bytes, head.device) else None

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self._make() if self._kept is None else iter(self._kept)

    def _make(self) -> Iterator[tuple[Tensor, Tensor]]:
        n_lags, n_features, _ = self._head.shape
        uncentred = self._head.flatten(0, 1).T.clone(memory_format=torch.contiguous_format).T
        for lag in range(n_lags):
            if lag:
                uncentred = uncentred[:-n_features]
                self._slide(uncentred, (lag - 1) * n_features)
            mean = self._mean[lag * n_features :]
            centred = uncentred.clone().addr_(mean, mean[:n_features], alpha=-self._n_rows)
            yield centred, uncentred.diagonal().clone()

    def _slide(self, panel: Tensor, first: int) -> None:
        """Move a panel on by one lag: add what enters the runs, and take away what leaves them."""
        for some in self._edges:
            for samples, sign in zip(some.flatten(2)[:, :, first:], (1, -1), strict=True):
                panel.addmm_(samples.T, samples[:, : panel.shape[1]], alpha=sign)
