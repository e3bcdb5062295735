"""The hands that the loop can drive: a real one, and a simulated one with objects to grasp.

The Prensilia IH2 Azzurra over a serial port. Tested against an emulator only, never on the hand itself.
"""

import errno
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.data.grasps import MOTORS, REST
from cortigrasp.errors import require
from cortigrasp.realtime.hand import HandError, Posture, ReadTime

_STOP_ALL, _READ_POSITION, _SET_POSTURE, _READ_CURRENT = 0x41, 0x45, 0x48, 0x49
_BAUD = 115200
_CURRENT_BITS = 0x3FF  # the low 10 of an answer's 16
SPEED = 450.0  # motor steps a second
_TRANSPORT_SECONDS = 0.5
_IDLE_CURRENT, _RUNNING_CURRENT, _CURRENT_PER_BLOCKED_STEP = 20.0, 100.0, 40.0


class Azzurra:
    """Opening the port moves nothing: the hand's own calibration, which does, is never sent."""

    simulated = False

    def __init__(self, port: str, timeout: float = 0.05) -> None:
        serial = require("serial", "live", "The IH2 Azzurra hand")
        self._name = port
        try:
            self._port = serial.Serial(port, _BAUD, timeout=timeout, write_timeout=timeout, exclusive=True)
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
                raise HandError(f"The port {port} is busy. Close the other program that uses it.") from error
            raise HandError(
                f"The port {port} cannot be opened ({error}). Check the cable, the name and your "
                "permissions; `python -m serial.tools.list_ports` lists the ports."
            ) from error
        # USB adapters otherwise keep each answer for 16 ms. Not every port or system has the setting.
        with suppress(AttributeError, NotImplementedError, ValueError):
            self._port.set_low_latency_mode(True)

    def reach_for(self, grasp: str | None) -> None:
        """Do nothing: the wearer's own arm carries this hand."""

    def move(self, posture: Posture) -> None:
        self._exchange(bytes([_SET_POSTURE, *map(int, posture), _SET_POSTURE]))

    def positions(self) -> Posture:
        return self._read_motors(_READ_POSITION, 1).astype(np.float64)

    def currents(self) -> Array:
        return (self._read_motors(_READ_CURRENT, 2) & _CURRENT_BITS).astype(np.float64)

    def stop(self) -> None:
        self._exchange(bytes([_STOP_ALL]))

    def close(self) -> None:
        self._port.close()

    def _read_motors(self, request: int, n_bytes: int) -> Indices:
        answers = [self._exchange(bytes([request, motor]), n_bytes) for motor in range(len(MOTORS))]
        return np.array([int.from_bytes(answer, "big") for answer in answers], dtype=np.int64)

    def _exchange(self, frame: bytes, n_bytes: int = 0) -> bytes:
        try:
            # Answers have no framing, so a late one would be taken for the next.
            if n_bytes and self._port.in_waiting:
                self._port.read(self._port.in_waiting)
            self._port.write(frame)
            answer = self._port.read(n_bytes) if n_bytes else b""
        except OSError as error:
            raise HandError(f"The hand on {self._name} is gone ({error}). Check its cable.") from error
        if len(answer) < n_bytes:
            raise HandError(f"The hand on {self._name} does not answer. Check its power and its cable.")
        return answer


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
