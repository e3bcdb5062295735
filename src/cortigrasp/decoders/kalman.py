"""The Kalman filter, whose state is the targets."""

from collections.abc import Sequence
from numbers import Real
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cortigrasp.decoders.regressor import Regressor
from cortigrasp.decoders.wiener import LaggedFilter, WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.ridge import Penalty
from cortigrasp.solvers.small_fits import fit_kalman
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Stage
from cortigrasp.stages.base import exporting

_DOUBLINGS = 16  # the filter has long forgotten what lies 65536 samples back
_INERTIAS = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)


class KalmanStage(Stage):
    """A lagged filter, then a linear recurrence. The state is the estimate, then the filter's own."""

    mean: Tensor
    carry: Tensor
    gain: Tensor
    inertia: Tensor
    strides: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int) -> None:
        shape = {"n_features": n_features, "n_targets": n_targets, "n_lags": n_lags}
        super().__init__((n_targets + n_lags * n_features,), n_lags - 1, **shape)
        self.readout = LaggedFilter(n_features, n_targets, n_lags)
        self.register_buffer("strides", 2 ** torch.arange(_DOUBLINGS)[:, None], persistent=False)
        self.keep("mean", torch.zeros(n_targets), stored=True)
        self.keep("inertia", torch.zeros(1), stored=True)
        self.keep("carry", torch.zeros(n_targets, n_targets), stored=True)
        self.keep("gain", torch.zeros(n_targets, n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n, n_targets = x.shape[0], self.mean.shape[0]
        observed, window = self.readout(x, state[n_targets:].view_as(self.readout.initial_state), seen)
        # A doubling scan over rows of zero, the last estimate and the new evidence; torch.export has no loop.
        last = state[None, :n_targets]
        estimates = torch.cat([torch.zeros_like(last), last, (observed - self.mean).mm(self.gain.t())])
        earlier = (torch.arange(n + 2, device=x.device) - self.strides).clamp(min=0)
        leap = self.carry.t()
        for k in range(self.strides.shape[0]):
            if exporting() or 1 << k <= n:
                estimates = torch.addmm(estimates, estimates.index_select(0, earlier[k]), leap)
                leap = leap.mm(leap)
        state = torch.cat([estimates.narrow(0, n + 1, 1).flatten(), window.flatten()])
        return estimates.narrow(0, 2, n) + self.mean, state


class KalmanFilter(Regressor):
    """A steady-state Kalman filter with the targets as its state, and the lagged features as its observation.

    The features enter through a Wiener filter. `n_lags=1, alpha=0, inertia=1` is the textbook decoder, and
    `inertia=0` is the Wiener filter.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    alpha : float, list of float or "auto"
        The ridge penalty, on scikit-learn's scale. From a list, or from the grid that "auto" fits to the
        data's scale, each target's is chosen on validation data.
    inertia : float or "auto"
        From 0 to 1. It scales the fitted transition, since neural noise is not white and the filter would
        lag. "auto" lets validation data choose.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    inertia_ : float
        The inertia in use.

    References
    ----------
    Wu et al. (2006). Bayesian population decoding of motor cortical activity using a Kalman filter. Neural
    Computation 18, 80-118.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> y = np.sin(np.arange(500) / 20)
    >>> X += y[:, None]  # a smooth target in white noise
    >>> cg.KalmanFilter(n_lags=1).fit(X, y).score(X, y) > cg.WienerFilter(n_lags=1).fit(X, y).score(X, y)
    True
    """

    model: KalmanStage

    def __init__(
        self,
        n_lags: int = 11,
        alpha: Penalty = "auto",
        inertia: float | str = "auto",
        *,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.alpha = alpha
        self.inertia = inertia
        self.device = device

    @property
    def inertia_(self) -> float:
        return float(self.model.inertia)

    @property
    def needs_validation(self) -> bool:
        return WienerFilter(self.n_lags, self.alpha).needs_validation or self.inertia == "auto"

    def check_settings(self) -> None:
        super().check_settings()
        if not (0 <= float(self.inertia) <= 1 if isinstance(self.inertia, Real) else self.inertia == "auto"):
            raise CortigraspError(f"inertia must be a number from 0 to 1, or 'auto', not {self.inertia!r}.")

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        wiener = WienerFilter(self.n_lags, self.alpha)
        wiener.fit_split(train, validation)
        self._readouts = [wiener]  # a list, so that torch does not take it for a part
        grid = _INERTIAS if self.inertia == "auto" else [float(self.inertia)]
        self._adopt(wiener, train, validation, upload(grid, train.offset.device))
        if refit and validation:
            self.fit_whole(train + validation, [self])

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        if not tuned:
            return super().fit_whole(whole, tuned)
        wiener = WienerFilter(self.n_lags, self.alpha)
        wiener.fit_whole(whole, [decoder._readouts[0] for decoder in tuned])
        inertia = torch.stack([decoder.model.inertia for decoder in tuned]).median(0).values
        self._adopt(wiener, whole, None, inertia)

    def review(self, fitted: Sequence[Self]) -> None:
        WienerFilter(self.n_lags, self.alpha).review([decoder._readouts[0] for decoder in fitted])

    def _adopt(self, wiener: WienerFilter, train: Split, validation: Split | None, inertias: Tensor) -> None:
        lengths = np.concatenate([block.run_lengths for block in train.blocks])
        follows = np.delete(np.arange(train.n_rows), np.cumsum(lengths) - lengths)
        if not len(follows):
            raise CortigraspError(
                "The Kalman filter learns how the targets move, and no two usable samples are consecutive. "
                "Give longer trials, lower n_lags, or use the Wiener filter."
            )
        mean = train.y_mean
        self.model = model = KalmanStage(train.n_features, train.n_targets, self.n_lags).to(mean.device)
        model.readout, model.mean = wiener.model, mean
        carries, gains = fit_kalman(
            train.targets() - mean,
            wiener.predict_split(train) - mean,
            upload(follows, mean.device),
            inertias,
        )
        errors = torch.zeros_like(inertias)
        if validation and len(inertias) > 1:
            squares, measured = train.y_squares(), validation.targets()
            for index in range(len(inertias)):
                model.carry, model.gain = carries[index], gains[index]
                missed = (self.predict_split(validation) - measured).square().sum(0)
                errors[index] = torch.where(squares > 0, missed / squares, 0.0).sum()
        best = errors.nan_to_num(torch.inf).argmin(0, keepdim=True)
        model.carry, model.gain, model.inertia = carries[best][0], gains[best][0], inertias[best]
        self._record_fit(train)
