"""The linear end of a chain, folded into two matrix products for the small chunks of a live stream.

A live step spends its time in calling operations, not in their arithmetic. Filters, resampling, differences
and delays treat all channels alike, so for a chunk of a given length and phase they are one small matrix.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Final

import torch
from torch import Tensor, nn

from cortigrasp.decoders import LaggedFilter
from cortigrasp.stages import (
    OutputClock,
    SpatialFilter,
    Stage,
    Standardise,
    clock_of,
    input_clocks,
    outputs_due,
)

_MOST_STATE_ROWS = 64  # with more, the dense product costs more than the calls that it saves
_MOST_NUMBERS = 2**18  # in all the matrices, which go into the exported file
_LONGEST_CHUNK = 32  # rows
_USUAL_OUTPUTS = 2  # of a live chunk: 20 ms at 100 Hz


def fold_linear_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return stages with the same output, in which the scaling and the linear stages around it are one."""
    place = next((index for index, stage in enumerate(stages) if type(stage) is Standardise), 0)
    start = place
    while start and (stages[start - 1].is_channelwise_linear or type(stages[start - 1]) is SpatialFilter):
        start -= 1
    scaler: Any = stages[place]
    if start == place or len(scaler.columns.unique()) < len(scaler.columns):
        return list(stages)

    after = list(stages[place + 1 :])
    model = after.pop(0) if after and _can_join(after[0], scaler) else _passing_on(len(scaler.columns))
    if isinstance(stages[place - 1], SpatialFilter):
        n_channels = stages[place - 1].settings()["n_outputs"]
    else:
        n_channels = stages[place - 1].initial_state.shape[1]
    centre, weights, bias = _readout(scaler, model, n_channels)

    # Where an awkward ratio of rates has too many phases to tabulate, only the stages behind it are folded.
    for first in range(start, place + 1):
        filters = [stage for stage in stages[first:place] if stage.is_channelwise_linear]
        clock = clock_of(filters)
        n_rows = len(weights) + sum(len(stage.initial_state) for stage in filters)
        longest = _longest_chunk(n_rows, clock)
        if n_rows <= _MOST_STATE_ROWS and longest > _USUAL_OUTPUTS * clock.step:
            # Mixing channels commutes with filtering them, so it can come first.
            mixers = [stage for stage in stages[first:place] if not stage.is_channelwise_linear]
            return [*stages[:first], *mixers, FoldedFilters(filters, centre, weights, bias, longest), *after]
    return list(stages)


def _longest_chunk(n_rows: int, clock: OutputClock) -> int:
    """Return up to which length of chunk the matrices of all phases fit into the file."""
    numbers = 0
    for n in range(_LONGEST_CHUNK + 1):
        numbers += clock.numerator * (n_rows + math.ceil(n / clock.step)) * (n_rows + n)
        if numbers > _MOST_NUMBERS:
            return n - 1
    return _LONGEST_CHUNK


def _can_join(model: Stage, scaler: Standardise) -> bool:
    """Say whether the model is a lagged filter and no more, whose centre has a value before scaling."""
    if not isinstance(model, LaggedFilter) or type(model).forward is not LaggedFilter.forward:
        return False
    return not bool(((scaler.gain == 0) & (model.centre != 0)).any())


def _passing_on(n_features: int) -> LaggedFilter:
    identity = LaggedFilter(n_features, n_features, 1)
    identity.weight.data[:, :, 0] = torch.eye(n_features)
    return identity


@torch.no_grad()
def _readout(scaler: Standardise, model: Any, n_channels: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centre, the weights of (lags, channels, outputs) and the bias, on unscaled channels."""
    device = scaler.centre.device
    centre = scaler.centre.new_zeros(n_channels)
    unscaled = torch.where(scaler.gain != 0, model.centre.to(device) / scaler.gain, 0.0)
    centre[scaler.columns] = scaler.centre + unscaled
    n_outputs, _, n_lags = model.weight.shape
    weights = centre.new_zeros(n_lags, n_channels, n_outputs)
    weights[:, scaler.columns] = model.weight.to(device).permute(2, 1, 0) * scaler.gain[:, None]
    return centre, weights, model.bias.to(device).clone()


class FoldedFilters(Stage):
    """Linear filters in series, less a centre, then weights on the last few rows.

    The state has a column for each channel. Its rows are the centred outputs that the weights still need,
    each filter's state, and the centre itself. `_advance` is linear in the state and the chunk, so its matrix
    for each short length and each phase of the clock is what it makes of an identity matrix.
    """

    weights: Tensor
    bias: Tensor
    matrices: Tensor
    input_clocks: list[tuple[int, int, int]]
    # Constants cost TorchScript nothing to look up.
    n_rows: Final[int]
    n_channels: Final[int]
    width: Final[int]
    longest: Final[int]
    n_phases: Final[int]

    def __init__(
        self, filters: Sequence[Stage], centre: Tensor, weights: Tensor, bias: Tensor, longest: int
    ) -> None:
        n_lags, n_channels, _ = weights.shape
        self.n_rows = n_lags + sum(len(stage.initial_state) for stage in filters)
        super().__init__((self.n_rows, n_channels))
        self.filters: Any = nn.ModuleList(filters)
        self.n_past = n_lags - 1
        self.n_channels = n_channels
        self.width = n_lags * n_channels
        self.longest = longest
        self.keep("weights", weights.flatten(0, 1))
        self.keep("bias", bias)
        self.to(centre.device)
        self.initial_state[-1] = centre

        self.input_clocks = [
            (clock.first, clock.numerator, clock.denominator) for clock in input_clocks(filters)
        ]
        self.n_phases = clock_of(filters).numerator
        self._tabulate()

    def clock(self) -> OutputClock | None:
        return clock_of(self.filters)

    def _tabulate(self) -> None:
        """Lay the matrices end to end, and note where each starts and how many outputs it gives."""
        matrices = []
        for n in range(self.longest + 1):
            identity = torch.eye(self.n_rows + n).to(self.bias)
            state, chunk = identity.split([self.n_rows, n])
            matrices += [self._advance(chunk, state, self.n_phases + phase) for phase in range(self.n_phases)]
        self.starts = list(accumulate((matrix.numel() for matrix in matrices), initial=0))
        self.counts = [len(matrix) - self.n_rows for matrix in matrices]
        self.keep("matrices", torch.cat([matrix.flatten() for matrix in matrices]))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n = x.size(0)
        if seen > 0 and n <= self.longest:  # the first sample also sets the filters' starting values
            entry = n * self.n_phases + seen % self.n_phases
            count = self.counts[entry]
            size = self.n_rows + n
            matrix = self.matrices.as_strided([self.n_rows + count, size], [size, 1], self.starts[entry])
            rows = matrix.mm(torch.cat([state, x]))
        else:
            rows = self._advance(x, state, seen)
            count = rows.size(0) - self.n_rows
        strides = [self.n_channels, 1]
        y = torch.addmm(self.bias, rows.as_strided([count, self.width], strides), self.weights)
        return y, rows.as_strided([self.n_rows, self.n_channels], strides, count * self.n_channels)

    def _advance(self, x: Tensor, state: Tensor, seen: int) -> Tensor:
        """Return the past and new centred outputs, then the rest of the next state: that is the last rows."""
        after: list[Tensor] = []
        start = self.n_past
        for index, stage in enumerate(self.filters):
            first, numerator, denominator = self.input_clocks[index]
            size = stage.initial_state.size(0)
            x, own = stage(x, state.narrow(0, start, size), outputs_due(seen, first, numerator, denominator))
            after.append(own)
            start += size
        centre = state[-1:]
        return torch.cat([state[: self.n_past], x - centre] + after + [centre])  # noqa: RUF005 - TorchScript
