"""What the decoders that are fitted by gradient descent have in common."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.decoders._arrays import Series
from cortigrasp.decoders._checks import augmentation_of, check_amount, check_count
from cortigrasp.decoders._regressor import Regressor
from cortigrasp.decoders.linear._wiener import WienerCascade
from cortigrasp.decoders.neural._validation import Excerpt, consecutive_parts, excerpts_of, spread_validation
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers.moments._scaling import standardising_gain
from cortigrasp.solvers.moments._split import Split
from cortigrasp.stages import Stage
from cortigrasp.training._crops import CropBatches, Crops
from cortigrasp.training._objectives import SquaredError
from cortigrasp.training._plan import ArrayFold, Schedule, TrainedNetwork, TrainingPlan, current_training
from cortigrasp.training._randomness import private_randomness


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


class GradientDecoder(Regressor):
    """Trains in float32, and stops where the validation error is least. The fitted model is float64.

    A subclass has the settings below and those of `Augmentation`, and gives the four steps after them.
    """

    uses_descent = True
    min_epochs: int
    max_epochs: int
    patience: int
    learning_rate: float
    weight_decay: float
    batch_size: int
    seed: int
    n_epochs_: int
    validation_errors_: list[float]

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
        return self._plan(train, cascade, excerpts_of(train), validation, test)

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
        schedule, scaling = self._schedule(), Scaling.of(train)
        with private_randomness(schedule.seed, train.offset.device):
            model, network = self.untrained_model(scaling, cascade)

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
            schedule,
            CropBatches(crops, int(self.batch_size), augmentation_of(self), self._channel_of(train)),
            self._crops(model, scaling, validation).in_order() if validation else (),
            self._crops(model, scaling, test).in_order() if test else (),
            start_is_fitted=cascade is not None,
            finish=finish,
        )

    @torch.no_grad()
    def _crops(self, model: Stage, scaling: Scaling, runs: Sequence[Excerpt]) -> Crops:
        pairs = [self.training_pair(model, scaling, run.x, run.y) for run in runs]
        inputs, targets = zip(*pairs, strict=True)
        lengths = np.array([len(run.y) for run in runs])
        return Crops(torch.cat(inputs), torch.cat(targets), lengths, self.n_lags - 1)
