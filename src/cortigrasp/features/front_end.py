"""A front end: the stages from raw samples to features, and how a classifier sees a window of those."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from cortigrasp._typing import Array
from cortigrasp.solvers.devices import side_by_side
from cortigrasp.stages import (
    FittedStage,
    IIRFilter,
    MovingAverages,
    RunningCovariance,
    Stage,
    WhitenChannels,
    WindowMap,
)
from cortigrasp.stages.base import OutputClock, clock_of, run_stages, settle_of
from cortigrasp.stages.filters import CHUNK

_BIN_SECONDS = 0.25
_LONG = 2**17  # samples; shorter channels are quicker together than one by one
_LONGEST_RINGING = 50_000  # samples; with poles nearer to 1, SciPy's recursion loses digits that ours keeps
ReadSpan = Callable[[int, int], Array | Tensor]
_READ_VALUES = 2**21


class TrialWindow(NamedTuple):
    """A window of the front end's output. As a row it is (samples * channels), oldest sample first."""

    n_samples: int
    n_channels: int
    sfreq: float


@dataclass(frozen=True)
class View:
    """The stages from a window to a classifier's features.

    Attributes
    ----------
    name : str
        What it shows: 'rhythms', 'slow potentials', 'waveform' and so on.
    n_features : int
    groups : dict
        The output's columns by band or by scalp region.
    fixed : list of Stage
        Stages with no memory and nothing to learn. They run once for all folds.
    running : RunningCovariance or None
        What follows the recording after them, for `adapt=running`. It too runs once.
    recentred : list of Stage
        Stages with nothing to learn that follow the running one, and so run once as well.
    fitted : list of FittedStage
        Unfitted stages, which each fold copies and fits.
    scaling : {'column', 'group', 'none'}
        Whether the features are then standardised one by one, or each group by one factor.
    is_linear : bool
        Whether a linear classifier can read the features.
    channel_values : callable or None
        Takes the fixed stages' rows to one value a trial and channel, by group, for maps of the scalp.
    waveform : View or None
        The view for a network, (samples * channels), where this one has lost the waveform.
    companion : View or None
        A linear view of what this one misses, for a blend: slow potentials beside rhythms, or the reverse.
    stand_in : View or None
        A view of the same name and fixed stages that uses no labels, for permutations of them.
    description : str
        A sentence for the report.
    """

    name: str
    n_features: int
    groups: Mapping[str, Sequence[int]]
    fixed: Sequence[Stage] = field(default_factory=list)
    running: RunningCovariance | None = None
    recentred: Sequence[Stage] = field(default_factory=list)
    fitted: Sequence[FittedStage] = field(default_factory=list)
    scaling: Literal["column", "group", "none"] = "column"
    is_linear: bool = True
    channel_values: Callable[[Tensor], dict[str, Tensor]] | None = None
    waveform: "View | None" = None
    companion: "View | None" = None
    stand_in: "View | None" = None
    description: str = ""


def sample_view(window: TrialWindow, regions: Mapping[str, Sequence[int]] | None = None) -> View:
    """Show every sample, standardised. `regions` lists the channels of each group."""
    groups = {}
    for name, channels in (regions or {"all": range(window.n_channels)}).items():
        starts = range(0, window.n_samples * window.n_channels, window.n_channels)
        groups[name] = [start + channel for start in starts for channel in channels]
    return View(
        "samples",
        window.n_samples * window.n_channels,
        groups,
        channel_values=lambda rows: {"mean": rows.unflatten(1, (window.n_samples, -1)).mean(1)},
        description=f"The last {window.n_samples} samples of {window.n_channels} features, standardised.",
    )


def bin_means(n_samples: int, n_bins: int) -> Tensor:
    """Return the weights, (bins, samples), of the means in equal bins."""
    members = (torch.arange(n_samples) * n_bins // n_samples == torch.arange(n_bins).unsqueeze(1)).double()
    return members / members.sum(1, keepdim=True)


def slow_view(window: TrialWindow) -> View:
    """Show each channel's mean in bins of a quarter second, less the window's mean."""
    n_bins = min(max(math.ceil(window.n_samples / window.sfreq / _BIN_SECONDS), 2), window.n_samples)
    weights = bin_means(window.n_samples, n_bins) - 1 / window.n_samples
    return View(
        "slow potentials",
        n_bins * window.n_channels,
        {"slow potentials": range(n_bins * window.n_channels)},
        fixed=[WindowMap.of(weights, window.n_channels)],
        fitted=[WhitenChannels(n_bins, window.n_channels, 0.5)],
        scaling="group",
        description=f"Slow potentials: the whitened channels' means in {n_bins} bins.",
    )


def filter_zero_phase(stage: IIRFilter, chunks: Iterable[Tensor], n_samples: int, detrend: bool) -> Tensor:
    """Return the stretch that comes in these chunks, filtered, as (time, channels).

    On a CPU, SciPy filters a long one in half the time, with each channel's samples side by side.
    """
    like = stage.initial_state
    by_channel = like.device.type == "cpu" and n_samples >= _LONG and stage.settle <= _LONGEST_RINGING
    shape = n_samples, like.shape[1]
    whole = like.new_empty(shape[::-1]).T if by_channel else like.new_empty(shape)
    first = 0
    for chunk in chunks:
        whole[first : first + len(chunk)] = chunk
        first += len(chunk)
    if detrend:
        _detrend(whole)
    if not by_channel:
        return stage.zero_phase(whole)

    def filter_in_place(channel: Tensor) -> None:
        sections, samples = stage.settings()["sections"], channel.numpy()
        samples[:] = signal.sosfiltfilt(sections, samples, padtype="even", padlen=stage.settle)

    list(side_by_side(filter_in_place, whole.unbind(1), whole.device))
    return whole


def _detrend(x: Tensor) -> None:
    time = torch.linspace(-1, 1, len(x), dtype=x.dtype, device=x.device)
    basis = nn.functional.normalize(torch.stack([torch.ones_like(time), time - time.mean()], dim=1), dim=0)
    x.addmm_(basis, basis.T @ x, alpha=-1)


class FrontEnd(nn.Module):
    """Stages, with each feature's channel and band.

    Unless it is `causal`, the first of them that is a filter runs forwards and backwards, after a linear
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

    def prepend(self, stage: Stage, channel_names: Sequence[str], words: str) -> None:
        """Put a stage in front, which mixes these channels into the ones that the front end was built for."""
        self.stages.insert(0, stage)
        self.steps.insert(0, words)
        self.channel_names = list(channel_names)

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
            if not isinstance(stages[0], IIRFilter):  # a mix of the channels
                chunks = map(partial(_mixed, stages.pop(0)), chunks)
            chunks = [filter_zero_phase(stages.pop(0), chunks, n_samples, self.detrend)]
        return run_stages(stages, (piece for chunk in chunks for piece in chunk.split(CHUNK)))


def _mixed(stage: Stage, chunk: Tensor) -> Tensor:
    return stage(chunk, stage.initial_state, 0)[0]
