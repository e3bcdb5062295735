"""The step that every part of a chain is made of."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn


class OutputClock(NamedTuple):
    """Output k stands at input position first + k * numerator / denominator."""

    first: int = 0
    numerator: int = 1
    denominator: int = 1

    @classmethod
    def between(cls, sfreq: float, output_sfreq: float) -> "OutputClock":
        step = Fraction(sfreq / output_sfreq).limit_denominator(1000)
        return cls(0, step.numerator, step.denominator)

    @property
    def step(self) -> float:
        return self.numerator / self.denominator

    def positions(self, n_outputs: int) -> NDArray[np.float64]:
        return self.first + np.arange(n_outputs) * self.numerator / self.denominator


def outputs_due(seen: int, first: int, numerator: int, denominator: int) -> int:
    """Count the outputs of a clock that `seen` samples allow."""
    return max(((seen - 1 - first) * denominator + numerator) // numerator, 0)


def due_in_chunk(chunk: Tensor, seen: int, first: int, numerator: int, denominator: int) -> Tensor:
    """Return the positions of the chunk's outputs, from its first sample, times the denominator."""
    done = outputs_due(seen, first, numerator, denominator)
    count = max(outputs_due(seen + chunk.shape[0], first, numerator, denominator) - done, 0)
    start = (first - seen) * denominator + done * numerator
    return torch.arange(count, device=chunk.device) * numerator + start


def exporting() -> bool:
    """Say whether torch.export is tracing, which allows no branch on a chunk's length or position."""
    if torch.jit.is_scripting():
        return False
    else:
        return torch.compiler.is_exporting()


class Stage(nn.Module):
    """A causal step: `forward(x, state, seen) -> (y, state)`.

    `x` is (samples, inputs), float64 and of any length. `seen` counts the raw samples that the chain had
    before this chunk. A stage must script, and must give the same output for any chunking. It is rebuilt
    from `settings()` and its state dict. `history` is how many earlier inputs an output needs.
    """

    initial_state: Tensor

    def __init__(self, state_shape: tuple[int, ...] = (0,), history: int = 0, **settings: Any) -> None:
        super().__init__()
        self.history = history
        self._settings = settings
        self.register_buffer("initial_state", torch.zeros(state_shape, dtype=torch.float64), persistent=False)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, fit for JSON."""
        return self._settings

    def clock(self) -> OutputClock | None:
        """The outputs' times, for a stage that changes the rate."""
        return None

    def keep(self, name: str, values: Any, *, stored: bool = False) -> None:
        """Register a float64 buffer; one that the settings determine is not stored."""
        self.register_buffer(
            name, torch.as_tensor(values, dtype=torch.float64).contiguous(), persistent=stored
        )
