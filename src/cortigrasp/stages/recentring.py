"""Recentre covariances on their running mean, causally and without labels.

The work is split in two, so that the part with memory runs once for all folds. `RunningCovariance` sums what
the recording has shown so far. `Recentre`, which is fitted, adds the training trials' mean and whitens.
"""

from typing import Self

import torch
from torch import Tensor

from cortigrasp.stages.base import FittedStage, Stage, due_in_chunk, outputs_due
from cortigrasp.stages.covariances import logarithm, traces, whitener
from cortigrasp.stages.linear import last_rows


def summaries(matrices: Tensor) -> Tensor:
    """Return each matrix over its trace, the log of the trace, and 1; or zeros for a flat window.

    Shape and size are averaged apart, so that one loud window cannot take the mean over.
    """
    power = traces(matrices).unsqueeze(2)
    safe = power.clamp(min=1e-200)
    parts = [matrices.flatten(2) / safe, safe.log(), torch.ones_like(safe)]
    return torch.cat(parts, 2) * (power > 0)


def mean_of(sums: Tensor, n_channels: int) -> Tensor:
    """Return the mean covariances that sums of `summaries` stand for."""
    means = sums / sums[:, :, -1:].clamp(min=1e-200)
    return (means[:, :, :-2] * means[:, :, -2:-1].exp()).unflatten(2, (n_channels, n_channels))


class RunningCovariance(Stage):
    """Append to each row the fading sum of the `summaries` of every `every`-th row up to it.

    A row is left out of the sum as an artefact where a channel's power is over 10 times its median in the
    last 9 such rows, or the total is under a tenth. A lasting change is thus followed after 5 of them.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row starts with (matrices * channels * channels). Any further columns are passed on.
    every : int
        Rows from one update to the next; windows that do not overlap are enough.
    decay : float
        What is left of the sum after an update, between 0 and 1.
    first : int
        The row of the first update. Those before it lack their past, and are not seen offline.
    least : int
        How many such rows must have come before the sum takes any.
    """

    def __init__(
        self, n_matrices: int, n_channels: int, every: int, decay: float, first: int = 0, least: int = 3
    ) -> None:
        self.n_sums = n_matrices * (n_channels**2 + 2)
        self.n_recent = 8
        super().__init__(
            (self.n_sums + self.n_recent * n_channels,),
            n_matrices=n_matrices,
            n_channels=n_channels,
            every=every,
            decay=decay,
            first=first,
            least=least,
        )
        self.shape = [n_matrices, n_channels, n_channels]
        self.width = n_matrices * n_channels**2
        self.outlasts_breaks = True
        self.every = every
        self.first = first
        self.least = least
        self.decay = float(decay)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        updates = x.index_select(0, due_in_chunk(x, seen, self.first, self.every, 1))
        sums, state = self.accumulate(updates, state)
        rows = torch.arange(x.shape[0], device=x.device) + seen
        n_updates = ((rows - self.first) // self.every + 1).clamp(min=0)
        latest = n_updates - outputs_due(seen, self.first, self.every, 1)
        return torch.cat([x, sums.index_select(0, latest)], 1), state

    def accumulate(self, updates: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums before the first update and after each, and the next state."""
        matrices = updates[:, : self.width].unflatten(1, self.shape)
        power = matrices.diagonal(dim1=2, dim2=3).sum(1)
        recent = torch.cat([state[self.n_sums :].view(self.n_recent, -1), power])
        terms = summaries(matrices).flatten(1) * self._is_typical(power, recent).unsqueeze(1)
        terms = torch.cat([state[: self.n_sums].unsqueeze(0), terms])
        index = torch.arange(terms.shape[0], device=terms.device, dtype=terms.dtype)
        age = index.unsqueeze(1) - index
        sums = (torch.pow(self.decay, age.clamp(min=0)) * (age >= 0)).mm(terms)
        return sums, torch.cat([last_rows(sums, 1).flatten(), last_rows(recent, self.n_recent).flatten()])

    def _is_typical(self, power: Tensor, recent: Tensor) -> Tensor:
        starts = torch.arange(power.shape[0], device=power.device).unsqueeze(1)
        around = recent[starts + torch.arange(self.n_recent + 1, device=power.device)]
        count = (around.sum(2) > 0).sum(1)  # the start, and flat windows, are zeros
        middle = torch.arange(self.n_recent + 1, device=power.device) == (count // 2).unsqueeze(1)
        median = (around.sort(dim=1, descending=True)[0] * middle.unsqueeze(2)).sum(1)
        not_loud = (power <= 10 * median).all(1)
        not_faint = 10 * power.sum(1) >= median.sum(1)
        return not_loud & not_faint & (count >= self.least)


class Recentre(FittedStage):
    """Whiten each covariance by the running mean that `RunningCovariance` has appended to its row.

    Parameters
    ----------
    n_matrices, n_channels : int
        An output row is (matrices * channels * channels).
    prior_weight : float
        For how many updates the training trials' mean counts. It is all there is when a recording starts.

    References
    ----------
    Zanini et al. (2018), IEEE Transactions on Biomedical Engineering 65:1107.
    """

    uses_labels = False
    prior: Tensor

    def __init__(self, n_matrices: int, n_channels: int, prior_weight: float) -> None:
        super().__init__(
            n_matrices * n_channels**2,
            n_matrices=n_matrices,
            n_channels=n_channels,
            prior_weight=prior_weight,
        )
        self.shape = [n_matrices, n_channels, n_channels]
        self.width = n_matrices * n_channels**2
        self.prior_weight = float(prior_weight)
        self.keep("prior", torch.zeros(n_matrices, n_channels**2 + 2), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        self.prior = summaries(x[:, : self.width].unflatten(1, self.shape)).mean(0)
        return self

    def transform(self, x: Tensor) -> Tensor:
        inverse_root = self.whiteners(x[:, self.width :])
        return (inverse_root @ x[:, : self.width].unflatten(1, self.shape) @ inverse_root).flatten(1)

    def whiteners(self, sums: Tensor) -> Tensor:
        """Return (rows, matrices, channels, channels) from the columns that hold the running sums."""
        sums = sums.unflatten(1, self.prior.shape)
        # The training mean gives way as the recording's own weight grows.
        prior_weight = self.prior_weight**2 / (self.prior_weight + sums[:, :, -1:])
        return whitener(mean_of(sums + prior_weight * self.prior, self.shape[1]))[0]


class RecentredLogarithm(Stage):
    """Give each covariance's tangent vector at the recording's own running mean, with nothing to fit.

    Other people's mean says little of a new person's. Without it a trial's features are the same in every
    fold, and are computed once. The window itself counts a little, so that there is a mean from the start.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row is that of `RunningCovariance`, and an output row that of `TangentSpace`.
    """

    upper: Tensor
    weights: Tensor

    def __init__(self, n_matrices: int, n_channels: int) -> None:
        super().__init__(n_matrices=n_matrices, n_channels=n_channels)
        self.shape = [n_matrices, n_channels, n_channels]
        self.width = n_matrices * n_channels**2
        row, column = torch.triu_indices(n_channels, n_channels)
        self.keep("weights", (row != column).double() * (2**0.5 - 1) + 1)
        self.register_buffer("upper", row * n_channels + column, persistent=False)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        matrices = x[:, : self.width].unflatten(1, self.shape)
        sums = x[:, self.width :].unflatten(1, (self.shape[0], -1)) + 0.1 * summaries(matrices)
        inverse_root, missing = whitener(mean_of(sums, self.shape[1]))
        logs = logarithm(inverse_root @ matrices @ inverse_root + missing)
        return (logs.flatten(2).index_select(2, self.upper) * self.weights).flatten(1), state


class RecentreWaveform(FittedStage):
    """Whiten a window's channels by the mean of its covariance in one band, for a network.

    An input row holds that covariance, the window, and the running sums if there are any. With none, the
    training trials' mean is used alone. Each channel's mean over the window is removed.

    Parameters
    ----------
    n_samples, n_channels : int
        An output row is (samples * channels).
    prior_weight : float
        As in `Recentre`.

    References
    ----------
    He and Wu (2020), IEEE Transactions on Biomedical Engineering 67:399.
    """

    uses_labels = False

    def __init__(self, n_samples: int, n_channels: int, prior_weight: float) -> None:
        super().__init__(
            n_samples * n_channels, n_samples=n_samples, n_channels=n_channels, prior_weight=prior_weight
        )
        self.shape = [n_samples, n_channels]
        self.recentre = Recentre(1, n_channels, prior_weight)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        self.recentre.fit(x, labels)
        return self

    def transform(self, x: Tensor) -> Tensor:
        start = self.recentre.width
        stop = start + self.n_outputs
        windows = x[:, start:stop].unflatten(1, self.shape)
        windows = windows - windows.mean(1, keepdim=True)
        if x.shape[1] == stop:
            no_sums = torch.zeros_like(self.recentre.prior)
            return (windows @ self.recentre.whiteners(no_sums)[0, 0]).flatten(1)
        return torch.bmm(windows, self.recentre.whiteners(x[:, stop:])[:, 0]).flatten(1)
