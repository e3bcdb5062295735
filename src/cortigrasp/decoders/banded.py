"""Ridge regression with a penalty for each group of features."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders.inputs import check_count
from cortigrasp.decoders.wiener import LaggedFilter, LinearDecoder, WienerFilter
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.ridge import banded_path, random_ratios
from cortigrasp.solvers.split import Split


class BandedFilter(LaggedFilter):
    """A lagged filter that remembers its penalties, (targets, groups)."""

    penalties: Tensor

    def __init__(self, n_features: int, n_targets: int, n_lags: int, n_groups: int) -> None:
        super().__init__(n_features, n_targets, n_lags, n_groups=n_groups)
        self.keep("penalties", torch.zeros(n_targets, n_groups), stored=True)


class BandedRidge(LinearDecoder):
    """Ridge regression with a penalty for each group of features, such as a band or a region.

    It minimises |y - intercept - sum_k X[t - k] w_k|^2 + sum_g alpha_g |w_g|^2.

    Parameters
    ----------
    groups : list of lists of int, dict of them, or None
        Each group's columns of X. With None, each column is a group.
    n_lags : int
        How many samples an output sees, the present one included.
    alpha : list of float, float or "auto"
        One penalty a group, or one for all. With "auto", each target takes the best on validation data of
        plain ridge and `n_candidates` random sets of penalties.
    n_candidates : int
        How many sets of penalties to try.
    seed : int
        Of the candidates.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    coef_ : ndarray of shape (targets, lags, features)
        The filter's weights, in target units per feature unit. Lag 0 is the present.
    intercept_ : ndarray of shape (targets,)
        The filter's output for features that are all zero.
    penalties_ : ndarray of shape (targets, groups)
        The penalties in use.

    References
    ----------
    Dupre la Tour et al. (2022). Feature-space selection with banded ridge regression. NeuroImage 264, 119728.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> decoder = cg.BandedRidge([[0], [1, 2]], n_lags=1, alpha=[0, 1e9]).fit(X, X[:, 0] + X[:, 1])
    >>> decoder.coef_[0, 0].round().tolist()[:2]
    [1.0, 0.0]
    """

    model: BandedFilter

    def __init__(
        self,
        groups: Any = None,
        n_lags: int = 11,
        alpha: Sequence[float] | float | str = "auto",
        *,
        n_candidates: int = 40,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.groups = groups
        self.n_lags = n_lags
        self.alpha = alpha
        self.n_candidates = n_candidates
        self.seed = seed
        self.device = device

    @property
    def penalties_(self) -> Array:
        """The penalties, (targets, groups)."""
        return self.model.penalties.cpu().numpy()

    @property
    def needs_validation(self) -> bool:
        return isinstance(self.alpha, str)

    @property
    def feature_grouping(self) -> str | None:
        return self.groups if isinstance(self.groups, str) else None

    def set_feature_groups(self, groups: Mapping[str, Sequence[int]]) -> None:
        self.groups = {name: list(columns) for name, columns in groups.items()}

    def target_details(self, tuned: Sequence[Self]) -> dict[str, list[Any]]:
        if not isinstance(self.groups, dict):
            return {}
        return {"penalties": [dict(zip(self.groups, row, strict=True)) for row in self.penalties_.tolist()]}

    def check_settings(self) -> None:
        super().check_settings()
        check_count("n_candidates", self.n_candidates, 1)
        check_count("seed", self.seed, 0)
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return
        given: Any = self.alpha if _is_list(self.alpha) else [self.alpha]
        if not all(isinstance(value, Real) and 0 <= float(value) < math.inf for value in given):
            raise CortigraspError(
                f"alpha must be 'auto', a number from 0 up, or a list with one a group, not {self.alpha!r}."
            )

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        group_of, n_groups = self._membership(train)
        if not self.needs_validation:
            given: Any = self.alpha if _is_list(self.alpha) else [self.alpha] * n_groups
            if len(given) != n_groups:
                raise CortigraspError(f"alpha has {len(given)} numbers for {n_groups} groups. Give one each.")
            penalties = upload([list(map(float, given))], train.offset.device)
            return self._adopt(banded_path(train, group_of, penalties)[:, 0], penalties, train)
        assert validation is not None
        plain = WienerFilter(self.n_lags)
        plain.fit_split(train, validation)
        ratios = upload(random_ratios(self.n_candidates, n_groups, self.seed), train.offset.device)
        drawn = ratios * plain.model.alpha.median()
        weights = torch.cat([plain.weights[:, None], banded_path(train, group_of, drawn)], dim=1)
        predicted = plain.outputs(weights.flatten(1), train, validation).unflatten(1, weights.shape[1:])
        best = (predicted - validation.targets()[:, None]).square().mean(0).nan_to_num(torch.inf).argmin(0)
        penalties = torch.where(best[:, None] == 0, plain.model.alpha[:, None], drawn[best - 1])
        if refit:
            return self._refit(train + validation, penalties)
        self._adopt(weights.gather(1, best.expand(len(weights), 1, -1))[:, 0], penalties, train)

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        if not (tuned and self.needs_validation):
            return super().fit_whole(whole, tuned)
        self._refit(whole, torch.stack([decoder.model.penalties for decoder in tuned]).median(0).values)

    def _refit(self, train: Split, penalties: Tensor) -> None:
        weights = banded_path(train, self._membership(train)[0], penalties)
        self._adopt(weights.diagonal(dim1=1, dim2=2), penalties, train)

    def _adopt(self, weights: Tensor, penalties: Tensor, train: Split) -> None:
        model = BandedFilter(train.n_features, train.n_targets, self.n_lags, penalties.shape[1])
        self.model = model.assign(weights, train)
        model.penalties.copy_(penalties)
        self._record_fit(train)

    def _membership(self, split: Split) -> tuple[Tensor, int]:
        """Return the group of each feature that the split has kept, and the number of groups."""
        n_features = len(split.offset)
        groups = [[index] for index in range(n_features)] if self.groups is None else self.groups
        if isinstance(groups, dict):
            groups = list(groups.values())
        if not (
            _is_list(groups)
            and all(_is_list(group) and all(isinstance(i, Integral) for i in group) for group in groups)
        ):
            raise CortigraspError(
                f"groups must be lists of column numbers, such as [[0, 1], [2]], not {groups!r}."
            )
        members = [int(index) for group in groups for index in group]
        if sorted(members) != list(range(n_features)):
            wrong = [
                i
                for i in sorted({*members, *range(n_features)})
                if members.count(i) != 1 or not 0 <= i < n_features
            ]
            raise CortigraspError(
                f"groups must hold each column from 0 to {n_features - 1} once. Correct {listing(wrong)}."
            )
        owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(members)]
        group_of = upload(owners, split.offset.device)
        return group_of if split.columns is None else group_of[split.columns], len(groups)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
