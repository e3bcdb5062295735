"""The decoder that fits several others and blends them."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders.auto.members import (
    FittedMembers,
    InnerFolds,
    fit_cascade,
    fit_history_ridge,
    fold_sizes,
)
from cortigrasp.decoders.auto.networks import NETWORKS, feature_relevance, fit_network
from cortigrasp.decoders.auto.trees import Blend, add_trees, fit_limiter, trees_per_target
from cortigrasp.decoders.feature_runs import FeatureRuns, samples_before
from cortigrasp.decoders.inputs import augmentation_of, check_count
from cortigrasp.decoders.memory import lead_in_at, longest_span
from cortigrasp.decoders.neural.cores import divide_or_zero
from cortigrasp.decoders.neural.gradient import Scaling
from cortigrasp.decoders.regressor import Regressor
from cortigrasp.errors import CortigraspError
from cortigrasp.progress import showing_progress
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.small_fits import stacking_weights
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Parallel, Sequential, Standardise
from cortigrasp.training.plan import current_training

_LEAST_FOLDS = 3
_LEAST_ROWS = 10
_MOST_EFFORT = 10
_HALF_VOTES = ("history_ridge", "history_cascade")  # they share one filter, and one vote


class AutoDecoder(Regressor):
    """A blend of linear, cascade, tree, nonlinear and recurrent decoders that needs no tuning.

    The training data are cut into folds of consecutive samples. Every member is fitted without each fold in
    turn, and predicts it. Each target's weights make the best average of those held-out predictions, and are
    shrunk toward the plain mean as far as the data leave doubt. The result is one causal module.

    Parameters
    ----------
    n_lags : int
        The samples that the member `cascade` sees, the present one included. Samples with less history are
        neither fitted nor scored. The other members remember about 32 samples.
    effort : float
        Trades time for score, from 0 to 10. At 0 only the closed forms are fitted, and below 1 the networks
        train more briefly. From 1 up there are three folds, and copies of each network, a unit of effort.
        The trees are left out where there are more than 15 targets, or below 1, more than 15 times `effort`.
    sfreq : float or None
        The features' rate in Hz, which a run fills in. Above 20 Hz it lengthens the memory of the linear
        members to 1.6 s.
    noise, mixup : float or None
        As in `GRUDecoder`, but with noise in the unit of its `drift`. None leaves each network its own.
    shift : int
        As in `GRUDecoder`.
    drop_channels : float
        As in `GRUDecoder`.
    seed : int
        Of the networks and the trees. Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit; None works where X is.

    Attributes
    ----------
    members_ : list of str
        The members' names.
    weights_ : ndarray of shape (members, targets)
        Each member's share in each target. A column sums to one.
    member_scores_ : ndarray of shape (members, targets)
        Each member's FVAF on the held-out folds of the training data.

    References
    ----------
    Breiman (1996). Stacked regressions. Machine Learning 24, 49-64.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((400, 3))
    >>> y = np.tanh(X[:, 0] + np.roll(X[:, 1], 2))
    >>> decoder = cg.AutoDecoder(effort=0).fit(X[:300], y[:300])
    >>> decoder.members_
    ['cascade', 'history_ridge', 'history_cascade']
    >>> decoder.score(X[300:], y[300:]) > 0.9
    True
    """

    model: Sequential
    uses_descent = True
    reference_member = "cascade"

    def __init__(
        self,
        n_lags: int = 11,
        effort: float = 1.0,
        *,
        sfreq: float | None = None,
        noise: float | None = None,
        shift: int = 0,
        drop_channels: float = 0.0,
        mixup: float | None = None,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.effort = effort
        self.sfreq = sfreq
        self.noise = noise
        self.shift = shift
        self.drop_channels = drop_channels
        self.mixup = mixup
        self.seed = seed
        self.device = device

    @property
    def members_(self) -> list[str]:
        return list(self._blend.members)

    @property
    def weights_(self) -> Array:
        return self._blend.weights.cpu().numpy()

    @property
    def member_scores_(self) -> Array:
        return self._blend.inner_fvaf.cpu().numpy()

    def set_feature_rate(self, sfreq: float) -> None:
        if self.sfreq is None:
            self.sfreq = sfreq

    def check_settings(self) -> None:
        super().check_settings()
        check_count("seed", self.seed, 0)
        augmentation_of(self, noise=0, mixup=0)
        if not (_is_number(self.effort) and 0 <= self.effort <= _MOST_EFFORT):
            raise CortigraspError(f"effort must be a number from 0 to {_MOST_EFFORT}, not {self.effort!r}.")
        if self.sfreq is not None and not (_is_number(self.sfreq) and 0 < self.sfreq < math.inf):
            raise CortigraspError(f"sfreq must be the features' rate in Hz, or None, not {self.sfreq!r}.")

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        scaling = Scaling.of(train)
        standardise = Standardise.of(
            torch.arange(train.n_features, device=scaling.gain.device), scaling.centre, scaling.gain
        )
        data = self._inner_folds(train, standardise, scaling)
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        shown = is_watched and not current_training().is_of_a_run  # which has a bar of its own
        n_fits = 2 + len(NETWORKS) if self.effort else 2
        limiter = fit_limiter(data.runs.at_rows(data.runs.x))
        fits = []
        with showing_progress(shown) as progress:
            progress("Fitting the members", 0.0)
            for fit in self._fit_members(data, limiter):
                fits.append(fit)
                progress("Fitting the members", len(fits) / n_fits)
        cascade, *others = fits

        blend = _fit_blend([cascade, *others], data.y)
        blend.mean.copy_(scaling.mean)
        blend.scale.copy_(scaling.scale)
        clipped = Sequential([limiter, Parallel([fit.stage for fit in others])])
        members = Sequential([standardise, Parallel([cascade.stage, clipped])])
        self.model = Sequential([members, blend]).eval()
        self._record_fit(train)

    def predict_split(self, split: Split) -> Tensor:
        return FeatureRuns.of(split, self._lead_in).outputs(self.model)

    def predict_members(self, split: Split) -> dict[str, Tensor]:
        blend = self._blend
        outputs = FeatureRuns.of(split, self._lead_in).outputs(self.model.stages[0])
        outputs = outputs.unflatten(1, blend.weights.shape) * blend.scale + blend.mean
        return dict(zip(blend.members, outputs.unbind(1), strict=True))

    def can_time_trials(self, split: Split) -> bool:
        return bool(np.median(samples_before(split)) < 2 * self._lead_in)

    def target_details(self, tuned: Sequence[Self]) -> dict[str, list[Any]]:
        by_target = self.weights_.T.tolist()
        return {"weights": [dict(zip(self.members_, weights, strict=True)) for weights in by_target]}

    @property
    def _blend(self) -> Blend:
        return self.model.stages[1]

    @property
    def _longest_span(self) -> float:
        return longest_span(self.sfreq)

    @property
    def _lead_in(self) -> int:
        return lead_in_at(self.sfreq)

    def _inner_folds(self, train: Split, standardise: Standardise, scaling: Scaling) -> InnerFolds:
        if train.n_rows < _LEAST_ROWS:
            raise CortigraspError(
                f"AutoDecoder needs at least {_LEAST_ROWS} samples with {self.n_lags} lags of history and a "
                f"target, and got {train.n_rows}. Give longer data, or lower n_lags."
            )
        n_folds = min(max(round(_LEAST_FOLDS * self.effort), _LEAST_FOLDS), train.n_rows // 3)
        order = np.argsort(train.times)
        runs = FeatureRuns.of(train, self._lead_in).through(standardise)
        y = divide_or_zero(train.targets() - scaling.mean, scaling.scale)[upload(order, runs.x.device)]
        sizes = fold_sizes(train.times[order], train.blocks[0].cuts, n_folds)
        return InnerFolds(replace(runs, rows=runs.rows[order]), y, sizes, self._channel_of(train))

    def _fit_members(self, data: InnerFolds, limiter: Sequential) -> Iterator[FittedMembers]:
        yield fit_cascade(data, self.n_lags)
        data = replace(data, runs=data.runs.through(limiter))
        relevance = feature_relevance(data)
        history = fit_history_ridge(data, relevance.mean(0), self._longest_span)
        n_trees = trees_per_target(data.y.shape[1], float(self.effort))
        yield add_trees(history, data, relevance.mean(0), n_trees, int(self.seed)) if n_trees else history
        if not self.effort:
            return
        for index, (name, recipe) in enumerate(NETWORKS.items()):
            seed = (int(self.seed) * len(NETWORKS) + index) % 2**63
            change = augmentation_of(self, noise=recipe.noise, mixup=recipe.mixup, drift=recipe.drift)
            yield fit_network(name, data, relevance, change, int(self.n_lags), float(self.effort), seed)

    def _output_spread(self, train: Split) -> Tensor:
        # No member stops early and the weights sum to one, so only flat features leave nothing to follow.
        return self._blend.scale * (train.x_variance() > 0).any()


def _fit_blend(fits: Sequence[FittedMembers], y: Tensor) -> Blend:
    names = [name for fit in fits for name in fit.names]
    held_out = torch.cat([fit.held_out for fit in fits], dim=1).unflatten(1, (len(names), -1))
    errors = held_out - y[:, None]
    votes = upload([0.5 if name in _HALF_VOTES else 1.0 for name in names], y.device)
    blend = Blend(names, y.shape[1]).to(y.device)
    blend.weights.copy_(stacking_weights(errors, votes / votes.sum()))
    blend.inner_fvaf.copy_(1 - errors.square().mean(0))
    return blend


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
