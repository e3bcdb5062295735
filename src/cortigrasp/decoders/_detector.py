"""A fitted regressor with a trigger behind it."""

from typing import Any

from torch import nn

from cortigrasp.decoders._regressor import Regressor
from cortigrasp.stages import Sequential, Stage, Trigger

DETECTOR_OUTPUTS = ("rest", "onset", "detected")


class Detector(nn.Module):
    """The decoder of an onset run. `model` gives `DETECTOR_OUTPUTS` for each row of features."""

    has_weights = False
    model: Stage

    @classmethod
    def of(cls, regressor: Regressor, trigger: Trigger) -> "Detector":
        detector = cls()
        detector.model = Sequential([regressor.model, trigger.to(regressor.model.initial_state.device)])
        return detector

    def settings(self) -> dict[str, Any]:
        return {}
