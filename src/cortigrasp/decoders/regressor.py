"""What every continuous decoder has in common, and a detector, which is one with a trigger behind it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from torch import Tensor, nn

from cortigrasp._typing import Indices
from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.decoders.inputs import Series, as_matrix, check_count, is_trials
from cortigrasp.decoders.learner import Learner, Pace, block_sizes
from cortigrasp.decoders.memory import Learns, lead_in_at, regressor_memory
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Sequential, Stage, Trigger
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.filters import CHUNK
from cortigrasp.storage import save

if TYPE_CHECKING:
    from cortigrasp.decoders.wiener import WienerFilter

_CONSTANT = 1e-6  # of the target's standard deviation; an output that moves less is rounding noise
_ROWS_A_SECOND = 200  # where the rate is unknown, it only says how many rows are summed at once
DETECTOR_OUTPUTS = ("rest", "onset", "detected")


class Regressor(Learns, MultiOutputMixin, RegressorMixin, BaseEstimator, nn.Module):
    """The base of every decoder of continuous targets: a torch module and a scikit-learn estimator.

    All that is fitted lies in `model`, a causal stage. Output t needs `X[t - n_lags + 1 : t + 1]`.
    A subclass gives `fit_split`, which sets `model` and ends with `_record_fit`. Other code asks a regressor
    what it can do, by the attributes and methods below, and never tests its type.
    """

    n_lags: int
    device: str | torch.device | None
    model: Stage
    n_features_in_: int
    is_constant_: Tensor
    vector_output_: bool = False
    _feature_channels: Sequence[str] = ()

    is_closed_form: ClassVar[bool] = False
    """Whether a fit is one ridge solve, with `penalty`, `outputs`, `refitter` and `stacked_weights`."""
    is_linear: ClassVar[bool] = False
    """Whether the output is a lagged linear filter and nothing more, so that moments can score it."""
    has_weights: ClassVar[bool] = False
    """Whether it is, or begins with, a lagged filter. It then has `weights` and `coef_`."""
    uses_descent: ClassVar[bool] = False
    """Whether fitting trains a network. Such fits draw on torch's one generator, so they go one at a time."""
    reference_member: ClassVar[str | None] = None
    """For a blend, the one of `predict_members` that its gain is measured against."""

    @property
    def needs_validation(self) -> bool:
        """Whether fitting chooses anything on held-out data."""
        return False

    @property
    def feature_grouping(self) -> str | None:
        """The kind of feature groups, such as "bands", that it waits to get by `set_feature_groups`."""
        return None

    def set_feature_groups(self, groups: Mapping[str, Sequence[int]]) -> None:
        """Take each named group's columns."""
        raise NotImplementedError

    def set_feature_rate(self, sfreq: float) -> None:
        """Take the features' rate in Hz, from which a decoder with a long memory gets its time scales."""

    def set_feature_channels(self, channels: Sequence[str]) -> None:
        """Take each feature's channel, so that a network's augmentation can drop whole channels."""
        self._feature_channels = list(channels)

    def check_settings(self) -> None:
        """Refuse wrong settings before any work is done."""
        check_count("n_lags", self.n_lags, 1)

    def check_exportable(self, n_features: int, n_targets: int) -> None:
        """Refuse, before any training, a decoder that could not be exported afterwards."""

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        """Set `model`. With `refit`, the validation rows join the fit once they have served."""
        raise NotImplementedError

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        """Fit on all blocks; `tuned` are the folds' decoders, whose choices may be carried over."""
        last = len(whole.parts) - 1
        if self.needs_validation:
            self.fit_split(whole.take(range(last)), whole.take([last]), True)
        else:
            self.fit_split(whole, None, False)

    def remember(self, train: Split, sfreq: float | None = None) -> None:
        """Keep the moments of the rows that it was fitted on, so that it can learn more."""
        self.memory = regressor_memory(self.model, self.is_linear and self.has_weights, train, sfreq)

    def go_on(self, split: Split, sfreq: float | None = None) -> None:
        """Learn from more rows. With the features' rate it does so as in use, and else as `fit` would."""
        runs, order = FeatureRuns.of(split, lead_in_at(sfreq)), np.argsort(split.times)
        runs, y = replace(runs, rows=runs.rows[order]), split.targets()[upload(order, runs.x.device)]
        learner = Learner(self, Pace.at(sfreq) if sfreq else None)
        sizes = block_sizes(runs.rows, sfreq or _ROWS_A_SECOND)
        for rows, targets in zip(runs.pieces(self.sources(), sizes), y.split(sizes), strict=True):
            learner.learn(rows, targets[:, None])
        learner.commit()

    def predict_split(self, split: Split) -> Tensor:
        """Return (rows, targets); each unbroken run starts from the initial state."""
        with torch.no_grad():
            return torch.cat([self._run(x)[self.n_lags - 1 :] for x, _ in split.sequences()])

    def predict_members(self, split: Split) -> dict[str, Tensor]:
        """Return what each member of a blend predicts alone, (rows, targets); nothing for one decoder."""
        return {}

    def can_time_trials(self, split: Split) -> bool:
        """Say whether its state tells the time since these rows' trials began.

        It can then learn the mean trajectory from features that hold nothing, and chance must allow for that.
        """
        return False

    def for_surrogates(self) -> Any:
        """Return the fitted Wiener decoder that is refitted to surrogates in this one's place, if any."""
        return None

    def stand_in(self) -> "WienerFilter":
        """Return the unfitted closed form that takes this one's place in analyses with hundreds of refits."""
        from cortigrasp.decoders.wiener import WienerFilter  # a subclass of this class

        return WienerFilter(self.n_lags)

    def fold_numbers(self) -> dict[str, float]:
        """Return what is worth logging about this fit, such as its epochs."""
        return {}

    def target_details(self, tuned: Sequence[Self]) -> dict[str, list[Any]]:
        """Return what this final fit and the folds' fits chose: for each key, one plain value a target."""
        return {}

    def training_details(self, tuned: Sequence[Self]) -> dict[str, Any]:
        """Return how the folds' training went, as plain data; empty where there is nothing to tell."""
        return {}

    def review(self, fitted: Sequence[Self]) -> None:
        """Give one notice for each thing that went less than well in these fits."""
        constant = torch.stack([decoder.is_constant_ for decoder in fitted]).cpu()
        if constant.any():
            targets = constant.any(0).nonzero()[:, 0].tolist()
            notice(
                f"{type(self).__name__} collapsed to a constant output for target {listing(targets)} "
                f"(counted from 0) in {int(constant.any(1).sum())} of {len(fitted)} fits. It decodes nothing "
                f"there, and its r is undefined. {self._collapse_remedy}"
            )

    @property
    def _collapse_remedy(self) -> str:
        return "Check that the features vary, lower any penalty, or try the Wiener cascade."

    def _record_fit(self, train: Split) -> None:
        """Note what every fit keeps beside its model."""
        self.n_features_in_ = train.n_features
        target_spread = (train.y_squares() / train.n_rows).sqrt()
        self.is_constant_ = self._output_spread(train) < _CONSTANT * target_spread

    def _channel_of(self, split: Split) -> Tensor:
        """Number the channel of each of the split's features, from 0. Without names, each is its own."""
        names = self._feature_channels or range(len(split.offset))
        numbers = upload(np.unique(names, return_inverse=True)[1], split.offset.device)[split.chosen]
        # The first feature of a channel stands for it, so that the numbers stay below that of the features.
        return (numbers[:, None] == numbers).byte().argmax(1)

    def _output_spread(self, train: Split) -> Tensor:
        """Return about how far each output moves on the training data."""
        return self.predict_split(train).std(0, correction=0)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the decoder. What needs choosing is chosen on held-out samples, and all are then used.

        Parameters
        ----------
        X : array of shape (time, features), or a list of them
            NumPy, pandas or torch. A list holds one array a trial, and no history crosses a trial's edge.
        y : array of shape (time, targets) or (time,), or a list of them
            The targets, in any unit. Samples whose target or history holds NaN are left out, with a notice.

        Returns
        -------
        self
        """
        self.check_settings()
        series = Series.of(X, y, self.device)
        times = self._usable_times(series)
        blocks = np.split(times, [len(times) * 4 // 5]) if self.needs_validation else [times]
        whole = series.split(blocks, self.n_lags)
        self._modules.pop("memory", None)
        self.fit_whole(whole, [])
        self._record_arrays(X, y)
        self.review([self])
        self.remember(whole)
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Learn from more data, without those of the fit. A decoder that is not fitted yet is fitted.

        A linear filter becomes what `fit` would give on all the data with the same penalty, if it has one
        penalty and up to 600 weights a target. A network is fine-tuned. Any other learns a linear correction.

        Parameters
        ----------
        X, y : arrays, or lists of them
            As for `fit`, with the same columns.

        Returns
        -------
        self

        Examples
        --------
        >>> import cortigrasp as cg
        >>> X = np.random.default_rng(0).standard_normal((400, 1))
        >>> decoder = cg.WienerFilter(1, 0.0).fit(X[:200], X[:200, 0]).partial_fit(X[200:], 3 * X[200:, 0])
        >>> round(float(decoder.coef_[0, 0, 0]))
        2
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        for trial in X if is_trials(X) else [X]:
            self._check_names(trial)
        series, n_outputs = (
            Series.of(X, y, self.model.initial_state.device),
            self.remembered().read_out.n_outputs,
        )
        self._check_width(series.x.n_columns)
        if series.y.n_columns != n_outputs:
            raise CortigraspError(f"y has {series.y.n_columns} columns, but the fit had {n_outputs}.")
        self.go_on(series.split([self._usable_times(series, least=1)], self.n_lags))
        return self

    def _usable_times(self, series: Series, least: int | None = None) -> Indices:
        times = np.flatnonzero(series.usable(self.n_lags))
        least = least or (10 if self.needs_validation else 2)
        if len(times) < least:
            raise CortigraspError(
                f"Only {len(times)} samples have {self.n_lags} lags of history and a target; at least "
                f"{least} are needed. Give longer data, or lower n_lags. (n_samples={len(series.x)}, "
                f"n_features={series.x.n_columns})"
            )
        return times

    def _record_arrays(self, X: Any, y: Any) -> None:
        """Note the form of the arrays that were fitted on, which predictions are to have too."""
        first_x, first_y = (X[0], y[0]) if is_trials(X) else (X, y)
        names = _column_names(first_x)
        if names is not None:
            self.feature_names_in_ = np.array(names)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.vector_output_ = (first_y if isinstance(first_y, Tensor) else np.asarray(first_y)).ndim == 1

    def forward(self, X: Tensor) -> Tensor:
        """Predict differentiably from (time, features) or (trials, time, features), in X's dtype."""
        if X.ndim == 3:
            return torch.stack([self(trial) for trial in X])
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(X, y) first.")
        x = as_matrix(X, "X")
        self._check_width(x.shape[1])
        y = self._run_between_gaps(x.to(self.model.initial_state))
        return (y[:, 0] if self.vector_output_ else y).to(X.dtype if X.is_floating_point() else y.dtype)

    def predict(self, X: Any) -> Any:
        """Decode causally: output t uses no sample after t.

        Parameters
        ----------
        X : array of shape (time, features), or a list of them
            With the columns that the decoder was fitted on. Each array starts with an empty memory.

        Returns
        -------
        y : array of shape (time, targets) or (time,), or a list of them
            A tensor for a tensor, else NumPy. The first `n_lags - 1` outputs lack part of their history.
            An output is NaN where its last `n_lags` samples hold NaN, and the memory is empty after that.
        """
        if is_trials(X) and not isinstance(X, Tensor):
            trials = [self.predict(trial) for trial in X]
            return np.stack(trials) if isinstance(X, np.ndarray) else trials
        self._check_names(X)
        with torch.no_grad():
            return self(X).to(X.device) if isinstance(X, Tensor) else self(as_matrix(X, "X")).cpu().numpy()

    def score(self, X: Any, y: Any) -> float:
        """Return the targets' mean FVAF (R squared) over the samples that have their history.

        Parameters
        ----------
        X, y : arrays, or lists of them
            As for `fit`.
        """
        for trial in X if is_trials(X) else [X]:
            self._check_names(trial)
        series = Series.of(X, y, "cpu")
        usable = torch.from_numpy(series.usable(self.n_lags, quiet=True))
        predicted = torch.cat([as_matrix(self.predict(x), "y") for x in series.x.parts])
        truth = series.y.joined[usable]
        return float((1 - (truth - predicted[usable]).square().mean(0) / truth.var(0, correction=0)).mean())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted decoder, without pickling.

        Parameters
        ----------
        path : str or path
            A `.safetensors` file, which `cortigrasp.load` reads.
        """
        save(self, path)

    @property
    def training(self) -> bool:
        """Torch's flag. It is kept privately, since scikit-learn allows only settings before `fit`."""
        return vars(self).get("_training", True)

    @training.setter
    def training(self, value: bool) -> None:
        self._training = value

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls) and not cls.__init__.__doc__:
            # Else `help` shows that of torch's Module.
            cls.__init__.__doc__ = "Keep the settings, which the class describes."

    def __sklearn_clone__(self) -> Self:
        copy: Self = super().__sklearn_clone__()
        if self._feature_channels:
            copy.set_feature_channels(self._feature_channels)
        return copy

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model")

    def _check_width(self, n_features: int) -> None:
        if n_features != self.n_features_in_:
            raise CortigraspError(
                f"X has {n_features} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input. Reshape your data to (time, features), with the columns it was fitted on."
            )

    def _check_names(self, X: Any) -> None:
        names, fitted = _column_names(X), getattr(self, "feature_names_in_", None)
        if names is not None and fitted is not None and names != list(fitted):
            raise CortigraspError(
                f"X has the columns {listing(names)}, but the decoder was fitted on {listing(fitted)}. "
                "Give the same ones, in the same order."
            )

    def _run_between_gaps(self, x: Tensor) -> Tensor:
        """A NaN would stay in a recurrent state for good, so each finite stretch is run on its own."""
        finite = x.detach().sum(1).isfinite().cpu().numpy()
        if finite.all():
            return self._run(x)
        edges = np.r_[0, np.flatnonzero(np.diff(finite)) + 1, len(x)].tolist()
        outputs = []
        for start, stop in pairwise(edges):
            y = self._run(x[start:stop].nan_to_num(0.0, 0.0, 0.0)).clone()
            if not finite[start]:
                y[:] = torch.nan
            elif start > 0:
                y[: self.n_lags - 1] = torch.nan
            outputs.append(y)
        return torch.cat(outputs)

    def _run(self, x: Tensor) -> Tensor:
        return run_stages([self.step()], x.split(CHUNK))


def _column_names(X: Any) -> list[str] | None:
    return [str(name) for name in X.columns] if hasattr(X, "columns") else None


class Detector(Learns, nn.Module):
    """The decoder of an onset run. `model` gives `DETECTOR_OUTPUTS` for each row of features."""

    has_weights = False
    model: Sequential

    @classmethod
    def of(cls, regressor: Regressor, trigger: Trigger) -> "Detector":
        detector = cls()
        detector.model = Sequential([regressor.model, trigger.to(regressor.model.initial_state.device)])
        if hasattr(regressor, "memory"):
            detector.memory = regressor.memory
        return detector

    @property
    def trigger(self) -> Trigger:
        return self.model.stages[1]

    @property
    def _scoring_model(self) -> Stage:
        return self.model.stages[0]

    def step(self) -> Stage:
        return Sequential([super().step(), self.trigger])

    def regressor(self) -> Regressor:
        """Return what gives the trigger its score. It can predict and learn, but cannot be fitted anew."""
        regressor = Regressor()
        regressor.model, regressor.n_lags = self._scoring_model, self._scoring_model.history + 1
        if hasattr(self, "memory"):
            regressor.memory = self.memory
        return regressor

    def settings(self) -> dict[str, Any]:
        return {}
