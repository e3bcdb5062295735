"""The two fixed synergies of a five-motor hand (Agashe's thesis, chapter 3).

Both are positions, not velocities, in the motors' own units: 0 is open and 255 closed. The first is the
mean flexion of the thumb and fingers, the second is the thumb's rotation. Nothing is centred or fitted:

    synergies = motors @ MOTORS_TO_SYNERGIES      (time, 5) -> (time, 2), motors as in HAND_CHANNELS
    motors = synergies @ SYNERGIES_TO_MOTORS      (time, 2) -> (time, 5)

A decoder whose outputs are named SYNERGY_NAMES drives the hand with no further mapping.
"""

import numpy as np

from cortigrasp.data._grasps import HAND_CHANNELS

__all__ = ["HAND_CHANNELS", "MOTORS_TO_SYNERGIES", "SYNERGIES_TO_MOTORS", "SYNERGY_NAMES"]

SYNERGY_NAMES = ("synergy_flexion", "synergy_rotation")
SYNERGIES_TO_MOTORS = np.array([[0.0, 1.0, 1.0, 1.0, 1.0], [1.0, 0.0, 0.0, 0.0, 0.0]])
MOTORS_TO_SYNERGIES = SYNERGIES_TO_MOTORS.T / SYNERGIES_TO_MOTORS.sum(axis=1)
