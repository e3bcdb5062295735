"""A lagged linear filter that outliers cannot pull."""

from collections.abc import Sequence
from numbers import Real
from typing import Self

import torch
from torch import Tensor

from cortigrasp.decoders.wiener import LaggedFilter, LinearDecoder, WienerFilter
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers.robust import bisquare_irls
from cortigrasp.solvers.split import Split

_MOST_VALUES = 2**27
_WORTH_DECODING = 0.05  # share of the variance
_HARDLY_MOVES = 0.2  # of the size of the least-squares output


class RobustFilter(LinearDecoder):
    """A lagged linear filter that outliers in the targets cannot pull.

    Least squares is reweighted by Tukey's bisquare until the fit stays put. It fails, with a warning, on a
    target that mostly rests, whose movements it takes for outliers.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    alpha : float
        The ridge penalty, on scikit-learn's scale.
    leverage : bool
        Whether to widen the residuals of samples that pull hard, as MATLAB's `robustfit` does.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    coef_ : ndarray of shape (targets, lags, features)
        The filter's weights, in target units per feature unit. Lag 0 is the present.
    intercept_ : ndarray of shape (targets,)
        The filter's output for features that are all zero.
    converged_ : Tensor of shape (targets,)
        Whether the reweighting had settled.

    References
    ----------
    Holland and Welsch (1977). Robust regression using iteratively reweighted least-squares. Communications
    in Statistics A6, 813-827.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> y = 2 * X[:, 0] + 0.01 * np.sin(np.arange(500))
    >>> y[::50] = 1000  # a glove that glitches
    >>> round(float(cg.RobustFilter().fit(X, y).coef_[0, 0, 0]), 2)
    2.0
    """

    converged_: Tensor

    def __init__(
        self,
        n_lags: int = 1,
        alpha: float = 0.0,
        leverage: bool = True,
        *,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.alpha = alpha
        self.leverage = leverage
        self.device = device

    def check_settings(self) -> None:
        super().check_settings()
        if not isinstance(self.alpha, Real):
            raise CortigraspError(f"The robust decoder's alpha must be one number, not {self.alpha!r}.")

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        # Weights change with each sample, so unlike ridge this needs the design itself.
        if train.n_rows * train.width > _MOST_VALUES:
            raise CortigraspError(
                f"The robust decoder holds its whole design, and {train.n_rows} samples by {train.width} "
                "lagged features are too many. Lower decoder.n_lags, or use fewer channels."
            )
        design = torch.cat([train.lag(position) for position in range(self.n_lags)], dim=1)
        fit = bisquare_irls(design, train.targets(), alpha=self.alpha, leverage=self.leverage)
        self.model = LaggedFilter(train.n_features, train.n_targets, self.n_lags).assign(fit.coef, train)
        self.model.bias.data += fit.intercept + train.x_mean.flatten() @ fit.coef - train.y_mean
        self.model.alpha.fill_(self.alpha)
        self.converged_ = fit.converged
        self._record_fit(train)
        self._ignores_movements = self._takes_movements_for_outliers(train)

    def _takes_movements_for_outliers(self, train: Split) -> Tensor:
        """Mark the targets that least squares decodes, and whose robust output hardly moves."""
        plain = WienerFilter(self.n_lags, self.alpha)
        plain.fit_split(train, None)
        explained = plain.predict_split(train).var(0)
        by_chance = 3 * train.width / train.n_rows
        is_decodable = explained > (_WORTH_DECODING + by_chance) * train.targets().var(0)
        hardly_moves = self.predict_split(train).var(0) < _HARDLY_MOVES**2 * explained
        return is_decodable & hardly_moves & ~self.is_constant_

    def for_surrogates(self) -> WienerFilter:
        """Least squares: scrambled targets are Gaussian, and on those the two fits all but agree."""
        plain = WienerFilter(self.n_lags, self.alpha)
        plain.model = self.model
        return plain

    def review(self, fitted: Sequence[Self]) -> None:
        super().review(fitted)
        ignoring = torch.stack([decoder._ignores_movements for decoder in fitted])
        if ignoring.any():
            notice(
                f"The robust output is almost constant in {int(ignoring.sum())} of {ignoring.numel()} fits, "
                f"where least squares follows the target. {self._collapse_remedy}"
            )
        converged = torch.stack([decoder.converged_ for decoder in fitted])
        failed = int((~converged).sum())
        if failed:
            notice(
                f"Robust regression had not converged at its last iteration in {failed} of "
                f"{converged.numel()} fits."
            )

    @property
    def _collapse_remedy(self) -> str:
        return (
            "Where a target mostly rests, a robust fit takes every movement for an outlier. Use the Wiener "
            "filter or cascade (decoder=wiener or decoder=cascade)."
        )
