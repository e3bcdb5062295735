"""What sound channels looked like in training, so that a decoder can tell a broken one later."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset
from cortigrasp.features.extract import Survey, spread_over
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.stages.base import Stage
from cortigrasp.stages.channel_faults import (
    LEAST_RAW_RATE,
    LONG_SECONDS,
    MEASURES,
    NO_LIMIT,
    ChannelMeasures,
    JudgedWindow,
    WithoutDeadChannels,
)

_PIECE_SECONDS, _PIECE_SAMPLES = 4.0, 400
_MOST_VALUES, _LEAST_SECONDS = 2**22, 60.0  # that are looked at
_FLAT = 1e-3  # of the usual power of a channel's steps
_RAREST = 99.5  # percent; beyond that, the calibration had its own faults
# As factors of power: how far from usual is a fault in one window and over a second, unless the calibration
# came within `_MARGIN` of that; and how far is one whatever the calibration did.
_TOO_FAR = {"quietness": (36, 16, 80), "loudness": (72, 36, 900), "closeness": (80, 25, 400)}
_MARGIN = 8.0
_SWAMPING = 9.0  # times the power of the signal
_WHITE, _INDEPENDENT = 1.55, 0.8  # white noise has a whiteness of 2, and an independence above 1
# Strangeness is about 1 for a channel that has lost the scalp. It tells only where it was always far less.
_STRANGE, _FAMILIAR = 0.7, 0.25
_DEAD_SECONDS, _DEAD_SAMPLES = 0.1, 8


@dataclass(frozen=True)
class Calibration:
    """`limits` are `channel_judge`'s. The others are `WithoutDeadChannels`' for the first `n_stages`."""

    limits: list[list[float]]
    floor: list[float]
    patience: list[float]
    n_stages: int
    owners: list[int] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)

    def guarded(self, stages: Sequence[Stage], device: torch.device) -> list[Stage]:
        """Return the stages of a causal front end, so that they go on without dead channels."""
        first = WithoutDeadChannels(
            stages[: self.n_stages], self.floor, self.patience, self.owners, self.levels
        )
        return [first.to(device), *stages[self.n_stages :]]


def calibrate_front_end(
    dataset: Dataset, found: Survey, front_end: FrontEnd, features: Tensor
) -> Calibration:
    """Look at pieces from all over the training data, of which the front end gave the `features`."""
    sfreq, names = dataset.sfreq, front_end.channel_names
    most = max(_MOST_VALUES / len(names) / sfreq, _LEAST_SECONDS)
    spans = spread_over(found.stretches, sfreq, max(_PIECE_SECONDS, _PIECE_SAMPLES / sfreq), most)
    pieces = [dataset.segments[segment].read(names, start, stop) for segment, start, stop in spans]
    # A flat signal has no covariance, so a classifier of rhythms does better with the other channels' mean.
    return calibrate(
        pieces, sfreq, found.scale, front_end, None if front_end.adapts_windows else features.mean(0)
    )


def calibrate(
    pieces: Sequence[Array], sfreq: float, scale: Array, front_end: FrontEnd, levels: Tensor | None
) -> Calibration:
    """`pieces` are (time, channels), `scale` each channel's SD, and `levels` the features' means."""
    floor = _FLAT * scale
    runs = np.array([_longest_still(piece, floor) for piece in pieces])
    if sfreq >= LEAST_RAW_RATE:
        patience = np.maximum(4 * np.percentile(runs, 90, axis=0), _DEAD_SECONDS * sfreq)
    else:
        patience = 4.0 * runs.max(axis=0)  # a neuron may well be silent
    patience = np.maximum(patience, _DEAD_SAMPLES)
    patience[patience > 2 * max(map(len, pieces))] = 1e15
    n_stages = len(list(takewhile(lambda stage: not stage.outlasts_breaks, front_end.stages)))
    found = _limits(pieces, sfreq, scale).round(3).tolist(), floor.tolist(), patience.tolist(), n_stages
    if levels is None or n_stages < len(front_end.stages):
        return Calibration(*found)
    place = {name: index for index, name in enumerate(front_end.channel_names)}
    return Calibration(*found, [place.get(name, -1) for name in front_end.feature_channels], levels.tolist())


def rough_limits(scale: Iterable[float], sfreq: float) -> Array:
    """Return the limits that need only each channel's SD: a signal that is flat, or another's copy."""
    tiny = -2 * np.log(np.maximum(_FLAT * np.array(list(scale)), 1e-90))
    limits = np.full((2 * len(MEASURES), len(tiny)), NO_LIMIT)
    if sfreq >= LEAST_RAW_RATE:
        limits[[list(MEASURES).index(name) for name in ("flatness", "closeness")]] = tiny
    return limits


def _longest_still(piece: Array, floor: Array) -> Array:
    place = np.arange(len(piece))[:, None]
    moved = np.abs(np.diff(piece, axis=0, prepend=np.inf)) > floor
    return (place - np.maximum.accumulate(place * moved)).max(axis=0)


def _limits(pieces: Sequence[Array], sfreq: float, scale: Array) -> Array:
    limits, length = (
        rough_limits(scale, sfreq).reshape(2, len(MEASURES), -1),
        JudgedWindow.at(sfreq).n_samples,
    )
    measures = ChannelMeasures(length, sfreq, limits[0, 0])
    windows = [piece[: len(piece) // length * length].reshape(-1, length * len(scale)) for piece in pieces]
    rows = torch.from_numpy(np.concatenate(windows)).double()
    if len(rows) < _DEAD_SAMPLES:
        return limits.reshape(-1, len(scale))
    short = torch.cat([measures(some, measures.initial_state, 0)[0] for some in rows.split(64)]).numpy()
    short = short.reshape(len(short), len(MEASURES), -1)
    usual = dict(zip(MEASURES, np.median(short, axis=0), strict=True))
    flat = usual["flatness"] - math.log(_FLAT)
    if sfreq < LEAST_RAW_RATE:  # features have no spectrum to go by, and may stand still
        limits[0, 0] = np.where(short[:, 0].max(axis=0) < usual["flatness"] + math.log(30), flat, NO_LIMIT)
        return limits.reshape(-1, len(scale))
    n_long = min(round(LONG_SECONDS * sfreq / length), len(short))
    long = short[: len(short) // n_long * n_long].reshape(-1, n_long, *short.shape[1:]).mean(axis=1)
    # A wave of the mains' frequency and the channel's own size has steps of this power.
    as_large = 2 * np.log(2 * math.sin(math.pi * min(50 / sfreq, 0.5)) * scale + 1e-90)
    for span, values in enumerate((short, long)):
        rare = dict(zip(MEASURES, np.percentile(values, _RAREST, axis=0), strict=True))
        own = {name: rare[name] + math.log(_MARGIN) for name in MEASURES}
        for name, factors in _TOO_FAR.items():
            # A muscle under one electrode may relax or tense, so what is usual for most is never a fault.
            level = np.maximum(usual[name], np.median(usual[name]))
            own[name] = own[name].clip(level + math.log(factors[span]), level + math.log(factors[2]))
        own["mains"] = np.maximum(own["mains"], np.maximum(usual["loudness"], as_large) + math.log(_SWAMPING))
        for name, least in zip(list(MEASURES)[-2:], (_WHITE, _INDEPENDENT), strict=True):
            own[name] = np.maximum(2 * rare[name] - usual[name], math.log(least))
        # In one window, an electrode's pop would look the same.
        is_familiar = (rare["strangeness"] < math.log(_FAMILIAR)) & (values is long)
        own["strangeness"] = np.where(is_familiar, math.log(_STRANGE), NO_LIMIT)
        limits[span] = [*(own | {"flatness": flat}).values()]
    # What is flat most of the time is a count or a code, whose steps say nothing.
    limits[:, :, usual["flatness"] > -2 * np.log(_FLAT**2 * scale + 1e-90)] = NO_LIMIT
    return limits.reshape(-1, len(scale))
