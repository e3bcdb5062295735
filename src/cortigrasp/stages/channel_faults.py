"""Broken channels: the stages that find them, and the stage that goes on without a dead one.

A channel is judged by its steps from sample to sample, in which offsets, drift and blinks hardly show.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp.stages.base import OutputClock, Sequential, Stage, due_in_chunk, exporting
from cortigrasp.stages.linear import last_rows
from cortigrasp.stages.windows import SlidingWindow

# A fault's code is its place here. Where several hold, the last is given.
FAULTS = ["sound", "noise", "bridged", "loud", "mains", "quiet", "flat"]
# Each measure of a window, and the fault that it shows when it passes its limit.
MEASURES = {
    "flatness": "flat",
    "quietness": "quiet",
    "mains": "mains",
    "loudness": "loud",
    "closeness": "bridged",
    "strangeness": "noise",
    "whiteness": "noise",
    "independence": "noise",
}
NO_LIMIT = 1e4  # the measures are logarithms
LEAST_RAW_RATE = 50.0  # Hz; a slower input holds features
_HOP_SECONDS, _HOPS_A_WINDOW, _LEAST_WINDOW, _WINDOW_OF_FEATURES = 0.04, 4, 16, 32
LONG_SECONDS = 1.0  # over which the measures are also averaged, to find what one window cannot show


class JudgedWindow(NamedTuple):
    n_samples: int
    hop: int

    @classmethod
    def at(cls, sfreq: float) -> "JudgedWindow":
        hop = max(round(_HOP_SECONDS * sfreq), 2)
        least = _LEAST_WINDOW if sfreq >= LEAST_RAW_RATE else _WINDOW_OF_FEATURES
        return cls(max(_HOPS_A_WINDOW * hop, least), hop)


class ChannelMeasures(Stage):
    """Take windows, (rows, samples * channels), to their `MEASURES`, (rows, measures * channels).

    Strangeness is how little a channel has in common with the nearest other. Whiteness and independence are
    what three quarters of the channels reach, since a tense muscle makes a few look like noise. A channel
    whose flatness passes `flat_limits` has no say in them.
    """

    mains: Tensor
    apart: Tensor
    flat_limits: Tensor

    def __init__(self, n_samples: int, sfreq: float, flat_limits: Sequence[float]) -> None:
        super().__init__()
        self.shape = [n_samples, len(flat_limits)]
        phases = 2 * np.pi * np.outer(np.arange(n_samples - 1), [50, 60]) / sfreq
        waves, sizes, _ = np.linalg.svd(np.c_[np.cos(phases), np.sin(phases)], full_matrices=False)
        can_tell = sfreq >= LEAST_RAW_RATE and n_samples >= _LEAST_WINDOW
        self.keep("mains", (waves * (sizes > 0.01 * sizes[0]) * can_tell).T)
        self.keep("apart", 1e30 * np.eye(len(flat_limits)))
        self.keep("flat_limits", flat_limits)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows = x.unflatten(1, self.shape)
        steps = windows.diff(dim=1)
        products = steps.transpose(1, 2) @ steps
        total = products.diagonal(0, 1, 2)
        line = (self.mains @ steps).square().sum(1)
        nearest = (total.unsqueeze(1) + self.apart - 2 * products).amin(2) + total
        spread = (windows - windows.mean(1, keepdim=True)).square().sum(1)
        powers = torch.stack([total, total - line, line, nearest, spread]) / steps.size(1)
        total, rest, line, nearest, spread = powers.clamp(min=1e-200).log().unbind(0)
        each = torch.stack([total - spread, nearest - total]).masked_fill(total <= -self.flat_limits, 1.0)
        of_all = each.sort(dim=2)[0].narrow(2, self.shape[1] // 4, 1).expand_as(each)
        return torch.cat(
            [-total, -rest, line, rest, -nearest, nearest - total, of_all[0], of_all[1]], 1
        ), state


class ChannelVerdicts(Stage):
    """Take each window's measures to each channel's fault, which stands for `hold` more windows.

    `limits` is (2 * measures, channels): those of one window, and those of the mean of `n_long`. The last row
    of the state has the latest codes.
    """

    limits: Tensor
    codes: Tensor

    def __init__(self, limits: Sequence[Sequence[float]], n_long: int, hold: int) -> None:
        n_measures, n_channels = len(MEASURES), len(limits[0])
        super().__init__((n_long * n_measures + 2, n_channels))
        self.shape = [n_measures, n_channels]
        self.n_long, self.hold, self.n_codes = n_long, hold, len(FAULTS)
        self.keep("limits", np.reshape(limits, (2, n_measures, n_channels)))
        self.keep("codes", [[FAULTS.index(fault)] for fault in MEASURES.values()])

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n, short = x.shape[0], x.unflatten(1, self.shape)
        # One flat window must not weigh on the mean for long after it.
        bounded = torch.minimum(short, self.limits[0]).clamp(min=-500.0)
        joined = torch.cat([state[:-2].view(self.n_long, self.shape[0], self.shape[1]), bounded])
        sums = joined.cumsum(0)
        long = (sums.narrow(0, self.n_long, n) - sums.narrow(0, 0, n)) / self.n_long
        numbers = (torch.arange(n, device=x.device) + (seen + 1)).unsqueeze(1)
        is_over = (short > self.limits[0]) | ((long > self.limits[1]) & (numbers >= self.n_long).unsqueeze(2))
        found = (is_over * self.codes).amax(1)
        # A mark is a fault's time and code as one number, so the largest so far is the latest.
        marks = torch.cat([state[-2:-1], (found > 0) * (found + self.n_codes * (numbers + self.hold))])
        marks = marks.cummax(0)[0]
        codes = marks.narrow(0, 1, n)
        codes = (codes >= self.n_codes * numbers) * codes.remainder(self.n_codes)
        latest = last_rows(torch.cat([state[-1:], codes]), 1)
        return codes, torch.cat([last_rows(joined, self.n_long).flatten(0, 1), last_rows(marks, 1), latest])


def channel_judge(limits: Sequence[Sequence[float]], sfreq: float, hold_seconds: float) -> list[Stage]:
    """Return the stages from samples to each channel's place in `FAULTS`, about 25 times a second."""
    n_samples, hop = JudgedWindow.at(sfreq)
    n_long, hold = (math.ceil(seconds * sfreq / hop) for seconds in (LONG_SECONDS, hold_seconds))
    return [
        SlidingWindow(n_samples, hop, range(len(limits[0]))),
        ChannelMeasures(n_samples, sfreq, limits[0]),
        ChannelVerdicts(limits, n_long, hold),
    ]


class WithoutDeadChannels(Stage):
    """Run a front end's stages, and go on without the channels that stand still, up to half of them.

    A channel is dead once it has taken no step above its `floor` for its `patience`, in samples. The mean
    of the others then stands in for it, which leaves an average reference as it would be without it. Each
    feature whose `owner` it is gives its training `level`; an owner of -1 is no channel.
    """

    floor: Tensor
    patience: Tensor
    owners: Tensor
    levels: Tensor

    def __init__(
        self,
        stages: Sequence[Stage],
        floor: Sequence[float],
        patience: Sequence[float],
        owners: Sequence[int],
        levels: Sequence[float],
    ) -> None:
        inner = Sequential(stages)
        super().__init__(history=sum(stage.history for stage in stages))
        self.inner, self.settle = inner, inner.settle
        self.first, self.numerator, self.denominator = inner.clock() or OutputClock()
        self.keep("floor", floor)
        self.keep("patience", patience)
        self.keep("levels", levels)
        self.register_buffer("owners", torch.tensor(owners, dtype=torch.long) % (len(floor) + 1), False)
        self.holds = len(levels) > 0
        # A quick channel that is zero from the start is dead from the start: that is how one is left out.
        still = self.patience * (self.patience <= 2 * self.patience.min().clamp(max=NO_LIMIT))
        self.sizes = [len(floor), len(floor), inner.initial_state.numel()]
        own = torch.cat([torch.zeros_like(still), still]).to(inner.initial_state.device)
        self.initial_state = torch.cat([own, inner.initial_state])

    def clock(self) -> OutputClock | None:
        return self.inner.clock()

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        last, still, carried = state.split_with_sizes(self.sizes)
        n, joined = x.shape[0], torch.cat([last.unsqueeze(0), x])
        place = torch.arange(n + 1, device=x.device, dtype=x.dtype).unsqueeze(1)
        is_still = (x - joined.narrow(0, 0, n)).abs() <= self.floor
        moved_at = torch.cat([-still.unsqueeze(0), torch.where(is_still, -math.inf, place.narrow(0, 1, n))])
        still = place - moved_at.cummax(0)[0]
        dead = still.narrow(0, 1, n) >= self.patience
        if exporting() or not x.is_cpu or bool(dead.any()):
            y, carried = self._without(dead, x, carried, seen)
        else:
            y, carried = self.inner(x, carried, seen)
        return y, torch.cat([last_rows(joined, 1)[0], last_rows(still, 1)[0], carried])

    def _without(self, dead: Tensor, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        dead = dead & (2 * dead.sum(1, keepdim=True) <= x.size(1))
        others = x.masked_fill(dead, 0.0).sum(1, keepdim=True) / (~dead).sum(1, keepdim=True)
        y, state = self.inner(torch.where(dead, others, x), state, seen)
        if self.holds:
            positions = due_in_chunk(x, seen, self.first, self.numerator, self.denominator)
            dead = dead.index_select(0, (positions + (self.denominator - 1)) // self.denominator)
            y = torch.where(
                torch.nn.functional.pad(dead, (0, 1)).index_select(1, self.owners), self.levels, y
            )
        return y, state
