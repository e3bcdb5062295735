"""The fitted chain: front end, scaling and decoder as one module."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn

from cortigrasp.decoders.inputs import as_matrix, is_trials
from cortigrasp.errors import CortigraspError
from cortigrasp.features.calibration import Calibration
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.io.matching import match_channels
from cortigrasp.stages import AverageReference, SlidingWindow, SpatialFilter, Stage, Standardise
from cortigrasp.stages.base import OutputClock, clock_of, run_stages
from cortigrasp.stages.filters import CHUNK
from cortigrasp.storage import build_module, describe_module


@dataclass(frozen=True)
class ChainFacts:
    """What its users must know of a chain and its training data.

    Scales are typical sizes, by channel or by output. `kind` says what the outputs are: values of continuous
    targets, or one probability a class from a classifier or a detector. `outcome` is its run's verdict,
    as metrics.json has it. With a `calibration`, the chain can tell a broken channel. `recipe` has what a run
    that starts from it must do alike; see `tasks/start.py`.
    """

    units: list[str]
    input_scale: list[float]
    target_names: list[str]
    target_units: list[str]
    output_scale: list[float]
    simulated: bool = False
    versions: dict[str, str] = field(default_factory=dict)
    kind: Literal["continuous", "classifier", "detector"] = "continuous"
    outcome: str = "unknown"
    calibration: Calibration | None = None
    recipe: dict[str, Any] = field(default_factory=dict)


class Chain(nn.Module):
    """A run's decoder: raw samples of `channel_names` at `sfreq` in, `target_names` at `output_sfreq` out.

    Parameters
    ----------
    front_end : FrontEnd
        The stages from raw samples to features.
    scaler : Standardise
        Picks the selected features, and scales them as in training.
    decoder : Regressor or Classifier
        A fitted decoder, whose `model` is the last stage.
    facts : ChainFacts
        Names, units and typical sizes.

    Examples
    --------
    >>> import numpy as np
    >>> from cortigrasp.decoders import WienerFilter
    >>> from cortigrasp.features.front_ends import time_domain_front_end
    >>> front_end = time_domain_front_end(["C3", "C4"], sfreq=200, causal=True, rate=100)
    >>> x = np.random.default_rng(0).standard_normal((400, 2))
    >>> facts = ChainFacts(["V", "V"], [1.0, 1.0], ["force"], ["N"], [1.0])
    >>> chain = Chain(front_end, Standardise(2), WienerFilter(3, 1.0).fit(x, x[:, :1]), facts)
    >>> chain.predict(x).shape
    (200, 1)
    """

    def __init__(self, front_end: FrontEnd, scaler: Standardise, decoder: Any, facts: ChainFacts) -> None:
        super().__init__()
        self.front_end = front_end
        self.scaler = scaler
        self.decoder = decoder
        self.facts = facts

    def description(self) -> dict[str, Any]:
        """Return what a file must hold, beside the decoder and the tensors, to rebuild this chain."""
        return {
            "front_end": self.front_end.settings(),
            "stages": [describe_module(stage) for stage in self.front_end.stages],
            "scaler": describe_module(self.scaler),
            "facts": asdict(self.facts),
        }

    @classmethod
    def from_description(cls, description: dict[str, Any], decoder: Any) -> "Chain":
        """Rebuild a chain around its decoder. The tensors are still to be loaded."""
        stages = [build_module(stage) for stage in description["stages"]]
        front_end = FrontEnd(stages, **description["front_end"])
        scaler = build_module(description["scaler"])
        facts = dict(description["facts"])
        if facts.get("calibration"):
            facts["calibration"] = Calibration(**facts["calibration"])
        return cls(front_end, scaler, decoder, ChainFacts(**facts))

    @property
    def kind(self) -> str:
        return self.facts.kind

    @property
    def outcome(self) -> str:
        """Its run's verdict, such as "decoded" or "eyes". It is "unknown" in files of earlier releases."""
        return self.facts.outcome

    @property
    def decoded(self) -> bool:
        return self.outcome == "decoded"

    @property
    def channel_names(self) -> list[str]:
        return self.front_end.channel_names

    @property
    def sfreq(self) -> float:
        return self.front_end.sfreq

    @property
    def output_sfreq(self) -> float:
        return self.sfreq / self.clock.step

    @property
    def clock(self) -> OutputClock:
        """The outputs' positions among the raw samples."""
        return clock_of([*self.front_end.stages, *self.back_end])

    @property
    def target_names(self) -> list[str]:
        return self.facts.target_names

    @property
    def causal(self) -> bool:
        return self.front_end.causal

    @property
    def adapts(self) -> bool:
        """Whether it follows a recording's statistics, as `adapt=running` does."""
        return any(getattr(part, "outlasts_breaks", False) for part in self.front_end.modules())

    @property
    def back_end(self) -> list[Stage]:
        """The stages from features to outputs."""
        return [self.scaler, self.decoder.step().to(self.scaler.initial_state.device)]

    @property
    def steps(self) -> list[Stage]:
        """The stages of a causal chain, from raw samples to outputs."""
        stages, calibration = list(self.front_end.stages), self.facts.calibration
        if calibration:
            stages = calibration.guarded(stages, self.scaler.initial_state.device)
        return [*stages, *self.back_end]

    @property
    def used_channels(self) -> list[str]:
        """The channels that can change an output."""
        stages, names = list(self.front_end.stages), self.channel_names
        if stages and isinstance(stages[0], SpatialFilter):
            return [name for name, row in zip(names, stages[0].matrix.any(1).tolist(), strict=True) if row]
        mixes = any(isinstance(part, SpatialFilter | AverageReference) for part in self.front_end.modules())
        read = self._read_channels
        return names if mixes or not read <= set(names) else [name for name in names if name in read]

    @property
    def dispensable_channels(self) -> list[str]:
        """The channels that it can go on without. A classifier of rhythms takes lost power for imagery."""
        calibration = self.facts.calibration
        if not calibration:
            return [name for name in self.channel_names if name not in self.used_channels]
        needed = () if calibration.levels else self._read_channels
        pairs = zip(self.channel_names, calibration.patience, strict=True)
        return [name for name, patience in pairs if name not in needed and patience <= self.sfreq]

    @property
    def _read_channels(self) -> set[str]:
        """Those whose own features the decoder reads."""
        windows = [stage for stage in self.front_end.stages if isinstance(stage, SlidingWindow)]
        columns = windows[-1].columns if windows and self.kind == "classifier" else self.scaler.columns
        channels = self.front_end.feature_channels
        return {channels[column % len(channels)] for column in columns.tolist()}

    def forward(self, raw: Tensor) -> Tensor:
        """Return (outputs, targets) for one unbroken stretch of (samples, channels)."""
        if raw.ndim != 2 or raw.shape[1] != len(self.channel_names):
            raise CortigraspError(
                f"The decoder takes (samples, {len(self.channel_names)} channels), ordered as its "
                f"channel_names, not {tuple(raw.shape)}."
            )
        if self.causal:  # chunk by chunk through both ends, so that wide features are never held whole
            chunks = (chunk.to(self.scaler.initial_state) for chunk in raw.split(CHUNK))
            return run_stages(self.steps, chunks)
        return self.decode(self.front_end.transform(lambda start, stop: raw[start:stop], len(raw)))

    def partial_fit(self, *_: Any) -> None:
        """Refuse, and say how a run's decoder does learn."""
        raise CortigraspError(
            "A run's decoder learns from recordings, since it needs their events or targets. Use "
            'cg.run(None, recording, {"start": RUN}), whose result has the updated decoder.'
        )

    def decode(self, features: Tensor) -> Tensor:
        return run_stages(self.back_end, features.split(CHUNK))

    @torch.no_grad()
    def predict(self, raw: Any) -> Any:
        """Decode an array, a tensor or a list of them. NumPy in gives NumPy out."""
        if is_trials(raw):
            return [self.predict(trial) for trial in raw]
        if hasattr(raw, "columns"):
            raw = raw.iloc[
                :, match_channels(self.channel_names, [str(name) for name in raw.columns], "The table")
            ]
        samples = as_matrix(raw, "The input")
        if len(self.front_end.stages) and not samples.isfinite().all():
            raise CortigraspError(
                "The input holds NaN or infinity. Pass the stretches between as a list, or use `cortigrasp "
                "predict`, which leaves such samples out."
            )
        decoded = self(samples)
        return decoded.to(raw.device) if isinstance(raw, Tensor) else decoded.cpu().numpy()
