"""Stages that are made of other stages or modules."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cortigrasp.errors import CortigraspError
from cortigrasp.stages._stage import OutputClock, Stage, clock_of, input_clocks, outputs_due, settle_of


class _Composite(Stage):
    """Holds stages, and lays their states end to end in one vector."""

    def __init__(self, stages: Sequence[Stage], history: int) -> None:
        super().__init__(history=history)
        self.stages: Any = nn.ModuleList(stages)
        stateful = [stage for stage in stages if stage.initial_state.numel()]
        self.outlasts_breaks = bool(stateful) and all(stage.outlasts_breaks for stage in stateful)
        _gather_initial_state(self)
        # A part's initial state may depend on its stored tensors.
        self.register_load_state_dict_post_hook(_gather_initial_state)

    def settings(self) -> dict[str, Any]:
        return {"stages": list(self.stages)}


def _gather_initial_state(composite: _Composite, *_: object) -> None:
    parts = [stage.initial_state.flatten() for stage in composite.stages]
    if parts:
        composite.initial_state = torch.cat(parts)


class Sequential(_Composite):
    """Run stages in series, as one stage. With no stage at all it passes its input on.

    Parameters
    ----------
    stages : list of Stage
        Each takes the output of the one before. `stages[i]` gives them back.

    Examples
    --------
    >>> from cortigrasp.stages import Delay, run_stages
    >>> twice = Sequential([Delay(1, 1), Delay(1, 1)])
    >>> run_stages([twice], [torch.ones(3, 1).double()]).flatten().tolist()
    [0.0, 0.0, 1.0]
    """

    input_clocks: list[tuple[int, int, int]]

    def __init__(self, stages: Sequence[Stage]) -> None:
        super().__init__(stages, _history_in_series(stages))
        self.settle = settle_of(stages)
        self.input_clocks = [
            (clock.first, clock.numerator, clock.denominator) for clock in input_clocks(stages)
        ]

    def clock(self) -> OutputClock | None:
        clock = clock_of(self.stages)
        return None if clock == OutputClock() else clock

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        after = [state[:0]]
        start = 0
        for index, stage in enumerate(self.stages):
            first, numerator, denominator = self.input_clocks[index]
            size = stage.initial_state.numel()
            own = state.narrow(0, start, size).view_as(stage.initial_state)
            x, own = stage(x, own, outputs_due(seen, first, numerator, denominator))
            after.append(own.flatten())
            start += size
        return x, torch.cat(after)


def _history_in_series(stages: Sequence[Stage]) -> int:
    history = 0
    for stage in stages:
        clock = stage.clock() or OutputClock()
        history = -(-history * clock.denominator // clock.numerator) + stage.history  # rounded up
    return history


class Parallel(_Composite):
    """Give the same input to several stages, and join their outputs column by column, in their order.

    For a weighted blend, follow it with a `SpatialFilter`. `Sequential([])` is a branch that changes nothing.

    Parameters
    ----------
    stages : list of Stage
        At least one. All must give their outputs at the same times.

    Examples
    --------
    >>> from cortigrasp.stages import Delay, run_stages
    >>> now_and_before = Parallel([Sequential([]), Delay(1, 1)])
    >>> run_stages([now_and_before], [torch.ones(2, 1).double()]).tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """

    def __init__(self, stages: Sequence[Stage]) -> None:
        clocks = {stage.clock() or OutputClock() for stage in stages}
        if len(clocks) != 1:
            raise CortigraspError(
                "Parallel needs at least one stage, and all must give their outputs at the same times, not "
                f"{sorted(clocks)}. Give every branch the same window and step."
            )
        super().__init__(stages, max(stage.history for stage in stages))
        self.settle = max(stage.settle for stage in stages)

    def clock(self) -> OutputClock | None:
        return self.stages[0].clock()

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        outputs: list[Tensor] = []
        after: list[Tensor] = []
        start = 0
        for stage in self.stages:
            size = stage.initial_state.numel()
            y, own = stage(x, state.narrow(0, start, size).view_as(stage.initial_state), seen)
            outputs.append(y)
            after.append(own.flatten())
            start += size
        return torch.cat(outputs, dim=1), torch.cat(after)


class Rowwise(Stage):
    """Use a module with no memory, such as a classifier, as a stage.

    Parameters
    ----------
    model : torch.nn.Module
        It maps (rows, inputs) to (rows, outputs), each row by itself.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def settings(self) -> dict[str, Any]:
        return {"model": self.model}

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self.model(x), state
