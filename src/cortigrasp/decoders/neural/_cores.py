"""The networks proper. Each is a stage, and has `batch` for training on (crops, time, inputs) from rest."""

import torch
from torch import Tensor, nn

from cortigrasp.stages import Stage
from cortigrasp.stages._linear import last_rows
from cortigrasp.stages._stage import exporting


def _silent_head(n_hidden: int, n_targets: int) -> nn.Linear:
    """An untrained network then adds nothing to what it starts from."""
    head = nn.Linear(n_hidden, n_targets)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return head


class GRUCore(Stage):
    """One recurrent layer, and a linear readout."""

    def __init__(self, n_inputs: int, n_targets: int, hidden: int) -> None:
        super().__init__((hidden,))
        self.gru = nn.GRU(n_inputs, hidden, batch_first=True)
        self.head = _silent_head(hidden, n_targets)

    def batch(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x)[0])

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        if exporting():
            hidden, state = self._looped(x, state)
        elif x.shape[0] == 0:
            hidden = x.new_zeros(0, state.shape[0])
        else:
            hidden = self.gru(x[None], state[None, None].clone())[0][0]
            state = hidden[-1]
        return self.head(hidden), state

    @torch.jit.unused
    def _looped(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """torch.export unrolls `nn.GRU` to the example's length, but keeps a `while_loop`."""
        n, weights = x.shape[0], list(self.gru.parameters())
        padded = torch.cat([x, x.new_zeros(2, x.shape[1])])  # never 0 or 1 rows, on which it would specialise

        def step(time: Tensor, last: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            last = torch.gru_cell(padded.index_select(0, time[None]), last, *weights)
            return time + 1, last, hidden.index_copy(0, time[None], last)

        start = (x.new_zeros((), dtype=torch.int64), state[None].clone(), x.new_zeros(n + 2, len(state)))
        # A tensor, because the loop refuses a length that depends on the samples seen, as behind a window.
        stop = x.new_full((), n, dtype=torch.int64)
        _, last, hidden = torch.while_loop(lambda time, last, hidden: time < stop, step, start)
        return hidden.narrow(0, 0, n), last[0]


class _Dilated(nn.Module):
    """A residual convolution with two taps, `dilation` apart. Its output is that much shorter."""

    def __init__(self, hidden: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.mix = nn.Linear(2 * hidden, hidden)

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-2] - self.dilation
        past, present = x.narrow(-2, 0, length), x.narrow(-2, self.dilation, length)
        return present + nn.functional.gelu(self.mix(torch.cat([past, present], dim=-1)))


class TCNCore(Stage):
    """Causal convolutions whose dilations double until they span `n_lags`."""

    def __init__(self, n_inputs: int, n_targets: int, hidden: int, n_lags: int) -> None:
        # Two rows more than the lags need, since torch.export would specialise on a length of 0 or 1.
        super().__init__(((n_lags + 1) * n_inputs,), n_lags - 1)
        dilations: list[int] = []
        while sum(dilations) < n_lags - 1:
            dilations.append(min(2 ** len(dilations), n_lags - 1 - sum(dilations)))
        self.layers = nn.Sequential(
            nn.Linear(n_inputs, hidden),
            nn.GELU(),
            *(_Dilated(hidden, dilation) for dilation in dilations),
            _silent_head(hidden, n_targets),
        )

    def batch(self, x: Tensor) -> Tensor:
        return self.layers(nn.functional.pad(x, (0, 0, self.history, 0)))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state.view(self.history + 2, -1), x])
        return self.layers(joined).narrow(0, 2, x.shape[0]), last_rows(joined, self.history + 2).flatten()
