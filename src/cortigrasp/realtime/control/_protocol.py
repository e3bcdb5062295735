"""The trials of calibration and testing, as a state machine that touches neither stream nor hand.

    paused -> return -> rest -switch-> move (calibration) or control (testing) -> hold -> release -> rest

Control that finds no contact in time goes straight to release. `pause` ends any phase.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data import GRASP_SECONDS, HOLD_SECONDS, REST, grasp_posture, shuffled_grasps
from cortigrasp.realtime.hands._hand import Posture, ReadTime

Mode = Literal["calibration", "testing", "continuous"]
Phase = Literal["paused", "return", "rest", "move", "control", "hold", "release"]
Outcome = Literal["played", "success", "failure", "aborted"]

CONTACT_CURRENT = 300.0
_TIMEOUT_SECONDS = 5.0
_RETURN_SECONDS = 1.0
_CONTACT_SECONDS = 0.06  # longer than a motor's inrush
_BALANCED_BLOCK = 10
_ROUNDING = 1e-9


class GraspTrial(NamedTuple):
    """A movement, from its onset to the grasp, the timeout or a fault; times in seconds."""

    grasp: str
    onset: float
    duration: float
    outcome: Outcome


class TrialProtocol:
    """In the continuous mode there are no trials: control begins by itself and never ends."""

    def __init__(
        self,
        mode: Mode,
        clock: ReadTime,
        rng: np.random.Generator,
        on_trial: Callable[[GraspTrial], None],
        contact_current: float = CONTACT_CURRENT,
    ) -> None:
        self.mode = mode
        self.phase: Phase = "paused"
        self._clock = clock
        self._rng = rng
        self._on_trial = on_trial
        self._contact_current = contact_current
        self._upcoming = shuffled_grasps(_BALANCED_BLOCK, rng)
        self.grasp = self._upcoming[0]  # of the trial under way, or else of the next
        self._since = clock()
        self._pressing_since: float | None = None
        self._held = REST

    def cue(self, grasp: str) -> None:
        """Let the next trial be of this grasp, whatever the random order holds."""
        self._upcoming[0] = grasp

    def pause(self) -> None:
        if self.phase in ("move", "control") and self.mode != "continuous":
            self._end_movement("aborted")
        self._enter("paused")

    def step(
        self, switch: bool, steered: Posture, command: Posture, currents: NDArray[np.float64]
    ) -> Posture:
        """Return where the hand should be. `steered` is the decoder's wish, `command` the last sent."""
        self._advance(switch, command, currents)
        elapsed = self._clock() - self._since
        match self.phase:
            case "move":
                return grasp_posture(self.grasp, elapsed)
            case "control":
                return steered
            case "hold":
                return self._held
            case "release":
                return grasp_posture(self.grasp, GRASP_SECONDS - elapsed)
        return REST

    def _advance(self, switch: bool, command: Posture, currents: NDArray[np.float64]) -> None:
        elapsed = self._clock() - self._since + _ROUNDING
        if self.phase in ("paused", "return", "rest"):
            self.grasp = self._upcoming[0]
        match self.phase:
            case "paused":
                self._enter("control" if self.mode == "continuous" else "return")
            case "return" if elapsed >= _RETURN_SECONDS:
                self._enter("rest")
            case "rest" if switch:
                self._upcoming = self._upcoming[1:] or shuffled_grasps(_BALANCED_BLOCK, self._rng)
                self._enter("move" if self.mode == "calibration" else "control")
            case "move" if elapsed >= GRASP_SECONDS:
                self._held = grasp_posture(self.grasp, GRASP_SECONDS)
                self._end_movement("played")
                self._enter("hold")
            case "control" if self.mode == "testing" and self._in_contact(currents):
                self._held = command
                self._end_movement("success")
                self._enter("hold")
            case "control" if self.mode == "testing" and elapsed >= _TIMEOUT_SECONDS:
                self._end_movement("failure")
                self._enter("release")
            case "hold" if elapsed >= HOLD_SECONDS:
                self._enter("release")
            case "release" if elapsed >= GRASP_SECONDS:
                self._enter("rest")

    def _in_contact(self, currents: NDArray[np.float64]) -> bool:
        """A grasp loads two or more of the flexing motors, and goes on doing so."""
        if np.count_nonzero(currents[1:] >= self._contact_current) < 2:
            self._pressing_since = None
            return False
        if self._pressing_since is None:
            self._pressing_since = self._clock()
        return self._clock() - self._pressing_since + _ROUNDING >= _CONTACT_SECONDS

    def _end_movement(self, outcome: Outcome) -> None:
        self._on_trial(GraspTrial(self.grasp, self._since, self._clock() - self._since, outcome))

    def _enter(self, phase: Phase) -> None:
        self.phase, self._since, self._pressing_since = phase, self._clock(), None
