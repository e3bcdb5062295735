"""Standardising features, with care for sparse counts."""

import torch
from torch import Tensor

from cortigrasp.solvers.moments._split import Split

_SPARSE = 0.3  # the share of samples in which a sparse feature leaves its floor, at most


def standardising_gain(split: Split) -> Tensor:
    """Return one over each feature's standard deviation; 0 for a constant, and less for a sparse feature.

    A unit that fired twice in training has a tiny deviation. Scaled by that, each later spike would be an
    outlier with a full-sized weight. So a sparse feature is scaled as if it left its floor more often.
    """
    variance = split.x_variance()
    lowest, counts = torch.stack([block.floor for block in split.blocks]).unbind(1)
    at_floor = (counts * (lowest == lowest.amin(0))).sum(0)[split.chosen]
    active = (1 - at_floor / split.n_rows).clamp(min=1 / split.n_rows)
    variance = variance * (_SPARSE / active).clamp(min=1.0)
    return torch.where(variance > 0, variance.rsqrt(), 0.0)
