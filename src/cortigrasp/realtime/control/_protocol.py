"""The trials of calibration and testing, as a state machine that touches neither stream nor hand.

    paused -> return -> rest -a grasp-> move (a fixed grasp) or control (steered) -> hold -> release -> rest

Control that finds no contact in time goes straight to release. `pause` ends any phase. The actions "open"
and "close" are no trials: they change the posture in which the hand rests.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._grasps import (
    GRASP_SECONDS,
    HOLD_SECONDS,
    POSTURES,
    REST,
    grasp_posture,
    shuffled_grasps,
)
from cortigrasp.realtime.hands._hand import Posture, ReadTime

Mode = Literal["calibration", "cued", "testing", "continuous"]
Phase = Literal["paused", "return", "rest", "move", "control", "hold", "release"]
TrialEnd = Literal["played", "intended", "success", "failure", "aborted"]

CONTACT_CURRENT = 300.0
_TIMEOUT_SECONDS = 5.0
_RETURN_SECONDS = 1.0
_CONTACT_SECONDS = 0.06  # longer than a motor's inrush
_BALANCED_BLOCK = 10
_ROUNDING = 1e-9


class GraspTrial(NamedTuple):
    """A movement, from its onset to the grasp, the timeout or a fault; times in seconds.

    A fixed grasp is "played" in calibration, and "intended" in a live run with no decoder to steer.
    """

    grasp: str
    onset: float
    duration: float
    outcome: TrialEnd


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
        self.grasp = self._upcoming[0]  # of the trial under way, or of the last
        self._since = clock()
        self._pressing_since: float | None = None
        self._held = REST
        self._resting: Posture | None = REST  # None: wherever the hand is
        self._closing = False

    @property
    def next_grasp(self) -> str:
        """The grasp that the next trial has, unless a classifier chooses."""
        return self._upcoming[0]

    @property
    def takes_action(self) -> bool:
        """Whether `step` would obey an action now."""
        return self.phase == ("control" if self.mode == "continuous" else "rest")

    def set_next_grasp(self, grasp: str) -> None:
        """Let the next trial be of this grasp, whatever the random order holds."""
        self._upcoming[0] = grasp

    def pause(self) -> None:
        if self.phase in ("move", "control") and self.mode != "continuous":
            self._end_movement("aborted")
        if self._resting is not REST:
            # A hand that was told to open or close may hold something, so it stays where it was stopped.
            self._resting, self._closing = None, False
        self._enter("paused")

    def step(self, action: str | None, steered: Posture | None, command: Posture, currents: Array) -> Posture:
        """Return where the hand should be.

        `action` is a grasp, "open" or "close". `steered` is the decoder's wish, and with none the grasps
        are the fixed ones. `command` is the last that was sent.
        """
        if action is not None and self.takes_action:
            self._obey(action, is_steered=steered is not None)
        else:
            self._advance(command, currents)
        match self.phase:
            case "control" if steered is not None:
                return steered
            case "move":
                return grasp_posture(self.grasp, self._clock() - self._since)
            case "hold":
                return self._held
            case "release":
                return grasp_posture(self.grasp, GRASP_SECONDS - (self._clock() - self._since))
        return command if self._resting is None else self._resting

    def _obey(self, action: str, is_steered: bool) -> None:
        self._closing = action == "close"
        self._resting = POSTURES.get(action, REST)
        if action in POSTURES:
            self._pressing_since = None
            return
        self.grasp = action
        if self.mode != "continuous":
            self._upcoming = self._upcoming[1:] or shuffled_grasps(_BALANCED_BLOCK, self._rng)
            self._enter("control" if is_steered else "move")

    def _advance(self, command: Posture, currents: Array) -> None:
        elapsed = self._clock() - self._since + _ROUNDING
        match self.phase:
            case "paused":
                self._enter("control" if self.mode == "continuous" else "return")
            case "control" if self.mode == "continuous":
                pass
            case "return" if elapsed >= _RETURN_SECONDS:
                self._enter("rest")
            case "rest" if self._closing and self._in_contact(currents):
                self._resting, self._closing = None, False
            case "move" if elapsed >= GRASP_SECONDS:
                self._held = grasp_posture(self.grasp, GRASP_SECONDS)
                self._end_movement("played" if self.mode == "calibration" else "intended")
                self._enter("hold")
            case "control" if self._in_contact(currents):
                self._held = command
                self._end_movement("success")
                self._enter("hold")
            case "control" if elapsed >= _TIMEOUT_SECONDS:
                self._end_movement("failure")
                self._enter("release")
            case "hold" if elapsed >= HOLD_SECONDS:
                self._enter("release")
            case "release" if elapsed >= GRASP_SECONDS:
                self._enter("rest")

    def _in_contact(self, currents: Array) -> bool:
        """A grasp loads two or more of the flexing motors, and goes on doing so."""
        n_loaded = sum(current >= self._contact_current for current in currents.tolist()[1:])
        if n_loaded < 2:
            self._pressing_since = None
            return False
        if self._pressing_since is None:
            self._pressing_since = self._clock()
        return self._clock() - self._pressing_since + _ROUNDING >= _CONTACT_SECONDS

    def _end_movement(self, outcome: TrialEnd) -> None:
        self._on_trial(GraspTrial(self.grasp, self._since, self._clock() - self._since, outcome))

    def _enter(self, phase: Phase) -> None:
        self.phase, self._since, self._pressing_since = phase, self._clock(), None
