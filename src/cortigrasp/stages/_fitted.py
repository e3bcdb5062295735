"""The stages that learn from the training trials of each fold."""

from typing import Any, Self

from torch import Tensor

from cortigrasp.stages._stage import Stage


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
