"""What the decoders that are fitted by gradient descent have in common."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.decoders._checks import check_count
from cortigrasp.decoders._regressor import Regressor
from cortigrasp.decoders.linear._wiener import WienerCascade
from cortigrasp.decoders.neural._validation import Run, runs_of, spread_validation
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.solvers import (
    Crops,
    Descent,
    Driver,
    Schedule,
    Split,
    descend,
    private_randomness,
    standardising_gain,
)
from cortigrasp.stages import Stage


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

    A subclass has `Schedule`'s fields as settings, and gives the four steps below. `drive` runs each descent.
    """

    uses_descent = True
    min_epochs: int
    max_epochs: int
    patience: int
    learning_rate: float
    weight_decay: float
    noise: float
    drift: float
    batch_size: int
    seed: int

    def starting_cascade(self) -> WienerCascade | None:
        """Return the unfitted cascade to start from, if there is one."""
        raise NotImplementedError

    def untrained_model(self, scaling: Scaling, cascade: WienerCascade | None) -> tuple[Stage, nn.Module]:
        """Return the untrained model, and the network that descent is to train for it."""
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
        for name, least in {
            "min_epochs": 1,
            "max_epochs": 0,
            "patience": 1,
            "batch_size": 1,
            "seed": 0,
        }.items():
            check_count(name, getattr(self, name), least)
        for name in ("learning_rate", "weight_decay", "noise", "drift"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise CortigraspError(f"{name} must be a number from 0 up, not {value!r}.")

    def fit_split(
        self, train: Split, validation: Split | None, refit: bool = False, drive: Driver = descend
    ) -> None:
        assert validation is not None
        cascade = self.starting_cascade()
        if cascade:
            # The cascade has seen all of `train`, so none of that can judge what improves on it.
            cascade.fit_split(train, validation)
            training, held_out = runs_of(train), runs_of(validation)
        else:
            training, held_out = spread_validation(train, validation)
        descent = self._train(train, training, held_out, cascade, self._schedule(), drive)
        self.validation_errors_ = descent.errors
        self._starts = [cascade] if cascade else []  # a list, so that torch does not take it for a part
        if refit:
            self.fit_whole(train + validation, [self], drive)

    def fit_whole(self, whole: Split, tuned: Sequence[Self], drive: Driver = descend) -> None:
        if not tuned:
            last = len(whole.parts) - 1
            return self.fit_split(whole.take(range(last)), whole.take([last]), True, drive)
        cascade = self.starting_cascade()
        if cascade:
            cascade.fit_whole(whole, [decoder._starts[0] for decoder in tuned])
        epochs = math.ceil(np.median([decoder.n_epochs_ for decoder in tuned]))
        self._train(whole, runs_of(whole), [], cascade, replace(self._schedule(), max_epochs=epochs), drive)
        if not torch.stack([weight.isfinite().all() for weight in self.model.parameters()]).all():
            raise CortigraspError("Training on all the data diverged. Lower learning_rate.")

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
        n_cut_short = sum(0 < self.max_epochs == decoder.n_epochs_ for decoder in fitted)
        if n_cut_short > len(fitted) / 2:
            notice(
                f"The validation error was still falling at the last epoch in {n_cut_short} of {len(fitted)} "
                "fits. Raise max_epochs."
            )

    def _schedule(self) -> Schedule:
        settings = {field.name: np.asarray(getattr(self, field.name)).item() for field in fields(Schedule)}
        return Schedule(**settings)

    def _train(
        self,
        train: Split,
        training: list[Run],
        held_out: list[Run],
        cascade: WienerCascade | None,
        schedule: Schedule,
        drive: Driver,
    ) -> Descent:
        device, scaling = train.offset.device, Scaling.of(train)
        with private_randomness(schedule.seed % 2**63, device):
            model, network = self.untrained_model(scaling, cascade)
            validation = self._crops(model, scaling, held_out) if held_out else None
            crops = self._crops(model, scaling, training)
            descent = Descent(network, crops, validation, schedule, start_is_fitted=cascade is not None)
            drive(descent)
        with torch.no_grad():
            self.adopt(model, scaling, descent.best.to(device, torch.float64))
        self.model = model.eval()
        self.n_epochs_ = descent.best_epoch
        self._record_fit(train)
        return descent

    @torch.no_grad()
    def _crops(self, model: Stage, scaling: Scaling, runs: list[Run]) -> Crops:
        pairs = [self.training_pair(model, scaling, run.x, run.y) for run in runs]
        inputs, targets = zip(*pairs, strict=True)
        lengths = np.array([len(run.y) for run in runs])
        return Crops(torch.cat(inputs), torch.cat(targets), lengths, self.n_lags - 1)
