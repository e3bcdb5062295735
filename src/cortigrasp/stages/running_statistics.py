"""Sums that forget, and which samples may enter them: none from a fault, and none from a long hold."""

import torch
from torch import Tensor

from cortigrasp.stages.base import Stage, exporting

PIECE = 256  # rows; with a decay of at most 1 a row, the exponentials of `leaky_sum` stay finite
SAME = 1e-6  # of a feature's SD: a smaller step counts as none
_LEVEL_SECONDS = 10.0
_LEVEL_PRIOR_SECONDS = 1.0
_ARTEFACT_SECONDS = 0.5
_SLOWEST_MOVEMENT_SECONDS = 1.0
_FASTEST_MOVEMENT_SECONDS = 0.25
_ACTIVITY_SECONDS = 2.0


def leaky_sum(before: Tensor, inflow: Tensor, decay: Tensor) -> Tensor:
    """Return s[t] = exp(-decay[t]) s[t - 1] + inflow[t], with s[0] = `before` as an extra first row.

    `before` is (columns,), `inflow` is (rows, columns), and `decay` broadcasts over the columns.
    """
    terms = torch.cat([before.unsqueeze(0), inflow])
    elapsed = torch.cat([decay.new_zeros(1, decay.shape[1]), decay]).cumsum(0)
    if exporting():
        # An exported program cannot cut a long chunk into pieces, so it sums in logarithms.
        gains = (terms.clamp(min=1e-300).log() + elapsed).logcumsumexp(0)
        losses = ((-terms).clamp(min=1e-300).log() + elapsed).logcumsumexp(0)
        return (gains - elapsed).exp() - (losses - elapsed).exp()
    growth = elapsed.exp()
    return (terms * growth).cumsum(0) / growth


def leaky_mean(before: Tensor, values: Tensor, decay: Tensor) -> Tensor:
    """Return the exponential average, laid out as by `leaky_sum`. A row with no decay is passed over."""
    return leaky_sum(before, -torch.expm1(-decay) * values, decay)


def after_each(sums: Tensor) -> Tensor:
    """Return the value after each row of the chunk."""
    return sums.narrow(0, 1, sums.shape[0] - 1)


def before_each(sums: Tensor) -> Tensor:
    """Return the value before each row of the chunk."""
    return sums.narrow(0, 0, sums.shape[0] - 1)


def ramp(values: Tensor, zero_at: float, one_at: float) -> Tensor:
    """Go linearly from 0 to 1. A hard threshold would let rounding, and so the chunking, decide."""
    return ((values - zero_at) / (one_at - zero_at)).clamp(0.0, 1.0)


def decay_per_row(seconds: float, sfreq: float) -> float:
    """Return the decay that forgets with this time constant, or within a row if that is longer."""
    return min(1.0 / (seconds * sfreq), 1.0)


def warm_rows(z: Tensor, seen: int, warm_up: int) -> Tensor:
    """Return (rows, 1): 0 for the first `warm_up` rows, whose windows lack their past, else 1."""
    places = torch.arange(z.shape[0], device=z.device) + seen
    return (places >= warm_up).to(z.dtype).unsqueeze(1)


class FaultScreen(Stage):
    """Take standardised features to three values each: its weight, whether it is dead, and its last step.

    A sample has no weight while it lies further than `limit` from the feature's recent level, for a moment
    after that, while many features do so at once, or once it has not changed for `flat_rows`. The level
    catches up with a lasting shift, so the larger a shift is, the longer it must last to be believed.
    """

    limit: Tensor
    flat_rows: Tensor
    goes_silent: Tensor

    def __init__(self, n_features: int, sfreq: float, warm_up: int) -> None:
        super().__init__((6, n_features))
        self.warm_up = warm_up
        self.same = SAME
        self.level_decay = decay_per_row(_LEVEL_SECONDS, sfreq)
        self.level_prior = _LEVEL_PRIOR_SECONDS * sfreq
        self.artefact_decay = decay_per_row(_ARTEFACT_SECONDS, sfreq)
        self.keep("limit", torch.full((n_features,), 6.0), stored=True)
        self.keep("flat_rows", torch.full((n_features,), float(sfreq)), stored=True)
        self.keep("goes_silent", torch.zeros(n_features), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        warm = warm_rows(x, seen, self.warm_up)
        values = torch.cat([state[0:1], x])
        steps = (x - before_each(values)) * warm

        # `age` counts the warm rows, and `moved` is the age at which each feature last changed.
        age = torch.cat([state[1:2], warm.expand_as(x)]).cumsum(0)
        changes = after_each(age) * (steps.abs() > self.same)
        moved = torch.cat([state[2:3], changes]).cummax(0)[0]
        is_flat = after_each(age - moved) > self.flat_rows
        # A unit that fell silent in training too is dead only if it has never fired.
        is_dead = is_flat & ((self.goes_silent == 0) | (after_each(moved) == 0))
        # When nearly all stand still, the cause is a dropout and not the electrodes.
        is_dead = is_dead & (is_flat.to(x.dtype).mean(1, keepdim=True) < 0.9)

        decay = warm * self.level_decay
        level_sum = leaky_sum(state[3], x * warm, decay)
        level_weight = leaky_sum(state[4], warm.expand_as(x), decay)
        prior = self.level_prior * (-age * self.level_decay).exp()
        level = before_each(level_sum / (level_weight + prior))
        outlier = ramp((x - level).abs() / self.limit, 0.8, 1.0)
        trouble = leaky_mean(state[5], outlier, warm * self.artefact_decay)
        suspect = torch.maximum(outlier, ramp(after_each(trouble), 0.05, 0.2))
        widespread = ramp((suspect * ~is_flat).mean(1, keepdim=True), 0.25, 0.5)

        weight = warm * (1 - suspect) * (1 - widespread) * ~is_flat
        carried = torch.stack([values[-1], age[-1], moved[-1], level_sum[-1], level_weight[-1], trouble[-1]])
        return torch.cat([weight, is_dead * warm, steps], dim=1), carried

    def clean_steps(self, steps: Tensor, weight: Tensor) -> Tensor:
        """Return the steps with those into, within and out of a fault taken out."""
        return steps * weight * ramp(steps.abs() / self.limit, 2.0, 1.6)


class MovementBand(Stage):
    """Take a signal's steps to its part at the pace of movements, about 0.15 to 0.6 Hz.

    Working from steps, it knows nothing of the signal's level, and a fault is removed by zeroing its steps.
    """

    def __init__(self, n_columns: int, sfreq: float, warm_up: int) -> None:
        super().__init__((2, n_columns))
        self.warm_up = warm_up
        self.slow_decay = decay_per_row(_SLOWEST_MOVEMENT_SECONDS, sfreq)
        self.fast_decay = decay_per_row(_FASTEST_MOVEMENT_SECONDS, sfreq)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        warm = warm_rows(x, seen, self.warm_up)
        high_passed = leaky_sum(state[0], x * warm, warm * self.slow_decay)
        smoothed = leaky_mean(state[1], after_each(high_passed), warm * self.fast_decay)
        return after_each(smoothed), torch.stack([high_passed[-1], smoothed[-1]])


class ActivityMeter(Stage):
    """Take the features' steps to (rows, 1): how much they swing together, as a share of what is `usual`.

    The swing along the leading `axes` is measured against the features' noise from row to row, so a change
    of gain does not look like a rest.
    """

    axes: Tensor
    usual: Tensor

    def __init__(self, n_features: int, n_axes: int, sfreq: float, warm_up: int) -> None:
        super().__init__((2, n_axes + 1))
        self.n_axes = n_axes
        self.warm_up = warm_up
        self.decay = decay_per_row(_ACTIVITY_SECONDS, sfreq)
        self.band = MovementBand(n_axes, sfreq, warm_up)
        self.keep("axes", torch.eye(n_features, n_axes), stored=True)
        self.keep("usual", torch.ones(1), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        swings, band_state = self.band(x.mm(self.axes), state[:, : self.n_axes], seen)
        powers = torch.stack([swings.square().sum(1), x.square().mean(1)], dim=1)
        recent = leaky_mean(state[:, self.n_axes], powers, warm_rows(x, seen, self.warm_up) * self.decay)
        activity = recent[:, :1] / (recent[:, 1:] + 1e-12) / self.usual
        return after_each(activity), torch.cat([band_state, recent[-1].unsqueeze(1)], dim=1)
