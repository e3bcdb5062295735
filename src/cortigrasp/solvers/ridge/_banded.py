"""Banded ridge: minimise |y - intercept - design @ w|^2 + sum_g alpha_g |w_g|^2, over feature groups g."""

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.solvers._budget import batch_size
from cortigrasp.solvers.moments._split import Split
from cortigrasp.solvers.ridge._ridge import regularised_cholesky, solve_factored

_MOST_RATIO = 1e6


def banded_path(train: Split, group_of: Tensor, penalties: Tensor) -> Tensor:
    """Return weights of (width, candidates, targets) for `penalties` of (candidates, groups).

    `group_of` gives the group of each of the split's features.
    """
    (gram, magnitude), side = train.gram(), train.cross()
    weights = []
    for some in penalties.split(batch_size(gram.nbytes, gram.device)):
        factors = regularised_cholesky(gram, magnitude, some[:, group_of.repeat(train.n_lags)])
        weights.append(solve_factored(factors, side))
    return torch.cat(weights).transpose(0, 1)


def random_ratios(n_candidates: int, n_groups: int, seed: int) -> Array:
    """Return (candidates, groups) of penalties, relative to plain ridge's.

    Groups draw their shares of the prior variance from the simplex, in turn nearly evenly and with a few
    taking all. The total is within a decade of plain ridge's.
    """
    rng = np.random.default_rng(seed)
    concentrations = np.resize([1.0, 0.2], n_candidates)
    shares = np.array([rng.dirichlet(np.full(n_groups, each)) for each in concentrations])
    level = 10 ** rng.uniform(-1, 1, (n_candidates, 1))
    return level / np.maximum(shares * n_groups, 1 / _MOST_RATIO)
