"""Synergies: the principal components of the joints' movement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError


def principal_axes(scatter: Tensor, like: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return loadings as (joints, synergies), largest first, and each one's share of the variance.

    Each points the way of its column in `like`, or else has its largest loading positive. `scatter` may be a
    stack of matrices, since a GPU is waited for once in each call.
    """
    values, vectors = torch.linalg.eigh(scatter)
    values, vectors = values.flip(-1).clamp(min=0), vectors.flip(-1)
    return oriented(vectors, like), values / values.sum(-1, keepdim=True)


def oriented(vectors: Tensor, like: Tensor | None = None) -> Tensor:
    """Settle each column's sign."""
    if like is None:
        side = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True))
    else:
        side = (vectors * like).sum(-2, keepdim=True)
    return torch.where(side < 0, -vectors, vectors)


def count_synergies(shares: Tensor, wanted: float, setting: str) -> int:
    """`wanted` is a count, or below 1 the share of the variance to explain."""
    if 0 < wanted < 1:
        return min(int((shares.cumsum(0) < wanted).sum()) + 1, len(shares))
    if wanted != int(wanted) or not 1 <= wanted <= len(shares):
        raise CortigraspError(
            f"{setting} must be a count from 1 to {len(shares)} or a share of the variance below 1, not "
            f"{wanted}."
        )
    return int(wanted)


@dataclass(frozen=True)
class Synergies:
    """`components` is (synergies, ...), orthonormal and shaped as one observation is.

    `variance` holds every component's share, kept or not.
    """

    components: Array
    mean: Array
    variance: Array

    def transform(self, movements: Any) -> Array:
        """Return each observation's weights, (observations, synergies)."""
        return np.inner(
            (movements - self.mean).reshape(len(movements), -1),
            self.components.reshape(len(self.components), -1),
        )

    def inverse_transform(self, weights: Any) -> Array:
        """Return the movements that these weights build."""
        return np.tensordot(weights, self.components, 1) + self.mean


def fit_synergies(movements: Any, n_synergies: float = 0.9, *, centre: bool = True) -> Synergies:
    """Find the few patterns that movements are mixed from, by singular value decomposition.

    Parameters
    ----------
    movements : array of shape (time, joints) or (trials, time, joints)
        Angles or velocities, all in one unit. The first shape gives synergies of postures, and the second
        synergies of whole movements, as in Pei et al. (2019).
    n_synergies : float
        A count, or below 1 the share of the variance to explain.
    centre : bool
        Whether to subtract the mean posture or movement first.

    Returns
    -------
    Synergies
        `components` is (synergies, joints) or (synergies, time, joints), and `variance` has every component's
        share. `transform` gives movements' weights, and `inverse_transform` the movements of weights.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> closing = np.linspace(0, 1, 50)[:, None] * [3.0, 4.0]
    >>> cg.fit_synergies(closing, 1).components.round(2).tolist()
    [[0.6, 0.8]]
    """
    try:
        values = np.asarray(movements, dtype=np.float64)
    except ValueError as error:
        raise CortigraspError(
            "Synergies need one array of numbers. Join trials of unequal length for synergies of postures, "
            "or resample them to one length for synergies of whole movements."
        ) from error
    if values.ndim not in (2, 3) or len(values) < 2 or not np.isfinite(values).all():
        raise CortigraspError(
            "Synergies need finite values as (time, joints) or (trials, time, joints), and got "
            f"{values.shape}. Leave out what holds NaN."
        )
    mean = values.mean(axis=0) * centre
    _, singular, rows = np.linalg.svd((values - mean).reshape(len(values), -1), full_matrices=False)
    if not singular[0]:
        raise CortigraspError("The movements never change, so they have no synergies.")
    shares = singular**2 / (singular**2).sum()
    count = count_synergies(torch.from_numpy(shares), n_synergies, "The number of synergies")
    return Synergies(
        oriented(torch.from_numpy(rows[:count].T)).numpy().T.reshape(count, *mean.shape), mean, shares
    )
