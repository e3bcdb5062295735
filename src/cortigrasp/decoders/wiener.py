"""The Wiener filter and the Wiener cascade."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.base import clone
from torch import Tensor, nn

from cortigrasp._typing import Array
from cortigrasp.decoders.inputs import check_count
from cortigrasp.decoders.regressor import Regressor
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.moments import NARROW
from cortigrasp.solvers.ridge import (
    Penalty,
    RidgeSystem,
    best_penalties,
    fit_ridge,
    penalty_groups,
    penalty_values,
    refit_ridge,
)
from cortigrasp.solvers.small_fits import apply_polynomials, fit_polynomials
from cortigrasp.solvers.split import Split
from cortigrasp.solvers.stacked_ridge import Stacked
from cortigrasp.stages import Stage
from cortigrasp.stages.base import exporting
from cortigrasp.stages.linear import lagged_rows, last_rows

_LEAST_FOR_CORRELATION = 100  # validation samples; with fewer, r is mostly noise
Rows = Split | Stacked


class LaggedFilter(Stage):
    """A `conv1d` over time; `weight` is (targets, features, lags), oldest lag first."""

    centre: Tensor
    alpha: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int, **settings: Any) -> None:
        # One sample more than the lags need, so that an empty chunk still fills the kernel.
        super().__init__(
            (n_lags, n_features),
            n_lags - 1,
            n_features=n_features,
            n_targets=n_targets,
            n_lags=n_lags,
            **settings,
        )
        self.weight = nn.Parameter(torch.zeros(n_targets, n_features, n_lags, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(n_targets, dtype=torch.float64))
        self.keep("centre", torch.zeros(n_features), stored=True)
        self.keep("alpha", torch.zeros(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self._filter(x, state)

    def _filter(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x - self.centre])
        n_lags = self.history + 1
        if exporting():  # torch.export cannot pick a convolution kernel for a length that it does not know
            y = F.linear(
                lagged_rows(joined, x.shape[0], n_lags), self.weight.transpose(1, 2).flatten(1), self.bias
            )
        elif x.shape[0] <= 16:  # a live chunk: setting up a convolution would cost more than doing it
            y = F.linear(joined.unfold(0, n_lags, 1)[1:].flatten(1), self.weight.flatten(1), self.bias)
        else:
            y = torch.conv1d(joined.t(), self.weight, self.bias).t()[1:]
        return y, last_rows(joined, n_lags)

    @torch.no_grad()
    def assign(self, weights: Tensor, train: Split) -> Self:
        """Take centred least-squares weights of (width, targets)."""
        self.to(weights.device)
        self.weight.copy_(weights.unflatten(0, (train.n_lags, -1)).permute(2, 1, 0))
        self.centre.copy_(train.x_mean[-1])
        self.bias.copy_(train.y_mean + (self.centre - train.x_mean).flatten() @ weights)
        return self


class PolynomialFilter(LaggedFilter):
    """A lagged filter, then a bounded polynomial for each target."""

    middle: Tensor
    reach: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int, degree: int) -> None:
        super().__init__(n_features, n_targets, n_lags, degree=degree)
        self.coefficients = nn.Parameter(torch.zeros(degree + 1, n_targets, dtype=torch.float64))
        self.keep("middle", torch.zeros(n_targets), stored=True)
        self.keep("reach", torch.ones(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        z, state = self._filter(x, state)
        return apply_polynomials(z, self.coefficients, self.middle, self.reach), state


class LinearDecoder(Regressor):
    """Gives the filter's weights, and predicts a split without building its design."""

    model: LaggedFilter
    has_weights = True
    is_linear = True

    @property
    def coef_(self) -> Array:
        """The weights as (targets, lags, features); lag 0 is the present."""
        return self.model.weight.detach().flip(2).mT.cpu().numpy()

    @property
    def intercept_(self) -> Array:
        return (self.model.bias - self.model.weight.sum(2) @ self.model.centre).detach().cpu().numpy()

    @property
    def weights(self) -> Tensor:
        """The weights as the solvers order them, (width, targets)."""
        return self.model.weight.detach().permute(2, 1, 0).flatten(0, 1)

    def review(self, fitted: Sequence[Self]) -> None:
        if not torch.stack([decoder.model.weight.isfinite().all() for decoder in fitted]).all():
            raise CortigraspError(
                "The ridge equations could not be solved. Rescale the features, or raise alpha."
            )
        super().review(fitted)

    def predict_split(self, split: Split) -> Tensor:
        return (
            split.convolve(self.weights, self.model.centre.expand(self.n_lags, -1)) + self.model.bias.detach()
        )

    def _output_spread(self, train: Split) -> Tensor:
        # An upper bound, which needs no pass over the data.
        return train.column_variance().flatten().sqrt() @ self.weights.abs()


class WienerFilter(LinearDecoder):
    """Ridge regression on lagged features, the standard linear decoder.

    It minimises |y - intercept - sum_k X[t - k] w_k|^2 + alpha |w|^2, without building the lagged design.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    alpha : float, list of float or "auto"
        The ridge penalty, on scikit-learn's scale. From a list, or from the grid that "auto" fits to the
        data's scale, each target's is chosen on validation data.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    coef_ : ndarray of shape (targets, lags, features)
        The filter's weights, in target units per feature unit. Lag 0 is the present.
    intercept_ : ndarray of shape (targets,)
        The filter's output for features that are all zero.
    alpha_ : ndarray of shape (targets,)
        Each target's penalty.

    References
    ----------
    Agashe et al. (2015). Global cortical activity predicts shape of hand during grasping. Frontiers in
    Neuroscience 9, 121.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> y = 2 * np.roll(X[:, 0], 1)  # the first feature, one sample ago
    >>> decoder = cg.WienerFilter(n_lags=2).fit(X, y)
    >>> round(float(decoder.coef_[0, 1, 0]), 3)
    2.0
    """

    edge_: Tensor
    is_closed_form = True

    def __init__(
        self, n_lags: int = 11, alpha: Penalty = "auto", *, device: str | torch.device | None = None
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.alpha = alpha
        self.device = device

    @property
    def alpha_(self) -> Array:
        """Each target's penalty."""
        return self.model.alpha.cpu().numpy()

    @property
    def penalty(self) -> Penalty:
        """`alpha`, checked, as "auto" or a list."""
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return self.alpha
        given = self.alpha.tolist() if isinstance(self.alpha, np.ndarray | Tensor) else self.alpha
        values: list[Any] = list(given) if isinstance(given, Sequence) else [given]
        if not values or not all(isinstance(v, Real) and 0 <= float(v) < math.inf for v in values):
            raise CortigraspError(
                f"alpha must be a number from 0 up, a list of them, or 'auto', not {self.alpha!r}."
            )
        return sorted({float(value) for value in values})

    @property
    def needs_validation(self) -> bool:
        return self.penalty == "auto" or len(self.penalty) > 1  # type: ignore[arg-type]

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        loss = partial(self._path_loss, train, validation)
        weights, alpha, self.edge_ = fit_ridge(train, self.penalty, loss, self._slack(train, validation))
        if refit and validation is not None:
            train = train + validation
            weights = refit_ridge(train, alpha)
        self._adopt(weights, alpha, train)

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        if not tuned:
            return super().fit_whole(whole, tuned)
        alpha = torch.stack([decoder.model.alpha for decoder in tuned]).median(0).values
        self._adopt(refit_ridge(whole, alpha), alpha, whole)

    def outputs(self, weights: Tensor, train: Rows, test: Rows) -> Tensor:
        """Return the test rows' predictions for weights of (width, m), whose columns cycle over targets."""
        return test.convolve(weights, train.x_mean) + train.y_mean.repeat(
            weights.shape[1] // len(train.y_mean)
        )

    def stacked_weights(self, train: Stacked, validation: Stacked | None, refit_on: Stacked | None) -> Tensor:
        """Return the weights that `fit_split` would find for each of many problems, and keep nothing."""
        units = train.penalty_units()
        values = upload(penalty_values(self.penalty), units.device, units.dtype)
        alphas = values[:, None] * (units if self.penalty == "auto" else torch.ones_like(units))
        path = train.path(alphas)
        if len(alphas) == 1:
            return path[:, 0]
        best = best_penalties(self._path_loss(train, validation, path), self._slack(train, validation))
        if refit_on is not None:
            path = refit_on.path(alphas)
        return path.gather(1, best.expand(len(path), 1, -1))[:, 0]

    def for_surrogates(self) -> Self:
        return self

    def stand_in(self) -> Self:
        return clone(self)

    def target_details(self, tuned: Sequence[Self]) -> dict[str, list[Any]]:
        if not tuned:
            return {}
        return {"alpha_folds": np.transpose([decoder.alpha_ for decoder in tuned]).tolist()}

    def refitter(self, train: Split) -> Callable[[Split], Tensor]:
        """Return what fits the same rows to other sets of targets, with the fitted penalties."""
        system = RidgeSystem(train)
        solvers = [
            (targets, system.solver(alpha, unpenalised=system.dual and bool(alpha == 0)))
            for alpha, targets in penalty_groups(self.model.alpha)
        ]
        right_side = system.right_side
        system.forget_equations()

        def refit(other: Split) -> Tensor:
            side = right_side(other)
            if len(solvers) == 1:
                return solvers[0][1](side)[:, 0]
            weights = side.new_empty(train.width, side.shape[1])
            firsts = torch.arange(0, side.shape[1], train.n_targets, device=side.device)
            for targets, solve in solvers:
                columns = (firsts[:, None] + targets).flatten()
                solved = solve(side.gather(1, columns.expand(len(side), -1)))[:, 0]
                weights.scatter_(1, columns.expand_as(solved), solved)
            return weights

        return refit

    def review(self, fitted: Sequence[Self]) -> None:
        super().review(fitted)
        if self.penalty == "auto":
            # The grid's ends are all but no penalty and all but no weights: nothing lies beyond them.
            return
        edges = torch.stack([decoder.edge_ for decoder in fitted])
        lowest, highest = torch.stack([(edges < 0).sum(), (edges > 0).sum()]).tolist()
        if lowest or highest:
            notice(
                f"The penalty was chosen at the edge of its grid: the lowest in {lowest} and the highest in "
                f"{highest} of {edges.numel()} fits. Widen alpha, or set it to auto."
            )

    def _path_loss(self, train: Rows, validation: Rows | None, weights: Tensor) -> Tensor:
        """Take weights of (width, alphas, targets) to their validation losses, (alphas, targets).

        The automatic grid reaches penalties that all but silence the filter, and on a weak signal squared
        error alone prefers those. So there the correlation counts as much as the share of variance.
        """
        assert validation is not None
        if not self._counts_correlation(validation):
            return (self._traces(weights, train, validation) - validation.targets()[:, None]).square().mean(0)
        products, predicted_squares, bias = self._sums(weights, train, validation)
        squares = validation.y_squares()
        error = (squares - 2 * products + predicted_squares) / validation.n_rows + bias**2
        r = products / (predicted_squares * squares).clamp(min=0).sqrt().clamp(min=1e-300)
        return torch.where(squares > 0, error * validation.n_rows / squares - r, error)

    def _counts_correlation(self, validation: Rows) -> bool:
        """A cascade's polynomial undoes any shrinking, so squared error is enough for it."""
        return self.is_linear and self.penalty == "auto" and validation.n_rows >= _LEAST_FOR_CORRELATION

    def _traces(self, weights: Tensor, train: Rows, test: Rows) -> Tensor:
        """Take weights of (width, alphas, targets) to predictions of (rows, alphas, targets)."""
        return self.outputs(weights.flatten(1), train, test).unflatten(1, weights.shape[1:])

    def _sums(self, weights: Tensor, train: Rows, test: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """Return the predictions' centred products with the targets and with themselves, and their bias."""
        if isinstance(test, Split) and test.width <= min(NARROW, test.n_rows // 2):  # quicker by moments
            images = (test.gram()[0] @ weights.flatten(1)).view(weights.shape)
            drift = torch.tensordot((test.x_mean - train.x_mean).flatten(), weights, dims=1)
            products = (weights * test.cross()[:, None]).sum(0)
            return products, (weights * images).sum(0), drift + train.y_mean - test.y_mean
        predicted = self._traces(weights, train, test)
        mean = predicted.mean(0)
        centred = predicted.sub_(mean)
        products = (centred * (test.targets() - test.y_mean)[:, None]).sum(0)
        return products, centred.square().sum(0), mean - test.y_mean

    def _slack(self, train: Rows, validation: Rows | None) -> Tensor | None:
        """Return the data's drift allowance in the unit of the validation loss."""
        if not train.drift_allowance or self.penalty != "auto" or validation is None:
            return None
        variance = validation.y_squares() / validation.n_rows
        if self._counts_correlation(validation):
            return train.drift_allowance * variance.sign()
        return train.drift_allowance * variance

    def _adopt(self, weights: Tensor, alpha: Tensor, train: Split) -> None:
        self.model = self._stage(weights, train).assign(weights, train)
        self.model.alpha.copy_(alpha)
        self._record_fit(train)

    def _stage(self, weights: Tensor, train: Split) -> LaggedFilter:
        return LaggedFilter(train.n_features, train.n_targets, self.n_lags)


class WienerCascade(WienerFilter):
    """A Wiener filter, then a polynomial that is fitted to its output on the training data.

    It suits targets such as force and EMG, which rest at a floor. Outside its training range the polynomial
    holds its end value, so an artefact cannot explode.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    alpha : float, list of float or "auto"
        The ridge penalty, on scikit-learn's scale. From a list, or from the grid that "auto" fits to the
        data's scale, each target's is chosen on validation data.
    degree : int
        The polynomial's degree.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    coef_ : ndarray of shape (targets, lags, features)
        The filter's weights, in target units per feature unit. Lag 0 is the present.
    intercept_ : ndarray of shape (targets,)
        The filter's output for features that are all zero.
    alpha_ : ndarray of shape (targets,)
        Each target's penalty.

    References
    ----------
    Flint et al. (2014). Extracting kinetic information from human motor cortical signals. NeuroImage 101,
    695-703.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> force = np.maximum(X[:, 0], 0)
    >>> cg.WienerCascade(n_lags=2).fit(X[:400], force[:400]).score(X[400:], force[400:]) > 0.9
    True
    """

    model: PolynomialFilter
    is_linear = False

    def __init__(
        self,
        n_lags: int = 11,
        alpha: Penalty = "auto",
        degree: int = 3,
        *,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__(n_lags, alpha, device=device)
        self.degree = degree

    def check_settings(self) -> None:
        super().check_settings()
        check_count("degree", self.degree, 1, 20)

    def predict_split(self, split: Split) -> Tensor:
        model = self.model
        return apply_polynomials(
            super().predict_split(split), model.coefficients.detach(), model.middle, model.reach
        )

    def outputs(self, weights: Tensor, train: Rows, test: Rows) -> Tensor:
        sample = train.sampled()
        polynomials = fit_polynomials(sample.convolve(weights, train.x_mean), sample.targets(), self.degree)
        return apply_polynomials(test.convolve(weights, train.x_mean), *polynomials)

    def _output_spread(self, train: Split) -> Tensor:
        polynomial_spread = self.model.coefficients.detach()[1:].abs().sum(0)
        return torch.where(super()._output_spread(train) > 0, polynomial_spread, 0.0)

    def _stage(self, weights: Tensor, train: Split) -> LaggedFilter:
        stage = PolynomialFilter(train.n_features, train.n_targets, self.n_lags, self.degree).to(
            weights.device
        )
        sample = train.sampled()
        fitted = fit_polynomials(sample.convolve(weights, train.x_mean), sample.targets(), self.degree)
        stage.coefficients.data.copy_(fitted.coefficients)
        stage.middle.copy_(fitted.middle + train.y_mean)
        stage.reach.copy_(fitted.reach)
        return stage
