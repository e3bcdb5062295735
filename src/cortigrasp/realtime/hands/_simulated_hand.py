"""A hand with no hardware: motors of limited speed, two objects, and current that rises on contact."""

from typing import NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._grasps import REST
from cortigrasp.realtime.hands._hand import Posture, ReadTime

SPEED = 450.0  # motor steps a second
_TRANSPORT_SECONDS = 0.5
_IDLE_CURRENT, _RUNNING_CURRENT, _CURRENT_PER_BLOCKED_STEP = 20.0, 100.0, 40.0


class _Object(NamedTuple):
    fits_below: float  # every finger must open this far to get around it
    touched_at: float
    thumb_rotation: tuple[float, float]  # outside this range it slips out


_OBJECTS = {
    "cylindrical": _Object(80.0, 130.0, (170.0, 255.0)),  # a bottle
    "lateral": _Object(120.0, 160.0, (70.0, 170.0)),  # a card
}


class SimulatedHand:
    """To hold an object it must open around it, then close on it with the thumb turned to suit."""

    simulated = True

    def __init__(self, clock: ReadTime) -> None:
        self._clock = clock
        self._time = clock()
        self._positions = REST.copy()
        self._target = REST.copy()
        self._currents = np.full(len(REST), _IDLE_CURRENT)
        self._order: tuple[float, Posture] | None = None
        self._object: _Object | None = None
        self.reach_for(None)

    def reach_for(self, grasp: str | None) -> None:
        """Carry the hand to the object of this grasp, or away from any."""
        self._advance()
        self._object = None if grasp is None else _OBJECTS[grasp]
        self._arrives_at = self._clock() + _TRANSPORT_SECONDS
        self._around_object = False

    def move(self, posture: Posture) -> None:
        if self._order is not None:
            self._advance()
        # Like a real hand it only takes the order here, and works out its motion when it is next asked.
        self._order = (self._clock(), posture.copy())

    def positions(self) -> Posture:
        self._advance()
        return self._positions.copy()

    def currents(self) -> Array:
        self._advance()
        return self._currents.copy()

    def stop(self) -> None:
        self._target = self.positions()

    def close(self) -> None:
        self.stop()

    def _advance(self) -> None:
        if self._order is not None:
            given_at, target = self._order
            self._advance_to(given_at)
            self._target, self._order = target, None
        self._advance_to(self._clock())

    def _advance_to(self, now: float) -> None:
        if now == self._time:
            return
        reach, self._time = SPEED * (now - self._time), now
        step = (self._target - self._positions).clip(-reach, reach)
        self._positions = self._positions + step
        self._currents = _IDLE_CURRENT + _RUNNING_CURRENT * np.abs(step) / reach
        if self._object is not None and now >= self._arrives_at:
            self._meet(self._object)

    def _meet(self, thing: _Object) -> None:
        rotation, fingers = self._positions[0], self._positions[1:]
        self._around_object |= bool(fingers.max() < thing.fits_below)
        touching = fingers >= thing.touched_at
        if not (self._around_object and touching.any()):
            return
        if not thing.thumb_rotation[0] <= rotation <= thing.thumb_rotation[1]:
            self._around_object = False
            return
        fingers[touching] = thing.touched_at
        blocked = np.where(touching, self._target[1:] - thing.touched_at, 0.0).clip(min=0)
        self._currents[1:] = (self._currents[1:] + _CURRENT_PER_BLOCKED_STEP * blocked).clip(max=1023)
