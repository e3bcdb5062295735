"""From a score at every sample to single detections."""

import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.stages._linear import last_rows
from cortigrasp.stages._stage import Stage


def firings(is_above: Tensor, dwell: int, refractory: int) -> Tensor:
    """Return where each column fires. The first `dwell - 1 + refractory` rows are the past, and give none.

    A column is *on* once it has been above for `dwell` rows. It fires where it is on and was off for the
    `refractory` rows before. So a long hold fires once, and no loop over time is needed.
    """
    n_rows = is_above.shape[0] - (dwell - 1 + refractory)
    is_on = _window_sums(is_above, dwell, n_rows + refractory) == dwell
    was_on = _window_sums(is_on, refractory, n_rows) > 0
    return is_on.narrow(0, refractory, n_rows) & ~was_on


def _window_sums(flags: Tensor, length: int, n_windows: int) -> Tensor:
    """Count the flags in the windows of `length` rows that start at each of the first rows."""
    counts = flags.to(torch.int64)
    totals = torch.cat([counts.new_zeros(1, counts.shape[1]), counts.cumsum(0)])
    return totals.narrow(0, length, n_windows) - totals.narrow(0, 0, n_windows)


class Trigger(Stage):
    """Turn one score into the probabilities of rest and onset, and a 1 at each detection.

    Parameters
    ----------
    threshold : float
        The score that must be passed.
    dwell, refractory : int
        In samples, as in `firings`.
    slope, intercept : float
        They take the score to the log odds of an onset.
    """

    def __init__(self, threshold: float, dwell: int, refractory: int, slope: float, intercept: float) -> None:
        history = dwell - 1 + refractory
        numbers = {"threshold": threshold, "slope": slope, "intercept": intercept}
        super().__init__((history, 1), history, dwell=dwell, refractory=refractory, **numbers)
        self.threshold, self.slope, self.intercept = float(threshold), float(slope), float(intercept)
        self.dwell, self.refractory = dwell, refractory

    def probability(self, score: Array) -> Array:
        """Return the probability of an onset that `forward` gives for each score."""
        return torch.sigmoid(self.slope * torch.from_numpy(score) + self.intercept).numpy()

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        score = x.narrow(1, 0, 1)
        is_above = torch.cat([state, (score > self.threshold).to(x.dtype)])
        detected = firings(is_above, self.dwell, self.refractory).to(x.dtype)
        onset = torch.sigmoid(self.slope * score + self.intercept)
        return torch.cat([1 - onset, onset, detected], dim=1), last_rows(is_above, self.history)
