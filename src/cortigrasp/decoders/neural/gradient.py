"""Fitting a regressor by gradient descent, and the simplest such one: the refined Wiener cascade."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp._typing import Indices
from cortigrasp.decoders.inputs import Series, augmentation_of, check_amount, check_count
from cortigrasp.decoders.neural.cores import divide_or_zero
from cortigrasp.decoders.regressor import Regressor
from cortigrasp.decoders.wiener import PolynomialFilter, WienerCascade
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers.small_fits import apply_polynomials
from cortigrasp.solvers.split import Split, standardising_gain
from cortigrasp.stages import Stage
from cortigrasp.training.batches import CropBatches, Crops
from cortigrasp.training.plan import (
    TUNING_RATE,
    ArrayFold,
    Schedule,
    SquaredError,
    TrainedNetwork,
    TrainingPlan,
    current_training,
    private_randomness,
)

_N_STRETCHES = 4
_LEAST_TO_TUNE = 250  # rows; with fewer, only the read-out learns
_SHORT_SHARE = 0.25  # of the training and validation rows together


class Excerpt(NamedTuple):
    """Unbroken features and their targets. `x` starts `n_lags - 1` samples before `y`."""

    x: Tensor
    y: Tensor

    def cut(self, start: int, stop: int) -> "Excerpt":
        return Excerpt(self.x[start : stop + len(self.x) - len(self.y)], self.y[start:stop])


def excerpts_of(split: Split) -> list[Excerpt]:
    return [Excerpt(x, y) for x, y in split.sequences()]


def spread_validation(train: Split, validation: Split) -> tuple[list[Excerpt], list[Excerpt]]:
    """Return the runs to train on and those to validate on.

    One short stretch may hold no movement, or a level that has drifted, and then favours a network that has
    learnt little. It is traded for as many rows in several stretches, spread over the data. Whole trials and
    a recording of its own are kept as they are.
    """
    training, held_out = excerpts_of(train), excerpts_of(validation)
    n_rows = train.n_rows + validation.n_rows
    cuts = train.blocks[0].cuts
    recordings = [np.searchsorted(cuts, split.times, "right") for split in (train, validation)]
    is_one_piece = len(held_out) == 1 and np.isin(recordings[1][0], recordings[0])
    if not (is_one_piece and _N_STRETCHES <= validation.n_rows < _SHORT_SHARE * n_rows):
        return training, held_out

    validates = np.zeros(n_rows, bool)
    for end in np.arange(1, _N_STRETCHES + 1) * n_rows // _N_STRETCHES:
        validates[end - validation.n_rows // _N_STRETCHES : end] = True
    runs = training + held_out
    training, held_out = [], []
    run_ends = np.cumsum([len(run.y) for run in runs])
    for run, marks in zip(runs, np.split(validates, run_ends[:-1]), strict=True):
        edges = np.r_[0, np.flatnonzero(np.diff(marks)) + 1, len(marks)].tolist()
        for start, stop in pairwise(edges):
            side = held_out if marks[start] else training
            side.append(run.cut(start, stop))
    return training, held_out


def consecutive_parts(times: Indices, stretch: Indices, n_parts: int, gap: int) -> list[Indices]:
    """Cut usable samples into parts: whole stretches if there are enough, else pieces `gap` samples apart."""
    stretches = np.unique(stretch[times])
    if len(stretches) >= n_parts:
        return [times[np.isin(stretch[times], own)] for own in np.array_split(stretches, n_parts)]
    first, *later = np.array_split(times, n_parts)
    parts = [first, *(part[gap:] for part in later)]
    if min(map(len, parts)) < 2:
        raise CortigraspError(
            f"{len(times)} samples are too few for {n_parts} parts. Lower n_folds or n_lags."
        )
    return parts


class Scaling(NamedTuple):
    """Standard features are (x - centre) * gain, and targets mean + standard * scale. Constants get 0."""

    centre: Tensor
    gain: Tensor
    mean: Tensor
    scale: Tensor

    @classmethod
    def of(cls, train: Split) -> "Scaling":
        scale = (train.y_squares() / train.n_rows).sqrt()
        return cls(train.x_mean[-1], standardising_gain(train), train.y_mean, scale)


@dataclass(eq=False, repr=False, kw_only=True)
class GradientDecoder(Regressor):
    """Trains in float32, and stops where the validation error is least. The fitted model is float64.

    A subclass adds its own settings to those below, and gives the four steps after them.
    """

    uses_descent = True

    min_epochs: int = 1
    max_epochs: int = 40
    patience: int = 10
    learning_rate: float = 0.01
    weight_decay: float = 0.5
    noise: float = 0.5
    drift: float = 1.0
    shift: int = 0
    drop_channels: float = 0.0
    mixup: float = 0.0
    batch_size: int = 32
    seed: int = 0
    device: str | torch.device | None = None
    n_epochs_: int = field(init=False)
    validation_errors_: list[float] = field(init=False)

    def __post_init__(self) -> None:
        super().__init__()

    def starting_cascade(self) -> WienerCascade | None:
        """Return the unfitted cascade to start from, if there is one."""
        raise NotImplementedError

    def untrained_model(self, scaling: Scaling, cascade: WienerCascade | None) -> tuple[Stage, nn.Module]:
        """Return the untrained model, and the network that is to be trained for it."""
        raise NotImplementedError

    def training_pair(self, model: Any, scaling: Scaling, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the network's inputs and targets for one run; `x` starts `n_lags - 1` samples early."""
        raise NotImplementedError

    def adopt(self, model: Any, scaling: Scaling, network: Any) -> None:
        """Put the trained network into the model."""
        raise NotImplementedError

    @property
    def needs_validation(self) -> bool:
        return True

    def check_settings(self) -> None:
        super().check_settings()
        self._schedule()
        augmentation_of(self)
        check_count("batch_size", self.batch_size, 1)

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        assert validation is not None
        cascade = self.starting_cascade()
        if cascade:
            # The cascade has seen all of `train`, so none of that can judge what improves on it.
            cascade.fit_split(train, validation)
            learnt, held_out = excerpts_of(train), excerpts_of(validation)
        else:
            learnt, held_out = spread_validation(train, validation)
        plan = self._plan(train, cascade, learnt, held_out)
        plan.finish(current_training().train(plan))
        self._starts = [cascade] if cascade else []  # a list, so that torch does not take it for a part
        if refit:
            self.fit_whole(train + validation, [self])

    def fit_whole(self, whole: Split, tuned: Sequence[Self]) -> None:
        if not tuned:
            last = len(whole.parts) - 1
            return self.fit_split(whole.take(range(last)), whole.take([last]), True)
        cascade = self.starting_cascade()
        if cascade:
            cascade.fit_whole(whole, [decoder._starts[0] for decoder in tuned])
        epochs = math.ceil(np.median([decoder.n_epochs_ for decoder in tuned]))
        plan = self._plan(whole, cascade, excerpts_of(whole))
        plan = replace(plan, schedule=replace(plan.schedule, max_epochs=epochs))
        plan.finish(current_training().train(plan))
        if not torch.stack([weight.isfinite().all() for weight in self.model.parameters()]).all():
            raise CortigraspError("Training on all the data diverged. Lower learning_rate.")

    def fitted_network(self, split: Split) -> tuple[Scaling, nn.Module]:
        """Return the network that is in the model, and the scaling that it works in."""
        raise NotImplementedError

    def go_on(self, split: Split, sfreq: float | None = None) -> None:
        """Fine-tune the network, which stays as it is unless that helps on the last fifth of the rows."""
        if split.n_rows < _LEAST_TO_TUNE or self.has_learnt:  # its read-out holds for the network as it is
            return super().go_on(split, sfreq)
        cut, (scaling, network) = split.n_rows * 4 // 5, self.fitted_network(split)
        learnt, held_out = (
            excerpts_of(split.row_range(0, cut)),
            excerpts_of(split.row_range(cut, split.n_rows)),
        )
        plan = self._plan_for(self.model, network, scaling, split, learnt, held_out)
        schedule = replace(
            plan.schedule, min_epochs=1, learning_rate=plan.schedule.learning_rate * TUNING_RATE
        )
        plan.finish(current_training().train(replace(plan, schedule=schedule, start_is_fitted=True)))
        self.remember(split, sfreq)

    def plan_training(self, fold: ArrayFold, device: torch.device) -> TrainingPlan:
        """Return what a `DecoderModule` is to train on a user's arrays. Its `finish` fits this decoder."""
        self.check_settings()
        series = Series.of(fold.X, fold.y, device)
        parts = consecutive_parts(self._usable_times(series), series.stretch, fold.n_parts, self.n_lags - 1)
        whole = series.split(parts, self.n_lags)
        train, cascade = whole.take(fold.train), self.starting_cascade()
        if cascade and fold.validation is not None:
            cascade.fit_split(train, whole.take([fold.validation]))
        elif cascade:
            cut = train.n_rows * 4 // 5
            cascade.fit_split(train.row_range(0, cut), train.row_range(cut, train.n_rows), refit=True)
        validation, test = (
            [] if k is None else excerpts_of(whole.take([k])) for k in (fold.validation, fold.test)
        )
        self._record_arrays(fold.X, fold.y)
        plan = self._plan(train, cascade, excerpts_of(train), validation, test)

        def finish(trained: TrainedNetwork) -> Regressor:
            plan.finish(trained).remember(train)
            return self

        return replace(plan, finish=finish)

    def fold_numbers(self) -> dict[str, float]:
        return {"epochs": float(self.n_epochs_)}

    def training_details(self, tuned: Sequence[Self]) -> dict[str, Any]:
        return {
            "epochs_folds": [decoder.n_epochs_ for decoder in tuned],
            "validation_errors": [decoder.validation_errors_ for decoder in tuned],
        }

    def review(self, fitted: Sequence[Self]) -> None:
        super().review(fitted)
        n_diverged = sum(not np.isfinite(decoder.validation_errors_).all() for decoder in fitted)
        if n_diverged:
            notice(
                f"Training diverged in {n_diverged} of {len(fitted)} fits, which kept their best weights "
                "before that. Lower learning_rate."
            )
        # The first error is the untrained network's, so each one's place is its epoch.
        n_cut_short = sum(0 < self.max_epochs == np.argmin(each.validation_errors_) for each in fitted)
        if n_cut_short > len(fitted) / 2:
            notice(
                f"The validation error was still falling at the last epoch in {n_cut_short} of {len(fitted)} "
                "fits. Raise max_epochs."
            )

    def _schedule(self) -> Schedule:
        return Schedule(
            max_epochs=check_count("max_epochs", self.max_epochs, 0),
            min_epochs=check_count("min_epochs", self.min_epochs, 1),
            patience=check_count("patience", self.patience, 1),
            learning_rate=check_amount("learning_rate", self.learning_rate),
            weight_decay=check_amount("weight_decay", self.weight_decay),
            seed=check_count("seed", self.seed, 0),
        )

    def _plan(
        self,
        train: Split,
        cascade: WienerCascade | None,
        learnt: Sequence[Excerpt],
        validation: Sequence[Excerpt] = (),
        test: Sequence[Excerpt] = (),
    ) -> TrainingPlan:
        """The scaling comes from `train`, and the network learns from the runs in `learnt`."""
        scaling = Scaling.of(train)
        with private_randomness(self._schedule().seed, train.offset.device):
            model, network = self.untrained_model(scaling, cascade)
        plan = self._plan_for(model, network, scaling, train, learnt, validation, test)
        return replace(plan, start_is_fitted=cascade is not None)

    def _plan_for(
        self,
        model: Stage,
        network: nn.Module,
        scaling: Scaling,
        train: Split,
        learnt: Sequence[Excerpt],
        validation: Sequence[Excerpt] = (),
        test: Sequence[Excerpt] = (),
    ) -> TrainingPlan:
        @torch.no_grad()
        def finish(trained: TrainedNetwork) -> Regressor:
            self.adopt(model, scaling, trained.network.double())
            self.model = model.eval()
            self.n_epochs_ = trained.n_epochs
            if validation:
                self.validation_errors_ = trained.validation_losses
            self._record_fit(train)
            return self

        crops = self._crops(model, scaling, learnt)
        return TrainingPlan(
            network,
            SquaredError(is_residual=crops.inputs.shape[1] > train.n_features),
            self._schedule(),
            CropBatches(crops, int(self.batch_size), augmentation_of(self), self._channel_of(train)),
            self._crops(model, scaling, validation).in_order() if validation else (),
            self._crops(model, scaling, test).in_order() if test else (),
            finish=finish,
        )

    @torch.no_grad()
    def _crops(self, model: Stage, scaling: Scaling, runs: Sequence[Excerpt]) -> Crops:
        pairs = [self.training_pair(model, scaling, run.x, run.y) for run in runs]
        inputs, targets = zip(*pairs, strict=True)
        lengths = np.array([len(run.y) for run in runs])
        return Crops(torch.cat(inputs), torch.cat(targets), lengths, self.n_lags - 1)


class _UnitCascade(nn.Module):
    """A cascade from standardised features to standardised targets, so that one step size suits any data."""

    def __init__(self, model: PolynomialFilter, scaling: Scaling) -> None:
        super().__init__()
        self.spread = model.weight[0].numel() ** 0.5
        weight = divide_or_zero(model.weight.detach(), scaling.gain[:, None]) / model.reach[:, None, None]
        self.weight = nn.Parameter(weight * self.spread)
        self.bias = nn.Parameter((model.bias.detach() - model.middle) / model.reach)
        coefficients = model.coefficients.detach().clone()
        coefficients[0] -= scaling.mean
        self.coefficients = nn.Parameter(divide_or_zero(coefficients, scaling.scale))

    def batch(self, x: Tensor) -> Tensor:
        padded = nn.functional.pad(x.mT, (self.weight.shape[2] - 1, 0))
        z = torch.conv1d(padded, self.weight / self.spread, self.bias).mT
        return apply_polynomials(z, self.coefficients, z.new_zeros(()), z.new_ones(()))


@dataclass(eq=False, repr=False)
class RefinedCascade(GradientDecoder):
    """A Wiener cascade whose filter and polynomial are then refined together by gradient descent.

    The closed form fits the filter as if no polynomial followed. The result is as small and fast as that one.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    degree : int
        The polynomial's degree.
    min_epochs, max_epochs : int
        The first epoch whose weights may be kept, and the last to be run.
    patience : int
        Training stops this many epochs after the least validation error.
    learning_rate, weight_decay : float
        AdamW's.
    noise : float
        White noise on the features in training, in standard deviations.
    drift : float
        A random offset on each feature for a whole crop, so that slow baselines cannot be learnt. Its unit is
        the part of the feature that the others do not explain.
    shift : int
        The most samples by which a crop's features are moved against its targets, either way.
    drop_channels : float
        The chance that a channel is silent for a whole crop. Outside a run, each feature is a channel.
    mixup : float
        The largest share of another crop that is mixed into one, targets and all.
    batch_size : int
        Crops of 24 samples a step.
    seed : int
        Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    n_epochs_ : int
        How many epochs the kept weights were trained for.
    validation_errors_ : list of float
        The mean squared error of the standardised targets, before the first epoch and after each.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> force = np.maximum(X[:, 0], 0)
    >>> cg.RefinedCascade(n_lags=2, patience=1).fit(X[:400], force[:400]).score(X[400:], force[400:]) > 0.9
    True
    """

    n_lags: int = 11
    degree: int = 3
    patience: int = field(default=5, kw_only=True)
    weight_decay: float = field(default=0.0, kw_only=True)

    def check_settings(self) -> None:
        super().check_settings()
        check_count("degree", self.degree, 1, 20)

    def starting_cascade(self) -> WienerCascade:
        return WienerCascade(self.n_lags, degree=self.degree)

    def untrained_model(
        self, scaling: Scaling, cascade: WienerCascade | None
    ) -> tuple[PolynomialFilter, nn.Module]:
        assert cascade is not None
        return cascade.model, _UnitCascade(cascade.model, scaling)

    def fitted_network(self, split: Split) -> tuple[Scaling, nn.Module]:
        scaling = Scaling.of(split)._replace(centre=cast(PolynomialFilter, self.model).centre)
        return scaling, _UnitCascade(cast(PolynomialFilter, self.model), scaling)

    def training_pair(
        self, model: PolynomialFilter, scaling: Scaling, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (x - scaling.centre) * scaling.gain, divide_or_zero(y - scaling.mean, scaling.scale)

    def adopt(self, model: PolynomialFilter, scaling: Scaling, network: _UnitCascade) -> None:
        model.weight.copy_(
            network.weight / network.spread * scaling.gain[:, None] * model.reach[:, None, None]
        )
        model.bias.copy_(network.bias * model.reach + model.middle)
        model.coefficients.copy_(network.coefficients * scaling.scale)
        model.coefficients[0] += scaling.mean
