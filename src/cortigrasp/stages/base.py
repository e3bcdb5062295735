"""The step that every part of a chain is made of: fixed, fitted in each fold, or made of others."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError


class OutputClock(NamedTuple):
    """When a stage gives its outputs: output k stands at input position first + k * numerator / denominator.

    Examples
    --------
    >>> OutputClock.between(250, 100).positions(3).tolist()
    [0.0, 2.5, 5.0]
    """

    first: int = 0
    numerator: int = 1
    denominator: int = 1

    @classmethod
    def between(cls, sfreq: float, output_sfreq: float) -> "OutputClock":
        """Return the clock that takes `sfreq` to `output_sfreq`, both in Hz."""
        step = Fraction(sfreq / output_sfreq).limit_denominator(1000)
        return cls(0, step.numerator, step.denominator)

    @property
    def step(self) -> float:
        """The number of inputs from one output to the next."""
        return self.numerator / self.denominator

    def positions(self, n_outputs: int) -> Array:
        """Return the input positions of the first `n_outputs` outputs."""
        return self.first + np.arange(n_outputs) * self.numerator / self.denominator

    def then(self, later: "OutputClock") -> "OutputClock":
        """Return the clock of this stage and a `later` one together."""
        if later == OutputClock():
            return self
        if self == OutputClock():
            return later
        if self.denominator != 1 or later.denominator != 1:
            raise CortigraspError(
                "Two stages may change the rate only if both step by a whole number of inputs, and these "
                f"step by {self.step:g} and {later.step:g}. Choose rates that divide each other."
            )
        return OutputClock(self.first + later.first * self.numerator, self.numerator * later.numerator)


def outputs_due(seen: int, first: int, numerator: int, denominator: int) -> int:
    """Count the outputs of a clock that `seen` inputs allow."""
    if first == 0 and numerator == denominator:
        return seen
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
    """A causal step with explicit state: `y, state = stage(x, state, seen)`.

    `x` is (samples, inputs), float64 and of any length, zero included. `seen` counts the rows that this
    stage was given before. The first call takes `initial_state`. A stage must compile with TorchScript, and
    must give the same output for any chunking. It is rebuilt from `settings()` and its state dict.

    Parameters
    ----------
    state_shape : tuple of int
        The shape of the state.
    history : int
        How many earlier rows an output needs, at the output's rate.
    **settings
        The subclass's constructor arguments: numbers, text, other stages, or lists and dicts of them.

    Attributes
    ----------
    initial_state : Tensor
        The state before the first sample.
    settle : int
        For a recursive stage, the inputs until a disturbance has fallen to 1%.
    outlasts_breaks : bool
        Whether the state is kept over a gap, a fault or a cut within one recording, where `seen` starts
        again from 0. It is for statistics that take minutes to gather.

    Examples
    --------
    >>> class Double(Stage):
    ...     def forward(self, x, state, seen):
    ...         return 2 * x, state
    >>> run_stages([Double()], [torch.ones(1, 2)]).tolist()
    [[2.0, 2.0]]
    """

    initial_state: Tensor

    def __init__(self, state_shape: tuple[int, ...] = (0,), history: int = 0, **settings: Any) -> None:
        super().__init__()
        self.history = int(history)
        self.settle = 0
        self.outlasts_breaks = False
        self._settings = settings
        self.register_buffer("initial_state", torch.zeros(state_shape, dtype=torch.float64), persistent=False)

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return self._settings

    def clock(self) -> OutputClock | None:
        """Return the outputs' times, for a stage that changes the rate."""
        return None

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `nn.Module.to`. Each fold makes new stages, so a move to a GPU is not waited for."""
        if len(args) == 1 and isinstance(args[0], torch.device) and args[0].type != "cpu":
            kwargs.setdefault("non_blocking", True)
        return super().to(*args, **kwargs)

    def keep(self, name: str, values: Any, *, stored: bool = False) -> None:
        """Register a float64 buffer; one that the settings determine is not stored."""
        buffer = torch.as_tensor(values, dtype=torch.float64).contiguous()
        self.register_buffer(name, buffer, persistent=stored)


def clock_of(stages: Iterable[Stage]) -> OutputClock:
    """Return the clock of stages in series."""
    clock = OutputClock()
    for stage in stages:
        clock = clock.then(stage.clock() or OutputClock())
    return clock


def input_clocks(stages: Sequence[Stage]) -> list[OutputClock]:
    """Return when each of some stages in series gets its inputs, counted in the first one's inputs."""
    return [clock_of(stages[:index]) for index in range(len(stages))]


def settle_of(stages: Sequence[Stage]) -> int:
    """Return the inputs until a disturbance has fallen to 1% in the recursive ones of stages in series."""
    clocks = input_clocks(stages)
    return sum(round(stage.settle * clock.step) for stage, clock in zip(stages, clocks, strict=True))


@contextmanager
def differentiable_on_gpus() -> Iterator[None]:
    """Do without cuDNN while gradients are recorded. Its recurrent layers have none in evaluation mode."""
    if not (torch.is_grad_enabled() and torch.backends.cudnn.enabled):
        yield
        return
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = True


@differentiable_on_gpus()
def run_stages(stages: Sequence[Stage], chunks: Iterable[Tensor]) -> Tensor:
    """Step stages in series from their initial states through consecutive chunks, and join the outputs."""
    states = [stage.initial_state for stage in stages]
    seen = [0] * len(stages)
    outputs = []
    for chunk in chunks:
        x = chunk
        for index, stage in enumerate(stages):
            n_inputs = len(x)
            x, states[index] = stage(x, states[index], seen[index])
            seen[index] += n_inputs
        outputs.append(x.contiguous())
    return torch.cat(outputs)


class FittedStage(Stage):
    """A stage that turns each row into another, with numbers that `fit` learns from training trials.

    A subclass gives `fit` and `transform`. Its constructor takes sizes and settings alone, and registers
    whatever `fit` sets with `keep(..., stored=True)`. Each fold fits its own copy, which never sees a test
    trial. `transform` must compile with TorchScript if the decoder is to be exported.

    Parameters
    ----------
    n_outputs : int
        The number of columns that `transform` gives.
    **settings
        The subclass's constructor arguments.

    Attributes
    ----------
    uses_labels : bool
        Whether `fit` looks at the labels. If so, it is repeated for every permutation of them.

    Examples
    --------
    >>> import torch
    >>> class Centre(FittedStage):
    ...     uses_labels = False
    ...     def __init__(self, n_inputs):
    ...         super().__init__(n_inputs, n_inputs=n_inputs)
    ...         self.keep("mean", torch.zeros(n_inputs), stored=True)
    ...     def fit(self, x, labels):
    ...         self.mean = x.mean(0)
    ...         return self
    ...     def transform(self, x):
    ...         return x - self.mean
    >>> x = torch.tensor([[1.0], [3.0]])
    >>> Centre(1).fit(x, torch.tensor([0, 1])).transform(x).tolist()
    [[-1.0], [1.0]]
    """

    uses_labels = True

    def __init__(self, n_outputs: int, /, **settings: Any) -> None:
        super().__init__(**settings)
        self.n_outputs = n_outputs

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        """Learn from `x` (trials, inputs) and each trial's class, counted from 0."""
        raise NotImplementedError

    def transform(self, x: Tensor) -> Tensor:
        """Take (rows, inputs) to (rows, outputs), each row by itself."""
        raise NotImplementedError

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self.transform(x), state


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
    >>> from cortigrasp.stages import Delay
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
    >>> from cortigrasp.stages import Delay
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
