"""The scores as torchmetrics metrics: one value a target, NaN where undefined."""

from typing import Any

from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.scoring._scores import peak_error, scores


class _TraceMetric(Metric):
    full_state_update = False
    predicted: list[Tensor]
    measured: list[Tensor]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("predicted", [], dist_reduce_fx="cat")
        self.add_state("measured", [], dist_reduce_fx="cat")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add consecutive samples, as (time,) or (time, targets)."""
        if preds.shape != target.shape:
            raise CortigraspError(
                f"Predictions of {tuple(preds.shape)} cannot be scored against {tuple(target.shape)}."
            )
        self.predicted.append((preds[:, None] if preds.ndim == 1 else preds).double())
        self.measured.append((target[:, None] if target.ndim == 1 else target).double())

    def _traces(self) -> tuple[Tensor, Tensor]:
        return dim_zero_cat(self.predicted), dim_zero_cat(self.measured)


class PearsonR(_TraceMetric):
    """Pearson's correlation."""

    higher_is_better = True

    def compute(self) -> Tensor:
        return scores(*self._traces())[0]


class FVAF(_TraceMetric):
    """The fraction of variance accounted for: 1 - squared error / variance."""

    higher_is_better = True

    def compute(self) -> Tensor:
        return scores(*self._traces())[1]


class PeakForceError(_TraceMetric):
    """The median error at the measured peaks, in percent of each."""

    higher_is_better = False

    def compute(self) -> Tensor:
        return peak_error(*self._traces())
