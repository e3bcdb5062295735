"""Small linear stages: references, delays, lags, scaling and moving averages."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cortigrasp.stages.base import OutputClock, Stage, due_in_chunk, exporting, outputs_due

_SHORT_CHUNK = 64  # samples
_LARGEST_BAND = 2**15  # numbers
_BLOCK = 32  # samples that one matrix product averages
_MOST_SPANS = 7
_FORGOTTEN = 40  # spans, after which a sample's weight is below rounding


def last_rows(joined: Tensor, count: int) -> Tensor:
    """Return the history that the next chunk needs."""
    return joined.narrow(0, joined.size(0) - count, count)


def lagged_rows(joined: Tensor, count: int, n_lags: int) -> Tensor:
    """Return the windows that end at the last `count` rows, as (count, lags * columns), oldest lag first."""
    ends = torch.arange(count, device=joined.device) + (joined.shape[0] - count)
    return joined[ends.unsqueeze(1) + torch.arange(1 - n_lags, 1, device=joined.device)].flatten(1)


class AverageReference(Stage):
    """Subtract the mean over channels."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x - x.mean(1, keepdim=True), state


class SpatialFilter(Stage):
    """Mix channels by a fixed matrix: ICA, a reference and a choice of channels are all one."""

    matrix: Tensor

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__(n_inputs=n_inputs, n_outputs=n_outputs)
        self.keep("matrix", torch.eye(n_inputs, n_outputs), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x.mm(self.matrix), state


class Resample(Stage):
    """Read a band-limited signal every numerator / denominator samples, interpolating linearly."""

    band: Tensor

    def __init__(self, numerator: int, denominator: int, n_channels: int) -> None:
        super().__init__((1, n_channels), numerator=numerator, denominator=denominator, n_channels=n_channels)
        self.numerator = numerator
        self.denominator = denominator
        # Interpolation as a matrix, for one period of the clock and a short chunk more.
        n_inputs = numerator + _SHORT_CHUNK
        n_outputs = outputs_due(n_inputs, 0, numerator, denominator)
        self.longest = _SHORT_CHUNK if denominator > 1 and n_inputs * n_outputs <= _LARGEST_BAND else -1
        band = torch.zeros(0)
        if self.longest > 0:
            identity = torch.eye(n_inputs + 1, dtype=torch.float64)
            band = self._interpolate(identity, identity[1:], 0)
        self.keep("band", band)

    def clock(self) -> OutputClock:
        return OutputClock(0, self.numerator, self.denominator)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        if not exporting() and self.denominator == 1:
            return x[-seen % self.numerator :: self.numerator], state
        joined = torch.cat([state, x])
        n = x.shape[0]
        if not exporting() and n <= self.longest:
            phase = seen % self.numerator
            done = outputs_due(phase, 0, self.numerator, self.denominator)
            count = outputs_due(phase + n, 0, self.numerator, self.denominator) - done
            width = self.band.size(1)
            y = self.band.as_strided([count, n + 1], [width, 1], done * width + phase).mm(joined)
        else:
            y = self._interpolate(joined, x, seen)
        return y, last_rows(joined, 1)

    def _interpolate(self, joined: Tensor, x: Tensor, seen: int) -> Tensor:
        """`joined` is the chunk `x` with the sample before it in front."""
        positions = due_in_chunk(x, seen, 0, self.numerator, self.denominator)
        before = (positions + (self.denominator - 1)) // self.denominator
        back = (before * self.denominator - positions).to(x.dtype).unsqueeze(1) / self.denominator
        return torch.lerp(joined.index_select(0, before + 1), joined.index_select(0, before), back)


class Difference(Stage):
    """The backward difference, per second; zero at the first sample."""

    def __init__(self, sfreq: float, n_channels: int) -> None:
        super().__init__((1, n_channels), history=1, sfreq=sfreq, n_channels=n_channels)
        self.sfreq = float(sfreq)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        if exporting() or seen == 0:
            first = x * (torch.arange(x.shape[0], device=x.device) == 0).unsqueeze(1)
            state = state + first.sum(0) * (1 - min(seen, 1))
        joined = torch.cat([state, x])
        return (x - joined.narrow(0, 0, x.shape[0])) * self.sfreq, last_rows(joined, 1)


class Delay(Stage):
    """Give each input `n_samples` later."""

    def __init__(self, n_samples: int, n_channels: int) -> None:
        super().__init__((n_samples, n_channels), n_samples, n_samples=n_samples, n_channels=n_channels)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x])
        return joined.narrow(0, 0, x.shape[0]), last_rows(joined, self.history)


class Standardise(Stage):
    """Pick the selected features, and scale them as in training."""

    columns: Tensor
    centre: Tensor
    gain: Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__(n_features=n_features)
        self.register_buffer("columns", torch.arange(n_features))
        self.keep("centre", torch.zeros(n_features), stored=True)
        self.keep("gain", torch.ones(n_features), stored=True)

    @classmethod
    def of(cls, columns: Tensor, centre: Tensor, gain: Tensor) -> "Standardise":
        stage = cls(len(columns)).to(columns.device)
        stage.load_state_dict({"columns": columns, "centre": centre, "gain": gain})
        return stage

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return (x.index_select(1, self.columns) - self.centre) * self.gain, state


class Lags(Stage):
    """Lay the last `n_lags` inputs side by side, oldest first, for a decoder that sees one row at a time."""

    def __init__(self, n_lags: int, n_channels: int) -> None:
        super().__init__((n_lags - 1, n_channels), n_lags - 1, n_lags=n_lags, n_channels=n_channels)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x])
        return lagged_rows(joined, x.shape[0], self.history + 1), last_rows(joined, self.history)


def history_spans(longest: float) -> list[float]:
    """Return spans from 1 sample to `longest`, each about twice the last, or more where seven are too few."""
    if longest <= 1:
        return [1.0]
    count = min(max(round(math.log2(longest)), 1) + 1, _MOST_SPANS)
    return np.geomspace(1, longest, count).round(3).tolist()


class MovingAverages(Stage):
    """Give each input's exponential moving average for each span, ordered by span, then input.

    A sample that lies k steps back has the weight (1 - 1 / span)^k, and the weights of the samples so far
    sum to one. So a span of 1 is the input itself, and an offset causes no transient at the start.

    Parameters
    ----------
    spans : list of float
        In samples, each at least 1.
    n_channels : int
        The number of inputs.

    Examples
    --------
    >>> from cortigrasp.stages.base import run_stages
    >>> run_stages([MovingAverages([1, 2], 1)], [torch.tensor([[3.0], [0.0]]).double()]).tolist()
    [[3.0, 3.0], [0.0, 1.0]]
    """

    impulse: Tensor
    fading: Tensor
    leaps: Tensor

    def __init__(self, spans: Sequence[float], n_channels: int) -> None:
        # The state holds the weighted sums. Its last column sums the weights themselves.
        super().__init__((len(spans), 1, n_channels + 1), spans=list(spans), n_channels=n_channels)
        self.block = _BLOCK
        decay = 1 - 1 / np.array(spans, dtype=float)[:, None, None]
        steps = np.arange(_BLOCK)
        delay = np.subtract.outer(steps, steps)
        doublings = np.arange(math.ceil(math.log2(_FORGOTTEN * max(spans))))
        leaps = decay ** (2.0 ** doublings[:, None, None, None])
        self.keep("impulse", np.tril(decay ** delay.clip(0)))
        self.keep("fading", decay ** (steps[:, None] + 1))
        self.keep("leaps", np.where(leaps < 1e-100, 0, leaps))  # subnormals are slow

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        counted = torch.cat([x, x.new_ones(x.shape[0], 1)], dim=1)
        if exporting() or x.shape[0] == 0:
            sums, state = self._by_doubling(counted, state)
        elif x.shape[0] == 1:  # the live step
            state = torch.addcmul(counted, self.fading[:, :1], state)
            sums = state
        else:
            sums, state = self._by_blocks(counted, state)
        averages = sums[:, :, :-1] / sums[:, :, -1:]
        return averages.transpose(0, 1).flatten(1), state

    def _by_blocks(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = []
        for block in x.split(self.block):
            n = block.shape[0]
            sums = torch.addcmul(self.impulse[:, :n, :n] @ block, self.fading[:, :n], state)
            state = sums[:, n - 1 :]
            parts.append(sums)
        return torch.cat(parts, dim=1), state.clone()

    def _by_doubling(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """An exported graph has no loop over time. The rows are zero, the state, and then the inputs."""
        n = x.shape[0]
        sums = torch.cat([torch.zeros_like(state), state, x.expand(state.shape[0], -1, -1)], dim=1)
        rows = torch.arange(n + 2, device=x.device)
        for k in range(self.leaps.shape[0]):
            earlier = sums.index_select(1, (rows - (1 << k)).clamp(min=0))
            sums = torch.addcmul(sums, self.leaps[k], earlier)
        return sums.narrow(1, 2, n), sums.index_select(1, rows.narrow(0, n + 1, 1))
