"""The hand's five motors and its fixed grasps, which calibration plays and a simulated participant imagines.

A posture is five positions from 0 (open) to 255 (closed). The shapes and durations are those of
Agashe's thesis; it gives no amplitudes, so these are ours.
"""

import re

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from cortigrasp._typing import Array

MOTORS = ("thumb_rotation", "thumb", "index", "middle", "ring_little")
HAND_CHANNELS = tuple(f"hand_{motor}" for motor in MOTORS)
CLOSED = 255.0
GRASPS = ("cylindrical", "lateral")
REST = np.array([20.0, 200.0, 200.0, 200.0, 200.0])
GRASP_SECONDS = 2.0
HOLD_SECONDS = 2.0
# Where a classifier's actions "open" and "close" send the hand, with the thumb facing the fingers.
POSTURES = {
    "open": np.array([220.0, 20.0, 20.0, 20.0, 20.0]),
    "close": np.array([220.0, 230.0, 230.0, 230.0, 230.0]),
}

REST_CLASS = "rest"
CUE_SECONDS = 4.0
PAUSE_SECONDS = (3.0, 5.0)  # the shortest and the longest between two cues

_ROTATION_SECONDS = 1.5
_ROTATION = 200.0
_OPENING = {"cylindrical": 180.0, "lateral": 140.0}


def grasp_posture(grasp: str, seconds: ArrayLike) -> Array:
    """Return (..., motors) at `seconds` from onset: rest before it, the final posture after the grasp.

    The fingers open and close along a Gaussian, and the thumb turns with a Gaussian speed. In the
    lateral grasp the thumb stops half way.
    """
    time = np.asarray(seconds, dtype=np.float64)[..., None]
    # Each profile spans three standard deviations either way, and is levelled to begin at exactly zero.
    z = 6 * np.clip(time / GRASP_SECONDS, 0, 1) - 3
    bell = (np.exp(-(z**2) / 2) - np.exp(-4.5)) / (1 - np.exp(-4.5))
    z = 6 * np.clip(time / _ROTATION_SECONDS, 0, 0.5 if grasp == "lateral" else 1) - 3
    turn = (1 + erf(z / np.sqrt(2)) / erf(3 / np.sqrt(2))) / 2
    return REST + np.where(np.arange(len(MOTORS)) == 0, _ROTATION * turn, -_OPENING[grasp] * bell)


def shuffled_grasps(n_trials: int, rng: np.random.Generator) -> list[str]:
    """Return the grasps in random order, equally often."""
    return [GRASPS[trial % len(GRASPS)] for trial in rng.permutation(n_trials)]


_REST = re.compile(
    r"rest(ing)?|idle|relax|baseline|none|no[ _-]?(movement|motion|control)|T0|neutral|still|null",
    re.IGNORECASE,
)


def is_rest(label: str) -> bool:
    """Say whether a class is one of no movement. PhysioNet calls it T0."""
    return bool(_REST.fullmatch(label.rpartition("/")[2].strip()))
