"""What a hand must do, and the bounds that every command to one passes through."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.grasps import CLOSED
from cortigrasp.errors import CortigraspError

ReadTime = Callable[[], float]
Posture = Array

TICK_SECONDS = 0.02
MAX_SPEED = 400.0  # motor steps a second; the fixed grasps peak at 330
_LONGEST_STEP_SECONDS = 0.1


class HandError(CortigraspError):
    """The hand cannot be reached, or its answer makes no sense."""


class Hand(Protocol):
    """Five motors, in the order of MOTORS. Any method but `close` may raise HandError.

    A `simulated` hand runs on the signal's clock, so it can follow a fast replay. Its runs are labelled.
    """

    simulated: bool

    def reach_for(self, grasp: str | None) -> None:
        """Hear that the arm sets off for the object of this grasp, or with None that it draws back."""

    def move(self, posture: Posture) -> None:
        """Set off for these positions, whole numbers from 0 (open) to 255, without waiting."""

    def positions(self) -> Posture: ...

    def currents(self) -> Array:
        """Return each motor's current, from 0 to 1023."""

    def stop(self) -> None: ...

    def close(self) -> None: ...


class BoundedHand:
    """Commands a hand within its range and below `max_speed`, whatever is asked."""

    def __init__(self, hand: Hand, clock: ReadTime, max_speed: float = MAX_SPEED) -> None:
        self.hand = hand
        self.command = hand.positions()
        self._clock = clock
        self._max_speed = max_speed
        self._moved_at: float | None = None

    def move_towards(self, target: Posture) -> None:
        """Take one step. A motor whose target is not a number stays put."""
        now = self._clock()
        if self._moved_at is None:
            # While it was stopped the hand may have been moved, or not have finished its last step.
            self.command = self.hand.positions()
            self._moved_at = now
        # A pause does not save up for one large step.
        reach = self._max_speed * min(max(now - self._moved_at, 0.0), _LONGEST_STEP_SECONDS)
        self.command = _step_towards(self.command, target, reach)
        self._moved_at = now
        self.hand.move(np.rint(self.command))

    def stop(self) -> None:
        self._moved_at = None
        self.hand.stop()


def _step_towards(command: Posture, target: Posture, reach: float) -> Posture:
    # For five numbers, plain floats are several times faster than arrays.
    stepped = []
    for position, wanted in zip(command.tolist(), target.tolist(), strict=True):
        if math.isfinite(wanted):
            in_range = min(max(wanted, 0.0), CLOSED)
            position = min(max(in_range, position - reach), position + reach)
        stepped.append(position)
    return np.array(stepped, dtype=np.float64)
