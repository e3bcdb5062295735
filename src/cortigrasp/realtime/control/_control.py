"""The hand's side of the loop: outputs and triggers in, bounded commands out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._grasps import GRASP_SECONDS, GRASPS, MOTORS, grasp_posture
from cortigrasp.realtime.control._cues import CueSettings
from cortigrasp.realtime.control._intent import ChoiceSettings, Decision, Intent, Prompt
from cortigrasp.realtime.control._mapping import BrownianControl, MotorMap
from cortigrasp.realtime.control._protocol import CONTACT_CURRENT, GraspTrial, Mode, Phase, TrialProtocol
from cortigrasp.realtime.hands._hand import MAX_SPEED, BoundedHand, Hand, HandError, Posture, ReadTime

_ROTATION = MOTORS.index("thumb_rotation")
_ROTATION_OF = {grasp: grasp_posture(grasp, GRASP_SECONDS)[_ROTATION] for grasp in GRASPS}


@dataclass(frozen=True)
class ControlSettings:
    """What a run does.

    With a `motor_map` a continuous decoder steers; its `gain` is one value or one an output, and without
    it the map's suggestion is taken. With a `choice` a classifier chooses the action. With `cues` the
    participant is told what to imagine.
    """

    mode: Mode
    motor_map: MotorMap | None = None
    gain: tuple[float, ...] | None = None
    brownian: bool = False
    n_trials: int | None = None
    seed: int | None = None
    contact_current: float = CONTACT_CURRENT
    max_speed: float = MAX_SPEED
    choice: ChoiceSettings | None = None
    cues: CueSettings | None = None


class Control:
    """Trials run on `clock`. Speed is bounded on `hand_clock`, which for hardware is the wall's."""

    def __init__(
        self,
        hand: Hand,
        settings: ControlSettings,
        clock: ReadTime,
        hand_clock: ReadTime,
        on_trial: Callable[[GraspTrial], None],
        on_decision: Callable[[Decision], None],
    ) -> None:
        order, noise = np.random.default_rng(settings.seed).spawn(2)
        self.hand = BoundedHand(hand, hand_clock, settings.max_speed)
        self.protocol = TrialProtocol(settings.mode, clock, order, on_trial, settings.contact_current)
        self.intent = Intent(settings.choice, clock, on_decision)
        self._map = settings.motor_map
        self._brownian = BrownianControl(clock, noise) if settings.brownian else None
        self.gain = np.empty(0)
        if self._map is not None:
            suggested = self._map.suggested_gain
            self.gain = suggested if settings.gain is None else np.ones_like(suggested) * settings.gain
        self.next_gain = self.gain
        self._currents = hand.currents()
        self._shown_object: str | None = None
        self._chosen_rotation: float | None = None

    def show_object(self, grasp: str) -> None:
        """Put the object of this grasp before the hand, for the next trial."""
        self._shown_object = grasp
        self.protocol.set_next_grasp(grasp)

    def step(self, outputs: Array, trigger: Prompt | None, probabilities: Array) -> None:
        """Send one command, given the continuous decoder's latest outputs and the classifier's new ones."""
        protocol, before = self.protocol, self.protocol.phase
        if before != "control" or protocol.mode == "continuous":
            self.gain = self.next_gain
        action = self._decide(trigger, probabilities)
        target = protocol.step(action, self._steered(outputs), self.hand.command, self._currents)
        self.hand.move_towards(target)
        if protocol.phase != before and protocol.mode != "continuous":
            self._announce(protocol.phase)

    def sense(self) -> None:
        """Read the currents for the next step. This is also how a silent hand is noticed."""
        self._currents = self.hand.hand.currents()

    def halt(self) -> None:
        if self.protocol.phase == "paused":
            return
        # A hand that cannot hear the stop is within one bounded step of its last command.
        with suppress(HandError):
            self.hand.stop()
        self.protocol.pause()
        self.intent.interrupt()

    def _decide(self, trigger: Prompt | None, probabilities: Array) -> str | None:
        protocol = self.protocol
        if not protocol.takes_action:
            self.intent.interrupt()
            return None
        if self.intent.choice is None and protocol.mode == "continuous":
            return None
        action = self.intent.step(trigger, probabilities, protocol.next_grasp)
        if action is not None and self.intent.choice is not None:
            self._chosen_rotation = _ROTATION_OF.get(action)
        return action

    def _steered(self, outputs: Array) -> Posture | None:
        if self._brownian is not None:
            steered = self._brownian.posture()
        elif self._map is not None:
            steered = self._map.posture(outputs, self.gain)
        else:
            return None
        # A grasp that a classifier chose sets the thumb, and leaves the fingers to be steered.
        if self._chosen_rotation is not None:
            steered[_ROTATION] = self._chosen_rotation
        return steered

    def _announce(self, phase: Phase) -> None:
        if phase in ("move", "control"):
            was_chosen = self.intent.choice is not None
            shown = self._shown_object if was_chosen else None
            self.hand.hand.reach_for(shown or self.protocol.grasp)
            self._shown_object = None
        elif phase != "hold":
            self.hand.hand.reach_for(None)
