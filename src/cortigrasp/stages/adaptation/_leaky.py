"""Sums that forget, for a whole chunk at once."""

import torch
from torch import Tensor

from cortigrasp.stages._stage import exporting

PIECE = 256  # rows; with a decay of at most 1 a row, the exponentials of `leaky_sum` stay finite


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
