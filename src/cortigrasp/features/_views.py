"""The ways in which a classifier can see a trial's window."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from cortigrasp.stages import FittedStage, RunningCovariance, Stage, WhitenChannels, WindowMap

_BIN_SECONDS = 0.25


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
    fitted: Sequence[FittedStage] = field(default_factory=list)
    scaling: Literal["column", "group", "none"] = "column"
    is_linear: bool = True
    channel_values: Callable[[Tensor], dict[str, Tensor]] | None = None
    waveform: "View | None" = None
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


def slow_view(window: TrialWindow) -> View:
    """Show each channel's mean in bins of a quarter second, less the window's mean."""
    n_bins = min(max(math.ceil(window.n_samples / window.sfreq / _BIN_SECONDS), 2), window.n_samples)
    bins = torch.arange(window.n_samples) * n_bins // window.n_samples
    members = (bins == torch.arange(n_bins).unsqueeze(1)).double()
    weights = members / members.sum(1, keepdim=True) - 1 / window.n_samples
    return View(
        "slow potentials",
        n_bins * window.n_channels,
        {"slow potentials": range(n_bins * window.n_channels)},
        fixed=[WindowMap.of(weights, window.n_channels)],
        fitted=[WhitenChannels(n_bins, window.n_channels, 0.5)],
        scaling="group",
        description=f"Slow potentials: the whitened channels' means in {n_bins} bins.",
    )
