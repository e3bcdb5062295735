"""The Prensilia IH2 Azzurra over a serial port. Tested against an emulator only, never on the hand itself."""

import errno
from contextlib import suppress

import numpy as np

from cortigrasp._typing import Array, Indices
from cortigrasp.data._grasps import MOTORS
from cortigrasp.errors import require
from cortigrasp.realtime.hands._hand import HandError, Posture

_STOP_ALL, _READ_POSITION, _SET_POSTURE, _READ_CURRENT = 0x41, 0x45, 0x48, 0x49
_BAUD = 115200
_CURRENT_BITS = 0x3FF  # the low 10 of an answer's 16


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
