"""A front end: the stages from raw samples to features."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp._typing import Array
from cortigrasp.features._views import TrialWindow, View, sample_view
from cortigrasp.features._zero_phase import filter_zero_phase
from cortigrasp.stages import IIRFilter, MovingAverages, Stage
from cortigrasp.stages._iir import CHUNK
from cortigrasp.stages._stage import OutputClock, clock_of, run_stages, settle_of

ReadSpan = Callable[[int, int], Array | Tensor]
_READ_VALUES = 2**21


class FrontEnd(nn.Module):
    """Stages, with each feature's channel and band.

    Unless it is `causal`, the first stage is a filter that runs forwards and backwards, after a linear
    `detrend` if asked. `steps` says in words what is done.
    """

    anchor: Tensor
    window_hop = 1  # outputs from one streamed decision of a classifier to the next
    adapts_windows = False  # whether `view` does the adapting, so that the outputs must be left as they are

    def __init__(
        self,
        stages: Sequence[Stage],
        *,
        sfreq: float,
        channel_names: Sequence[str],
        feature_channels: Sequence[str],
        feature_bands: Sequence[str] | None = None,
        causal: bool = True,
        detrend: bool = False,
        steps: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.stages: Any = nn.ModuleList(stages)
        self.sfreq = float(sfreq)
        self.channel_names = list(channel_names)
        self.feature_channels = list(feature_channels)
        self.feature_bands = list(feature_bands or [""] * len(feature_channels))
        self.causal = causal
        self.detrend = detrend
        self.steps = list(steps)
        self.added_marks: list[str] = []  # one for each stage that a user has added, for the cache
        self.register_buffer("anchor", torch.zeros(0, dtype=torch.float64), persistent=False)

    def settings(self) -> dict[str, Any]:
        names = ["sfreq", "channel_names", "feature_channels", "feature_bands", "causal", "detrend", "steps"]
        return {name: getattr(self, name) for name in names}

    def followed_by(self, stages: Sequence[Stage], copies: int) -> "FrontEnd":
        """Return this front end with more stages, which make `copies` features of each."""
        names = {name: getattr(self, name) * copies for name in ("feature_channels", "feature_bands")}
        longer = FrontEnd([*self.stages, *stages], **self.settings() | names)
        longer.added_marks = self.added_marks
        return longer.to(self.anchor.device)

    def append(self, stage: Stage, n_outputs: int) -> None:
        """Add a stage. Outputs that are whole copies of the features keep their channels and bands."""
        copies, rest = divmod(n_outputs, len(self.feature_channels))
        self.stages.append(stage)
        self.feature_channels, self.feature_bands = (
            self.feature_channels * copies,
            self.feature_bands * copies,
        )
        if rest:
            self.feature_channels = [f"{type(stage).__name__}{number + 1}" for number in range(n_outputs)]
            self.feature_bands = [""] * n_outputs

    def view(self, window: TrialWindow, regions: Mapping[str, Sequence[int]] | None, adapt: bool) -> View:
        """Return how a classifier is to see a window of the outputs. `regions` groups its channels."""
        return sample_view(window, regions)

    @property
    def feature_names(self) -> list[str]:
        names = [f"{c} {b}".strip() for c, b in zip(self.feature_channels, self.feature_bands, strict=True)]
        for stage in self.stages:
            if isinstance(stage, MovingAverages):
                settings = stage.settings()
                seconds = np.repeat(settings["spans"], settings["n_channels"]) / self.output_sfreq
                for index in range(settings["n_channels"], len(names)):
                    names[index] += f" over {seconds[index]:.2g} s"
        return names

    @property
    def used_channels(self) -> list[str]:
        """The channels that have features, in order."""
        return list(dict.fromkeys(self.feature_channels))

    @property
    def clock(self) -> OutputClock:
        return clock_of(self.stages)

    @property
    def output_sfreq(self) -> float:
        return self.sfreq / self.clock.step

    @property
    def history(self) -> int:
        """How many first outputs lack their past."""
        return sum(stage.history for stage in self.stages)

    @property
    def overlap(self) -> int:
        """How many outputs apart two must be to share no window or delayed sample."""
        return self.history + math.ceil(self.clock.first / self.clock.step)

    @property
    def settle_samples(self) -> int:
        """Raw samples until a disturbance has left the windows and fallen to 1% in the filters."""
        ringing = settle_of(list(self.stages))
        return ringing + math.ceil(self.overlap * self.clock.step)

    def transform(self, read: ReadSpan, n_samples: int) -> Tensor:
        """Return (outputs, features) for one unbroken stretch; `read(start, stop)` gives its raw samples."""
        size = CHUNK * max(_READ_VALUES // (CHUNK * len(self.channel_names)), 1)
        chunks: Iterable[Tensor] = (
            torch.as_tensor(read(start, min(start + size, n_samples))).to(self.anchor)
            for start in range(0, max(n_samples, 1), size)
        )
        stages = list(self.stages)
        if not self.causal and n_samples:
            chunks = [filter_zero_phase(cast(IIRFilter, stages.pop(0)), chunks, n_samples, self.detrend)]
        return run_stages(stages, (piece for chunk in chunks for piece in chunk.split(CHUNK)))
