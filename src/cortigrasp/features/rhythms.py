"""The front ends of classifiers: a broadband signal, and the rhythms or potentials of each window of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.front_end import FrontEnd, TrialWindow, View, bin_means, sample_view, slow_view
from cortigrasp.features.front_ends import time_domain_front_end
from cortigrasp.stages import (
    BandCovariances,
    CommonSpatialPatterns,
    FittedStage,
    Parallel,
    Recentre,
    RecentredLogarithm,
    RecentreWaveform,
    RunningCovariance,
    Sequential,
    TangentSpace,
    WhitenPotentials,
    WindowMap,
)
from cortigrasp.stages.covariances import MEANS, cosines_in

Tile = tuple[float, float, int, int]  # low and high in Hz, start and stop in samples
_BROAD_BANDS = ((8, 30), (8, 14), (14, 30))
_LOWEST, _HIGHEST = 7.0, 34.0
_RELATIVE_WIDTH = 0.3
_VALUES_A_CHANNEL = 2  # what a covariance needs to be of use
# In eighths of the window. The rhythms take the first to answer the cue, so no span holds it.
_SPANS = ((1, 8), (1, 4), (2, 6), (4, 8))
_LEAST_SECONDS_TO_DIVIDE = 1.9
_MEMORY_SECONDS = 300.0
_PRIOR_WEIGHT = 5.0
_SHRINKAGE_ACROSS_PEOPLE = 0.2  # a person's weak directions are their own, and only add noise for the others
_SHORTEST_BIN, _LONGEST_BIN, _USUAL_BINS = 0.03, 0.25, 6  # the first two in seconds
_WHITENING_SHRINKAGE = 0.03
_BESIDE_POTENTIALS = [(1.0, 20.0), (8.0, 20.0)]  # Hz; muscles take over above


@dataclass(frozen=True)
class FilterBank:
    """The settings that take a window to its rhythms.

    Parameters
    ----------
    bands : list of (low, high), or 'auto'
        In Hz. 'auto' takes narrow bands where there are few channels, and broad ones where there are many.
    spans : list of (start, stop), or 'auto'
        Parts of the window, in seconds from its start.
    shrinkage : float or 'auto'
        As in `BandCovariances`.
    spatial : {'tangent', 'csp'}
        What turns the covariances into features.
    mean : {'euclid', 'logeuclid', 'riemann'}
        Where the tangent space touches.
    n_filters : int
        CSP's filters for each band and span.
    pools_people : bool
        Whether the training trials are of many people. What is 'auto' then keeps to what people share: broad
        bands and strong directions. Each recording is recentred on its own mean alone.
    """

    bands: Sequence[Sequence[float]] | str = "auto"
    spans: Sequence[Sequence[float]] | str = "auto"
    shrinkage: float | str = "auto"
    spatial: str = "tangent"
    mean: str = "euclid"
    n_filters: int = 4
    pools_people: bool = False

    def __post_init__(self) -> None:
        _check_ranges("bands", self.bands, "[[8,13],[13,30]], in Hz")
        _check_ranges("spans", self.spans, "[[0.5,2.5],[2,4]], in seconds from the window's start")
        is_share = isinstance(self.shrinkage, Real) and 0 <= float(self.shrinkage) <= 1
        if self.shrinkage != "auto" and not is_share:
            raise CortigraspError(f"shrinkage must be auto or lie from 0 to 1, not {self.shrinkage!r}.")
        if self.spatial not in ("tangent", "csp"):
            raise CortigraspError(f"spatial must be tangent or csp, not {self.spatial!r}.")
        if self.mean not in MEANS:
            raise CortigraspError(f"mean must be one of {listing(MEANS)}, not {self.mean!r}.")
        if not isinstance(self.n_filters, Integral) or self.n_filters < 1:
            raise CortigraspError(f"n_filters must be a whole number of at least 1, not {self.n_filters!r}.")

    @property
    def highest_frequency(self) -> float:
        """The top of the bands that were asked for by name, or 0."""
        return 0.0 if isinstance(self.bands, str) else max(band[1] for band in self.bands)

    def view(self, window: TrialWindow, hop: int = 1, adapt: bool = False, history: int = 0) -> View:
        """Return the stages for this window, one of which ends every `hop` samples. `history` are cold."""
        tiles = self.tiles(window)
        size = len(tiles), window.n_channels
        spatial: FittedStage = TangentSpace(*size, self.mean)
        words, stand_in = "the tangent space", None
        if self.spatial == "csp":
            spatial = CommonSpatialPatterns(*size, min(self.n_filters, window.n_channels))
            words = "common spatial patterns"
            stand_in = replace(self, spatial="tangent").view(window, hop, adapt, history)
            stand_in = replace(stand_in, name="tangent rhythms") if stand_in.recentred else stand_in
        fitted, running = [spatial], None
        recentred = []
        if adapt and self.pools_people and self.spatial == "tangent":
            running = _running(len(tiles), window, hop, history, least=1)
            fitted, recentred = [], [RecentredLogarithm(*size)]
            words = "the tangent space at each recording's running mean"
        elif adapt:
            running = _running(len(tiles), window, hop, history)
            fitted.insert(0, Recentre(*size, _PRIOR_WEIGHT))
            words = f"recentring on their running mean, then {words}"

        is_shared = self.pools_people and self.shrinkage == "auto"
        shrinkage = _SHRINKAGE_ACROSS_PEOPLE if is_shared else self.shrinkage
        width = spatial.n_outputs // len(tiles)
        groups: dict[str, list[int]] = {}
        for index, tile in enumerate(tiles):
            groups.setdefault(_band_name(tile), []).extend(range(index * width, (index + 1) * width))
        return View(
            "rhythms",
            spatial.n_outputs,
            groups,
            fixed=[BandCovariances(*window, tiles, shrinkage)],
            running=running,
            recentred=recentred,
            fitted=fitted,
            scaling="group",
            channel_values=partial(_log_power, tiles, window.n_channels),
            stand_in=stand_in,
            companion=slow_view(window),
            waveform=self._waveform_view(window, tiles, hop, adapt, history),
            description=f"Rhythms: {len(tiles)} shrunk covariances in {listing(groups, 20)}; {words}.",
        )

    def _waveform_view(
        self, window: TrialWindow, tiles: list[Tile], hop: int, adapt: bool, history: int
    ) -> View:
        whole = min(tile[0] for tile in tiles), max(tile[1] for tile in tiles), 0, window.n_samples
        whitening = RecentreWaveform(window.n_samples, window.n_channels, _PRIOR_WEIGHT)
        reference = "running" if adapt else "training trials'"
        return View(
            "waveform",
            whitening.n_outputs,
            {"all": range(whitening.n_outputs)},
            fixed=[Parallel([BandCovariances(*window, [whole], self.shrinkage), Sequential([])])],
            running=_running(1, window, hop, history) if adapt else None,
            fitted=[whitening],
            scaling="none",
            is_linear=False,
            description=f"The waveform, whitened by the {reference} covariance in {_band_name(whole)}.",
        )

    def tiles(self, window: TrialWindow) -> list[Tile]:
        """Return each band with each span, less those that hold too little."""
        spans = self._spans(window)
        if isinstance(self.bands, str):
            tiles = _filled(_BROAD_BANDS, spans[:1], window)
            for span in [] if self.pools_people else spans:
                bands = _overlapping_bands((span[1] - span[0]) / window.sfreq, window.n_channels)
                tiles += _filled(bands, [span], window)
            tiles = sorted(dict.fromkeys(tiles), key=lambda tile: tile[:2])
        else:
            tiles = _filled(self.bands, spans, window)
            used = {tile[:2] for tile in tiles}
            empty = [f"{low:g}-{high:g}" for low, high in self.bands if (low, high) not in used]
            if empty and tiles:
                notice(
                    f"The bands {listing(empty)} Hz were left out: they lie above half the sampling rate, or "
                    "are too narrow for the window."
                )
        if not tiles:
            raise CortigraspError(
                f"A window of {window.n_samples} samples at {window.sfreq:g} Hz holds nothing of the bands. "
                "Use a longer window, or bands below half the sampling rate."
            )
        return tiles

    def _spans(self, window: TrialWindow) -> list[tuple[int, int]]:
        """The first span is the main one."""
        n_samples = window.n_samples
        if isinstance(self.spans, str):
            if n_samples < _LEAST_SECONDS_TO_DIVIDE * window.sfreq:
                return [(0, n_samples)]
            eighths = _SPANS[:1] if self.pools_people else _SPANS
            return [(start * n_samples // 8, stop * n_samples // 8) for start, stop in eighths]
        spans = [(round(start * window.sfreq), round(stop * window.sfreq)) for start, stop in self.spans]
        if any(stop > n_samples + 1 or min(stop, n_samples) - start < 2 for start, stop in spans):
            raise CortigraspError(
                f"The spans {[list(span) for span in self.spans]} do not lie within the window of "
                f"{n_samples / window.sfreq:g} s. Count them in seconds from its start, or use auto."
            )
        return [(start, min(stop, n_samples)) for start, stop in spans]


def _running(
    n_matrices: int, window: TrialWindow, hop: int, history: int, least: int = 3
) -> RunningCovariance:
    first = math.ceil(history / hop) if hop > 1 else history + window.n_samples - 1  # as SlidingWindow counts
    every = math.ceil(window.n_samples / hop)
    decay = math.exp(-every * hop / window.sfreq / _MEMORY_SECONDS)
    return RunningCovariance(n_matrices, window.n_channels, every, decay, first, least)


def _overlapping_bands(seconds: float, n_channels: int) -> list[tuple[float, float]]:
    """Return bands that overlap by half or more, each wide enough for a covariance of so many channels.

    Nobody's rhythm keeps to fixed edges. With overlap, one band always holds it whole.
    """
    least_width = math.ceil(_VALUES_A_CHANNEL * n_channels / (2 * seconds))
    bands: list[tuple[float, float]] = []
    low = _LOWEST
    while True:
        width = max(round(_RELATIVE_WIDTH * low), least_width)
        if low + width > _HIGHEST:
            return bands
        bands.append((low, low + width))
        low += max(width // 2, 1)


def _band_name(tile: Tile) -> str:
    return f"{tile[0]:g}-{tile[1]:g} Hz"


def _log_power(tiles: list[Tile], n_channels: int, rows: Tensor) -> dict[str, Tensor]:
    """Return (trials, channels) for each band, in its first span."""
    power = rows.unflatten(1, (len(tiles), n_channels, n_channels)).diagonal(dim1=2, dim2=3)
    by_band: dict[str, Tensor] = {}
    for tile, values in zip(tiles, power.unbind(1), strict=True):
        by_band.setdefault(_band_name(tile), values.clamp(min=1e-200).log())
    return by_band


def _filled(
    bands: Sequence[Sequence[float]], spans: list[tuple[int, int]], window: TrialWindow
) -> list[Tile]:
    """Return the tiles that hold any frequency of their span's cosine transform."""
    tiles = []
    for low, high in bands:
        for start, stop in spans:
            if cosines_in((low, high), stop - start, window.sfreq):
                tiles.append((float(low), float(high), start, stop))
    return tiles


def _check_ranges(name: str, given: Sequence[Sequence[float]] | str, example: str) -> None:
    if isinstance(given, str):
        valid = given == "auto"
    else:
        try:
            valid = len(given) > 0 and all(0 <= low < high < math.inf for low, high in given)
        except (TypeError, ValueError):
            valid = False
    if not valid:
        raise CortigraspError(f"{name} must be auto or rising pairs such as {example}, not {given!r}.")


class RhythmFrontEnd(FrontEnd):
    """Gives the broadband signal, and offers a classifier the covariances of its filter bank."""

    bank: FilterBank
    adapts_windows = True

    def view(self, window: TrialWindow, regions: Mapping[str, Sequence[int]] | None, adapt: bool) -> View:
        return self.bank.view(window, self.window_hop, adapt, self.history)


class PotentialsFrontEnd(FrontEnd):
    """Offers a classifier each window's course and level. The bins follow the window's length."""

    def view(self, window: TrialWindow, regions: Mapping[str, Sequence[int]] | None, adapt: bool) -> View:
        seconds, n_channels = window.n_samples / window.sfreq, window.n_channels
        n_bins = min(max(round(seconds / _SHORTEST_BIN), 1), max(round(seconds / _LONGEST_BIN), _USUAL_BINS))
        n_bins = min(n_bins, window.n_samples)
        level = torch.full((1, window.n_samples), 1 / window.n_samples, dtype=torch.float64)
        weights = torch.cat([bin_means(window.n_samples, n_bins) - level, level])
        view = replace(
            sample_view(window._replace(n_samples=n_bins + 1), regions),
            name="potentials",
            fixed=[WindowMap.of(weights, n_channels)],
            fitted=[WhitenPotentials(n_bins, n_channels, _WHITENING_SHRINKAGE)],
            scaling="group",
            channel_values=lambda rows: {"mean": rows[:, -n_channels:]},
            description=f"Potentials: the whitened channels' level, and their course in {n_bins} bins.",
        )
        if window.sfreq < 2 * _BESIDE_POTENTIALS[0][1] or seconds < 0.2:
            return view
        rhythms = FilterBank(_BESIDE_POTENTIALS, [(0.0, seconds)]).view(window)
        return replace(view, waveform=rhythms.waveform, companion=rhythms)


def rhythm_front_end(
    channel_names: Sequence[str],
    sfreq: float,
    *,
    highpass: float | None = 0.1,
    lowpass: float | None = 45.0,
    notch: float | None = None,
    average_reference: bool = False,
    causal: bool = True,
    rate: float | None = 100.0,
    step: float = 0.1,
    **bank: Any,
) -> RhythmFrontEnd:
    """Build the front end for rhythms.

    Parameters
    ----------
    channel_names : list of str
    sfreq : float
        The input's rate, in Hz.
    highpass, lowpass, notch : float or None
        In Hz. The low-pass is left out where the input's rate is too low to need it.
    average_reference, causal : bool
    rate : float or None
        Every k-th sample is kept, with the largest k that leaves at least this rate, in Hz.
    step : float
        Seconds from one decision to the next when the decoder streams.
    **bank
        The settings of `FilterBank`.

    Examples
    --------
    >>> rhythm_front_end(["C3", "C4"], 250).output_sfreq
    125.0
    """
    if not step > 0:
        raise CortigraspError(f"features.step is the seconds between two decisions, so not {step}. Use 0.1.")
    filter_bank = FilterBank(**bank)
    top = filter_bank.highest_frequency
    if lowpass and top > lowpass:
        raise CortigraspError(
            f"features.bands reach {top:g} Hz, above features.lowpass ({lowpass:g} Hz). Raise "
            f"features.lowpass to {top:g} or more, or lower the bands."
        )
    least_rate = max(rate or sfreq, (lowpass or top) / 0.45)
    factor = max(int(sfreq / least_rate + 1e-9), 1)
    broadband = time_domain_front_end(
        channel_names,
        sfreq,
        highpass=highpass,
        highpass_order=2,
        lowpass=lowpass if lowpass and lowpass < sfreq / 2 else None,
        notch=notch,
        causal=causal,
        detrend=False,
        average_reference=average_reference,
        rate=sfreq / factor,
        differentiate=False,
    )
    front_end = RhythmFrontEnd(list(broadband.stages), **broadband.settings())
    front_end.bank = filter_bank
    front_end.window_hop = max(round(step * front_end.output_sfreq), 1)
    return front_end
