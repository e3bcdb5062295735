"""From recorded behaviour to what is decoded: EMG envelopes, smoothed positions, velocities and synergies.

The two fixed synergies of a five-motor hand are those of Agashe's thesis, chapter 3.

Both are positions, not velocities, in the motors' own units: 0 is open and 255 closed. The first is the
mean flexion of the thumb and fingers, the second is the thumb's rotation. Nothing is centred or fitted:

    synergies = motors @ MOTORS_TO_SYNERGIES      (time, 5) -> (time, 2), motors as in HAND_CHANNELS
    motors = synergies @ SYNERGIES_TO_MOTORS      (time, 2) -> (time, 5)

A decoder whose outputs are named SYNERGY_NAMES drives the hand with no further mapping.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.data.grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError
from cortigrasp.features.extract import Features
from cortigrasp.io.clocks import runs
from cortigrasp.stages.filters import butterworth

_EMG_HIGHPASS, _EMG_LOWPASS = 50.0, 5.0
_SHORTEST = 4
__all__ = ["HAND_CHANNELS", "MOTORS_TO_SYNERGIES", "SYNERGIES_TO_MOTORS", "SYNERGY_NAMES"]
SYNERGY_NAMES = ("synergy_flexion", "synergy_rotation")
SYNERGIES_TO_MOTORS = np.array([[0.0, 1.0, 1.0, 1.0, 1.0], [1.0, 0.0, 0.0, 0.0, 0.0]])
MOTORS_TO_SYNERGIES = SYNERGIES_TO_MOTORS.T / SYNERGIES_TO_MOTORS.sum(axis=1)


def emg_envelope(emg: Array, sfreq: float) -> Array:
    """High-pass at 50 Hz, rectify and low-pass at 5 Hz, with second-order zero-phase filters."""
    if sfreq < 2.5 * _EMG_HIGHPASS:
        raise CortigraspError(
            f"An EMG envelope needs a rate of at least {2.5 * _EMG_HIGHPASS:g} Hz, not {sfreq:g}. If the "
            "target is an envelope already, set targets.envelope=false."
        )
    high = signal.butter(2, _EMG_HIGHPASS, "highpass", fs=sfreq, output="sos")
    low = signal.butter(2, _EMG_LOWPASS, fs=sfreq, output="sos")
    pad = min(round(sfreq / _EMG_LOWPASS), len(emg) - 1)
    rectified = np.abs(signal.sosfiltfilt(high, emg - emg[0], axis=0, padlen=pad))
    return signal.sosfiltfilt(low, rectified, axis=0, padtype="even", padlen=pad)


def smooth(values: Array, sfreq: float, lowpass: float) -> Array:
    """Fourth-order zero-phase low-pass. Point reflection at the ends keeps the velocity there."""
    sections = butterworth("lowpass", lowpass, 4, sfreq, "targets.lowpass")
    # Without its first value a constant stays exactly constant.
    pad = min(round(3 * sfreq / lowpass), len(values) - 1)
    return values[0] + signal.sosfiltfilt(sections, values - values[0], axis=0, padlen=pad)


def velocity(values: Array, sfreq: float) -> Array:
    return np.gradient(values, 1 / sfreq, axis=0)


def over_known(values: Array, operation: Callable[[Array], Array]) -> Array:
    """Apply an operation to each run of a vector's finite values; the rest, and very short runs, are NaN."""
    result = np.full_like(values, np.nan)
    for start, stop in runs(np.isfinite(values)):
        if stop - start >= _SHORTEST:
            result[start:stop] = operation(values[start:stop])
    return result


def signal_to_error(raw: Array, filtered: Array) -> float:
    """Return 10 log10(variance / mean squared change), in dB."""
    known = np.isfinite(filtered)
    with np.errstate(all="ignore"):
        return (
            float(10 * np.log10(raw[known].var() / np.mean((raw - filtered)[known] ** 2)))
            if known.any()
            else np.nan
        )


def at_features(targets: list[Array], features: Features) -> Array:
    """Read each segment's targets at its features' times, interpolating between samples."""
    parts = []
    for index, values in enumerate(targets):
        position = features.position[features.rows(index, -np.inf, np.inf)]
        before, after = values[np.floor(position).astype(int)], values[np.ceil(position).astype(int)]
        parts.append(before + (position % 1)[:, None] * (after - before))
    return np.concatenate(parts)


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
