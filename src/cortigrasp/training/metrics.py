"""The scores as torchmetrics metrics: one value a target, NaN where undefined."""

from typing import Any

from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.scores import peak_error, scores

# r does not depend on units, and a caller's predictions may be in volts where the targets are in microvolts.
_CONSTANT_IN_ANY_UNIT = 1e-10


class _TraceMetric(Metric):
    full_state_update = False
    predicted: list[Tensor]
    measured: list[Tensor]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("predicted", [], dist_reduce_fx="cat")
        self.add_state("measured", [], dist_reduce_fx="cat")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add consecutive samples.

        Parameters
        ----------
        preds, target : Tensor of shape (time,) or (time, targets)
            The predicted and the measured values, in one unit.
        """
        if preds.shape != target.shape:
            raise CortigraspError(
                f"Predictions of {tuple(preds.shape)} cannot be scored against {tuple(target.shape)}."
            )
        self.predicted.append((preds[:, None] if preds.ndim == 1 else preds).double())
        self.measured.append((target[:, None] if target.ndim == 1 else target).double())

    def _traces(self) -> tuple[Tensor, Tensor]:
        return dim_zero_cat(self.predicted), dim_zero_cat(self.measured)


class PearsonR(_TraceMetric):
    """Pearson's correlation between predictions and targets, as a torchmetrics metric.

    Give it samples with `update(preds, target)`, both (time,) or (time, targets), and read (targets,) with
    `compute()`. It is NaN for a target or a prediction that is constant, rounding apart.

    Parameters
    ----------
    **kwargs
        The options of `torchmetrics.Metric`.

    Examples
    --------
    >>> import torch
    >>> import cortigrasp as cg
    >>> target = torch.tensor([1.0, 2.0, 4.0])
    >>> round(cg.PearsonR()(5 - 2 * target, target).item(), 6)
    -1.0
    """

    higher_is_better = True

    def compute(self) -> Tensor:
        return scores(*self._traces(), least=_CONSTANT_IN_ANY_UNIT)[0]


class FVAF(_TraceMetric):
    """The fraction of variance accounted for: 1 - mean squared error / the target's variance.

    Unlike r, it counts errors of level and scale, and is below 0 where the target's own mean would do better.
    It is used as `PearsonR` is, with predictions in the target's unit, and is NaN for a constant target.

    Parameters
    ----------
    **kwargs
        The options of `torchmetrics.Metric`.

    Examples
    --------
    >>> import torch
    >>> import cortigrasp as cg
    >>> target = torch.tensor([0.0, 4.0, 0.0, 4.0])
    >>> cg.FVAF()(target + 1, target).item()
    0.75
    """

    higher_is_better = True

    def compute(self) -> Tensor:
        return scores(*self._traces())[1]


class PeakForceError(_TraceMetric):
    """The median error at the measured peaks, in percent of each peak, as in Flint et al. (2014).

    A peak is positive, and stands out by a quarter of the target's range. The metric is used as `PearsonR`
    is, with samples in their order and predictions in the target's unit. It is NaN for a target with no peak.

    Parameters
    ----------
    **kwargs
        The options of `torchmetrics.Metric`.

    Examples
    --------
    >>> import torch
    >>> import cortigrasp as cg
    >>> force = torch.tensor([0.0, 10.0, 0.0, 20.0, 0.0])
    >>> cg.PeakForceError()(0.75 * force, force).item()
    25.0
    """

    higher_is_better = False

    def compute(self) -> Tensor:
        return peak_error(*self._traces())
