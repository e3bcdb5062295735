"""The hand's side of the loop: outputs and the switch in, bounded commands out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data import REST
from cortigrasp.realtime.control._mapping import BrownianControl, MotorMap
from cortigrasp.realtime.control._protocol import CONTACT_CURRENT, GraspTrial, Mode, TrialProtocol
from cortigrasp.realtime.hands._hand import MAX_SPEED, BoundedHand, Hand, HandError, ReadTime


@dataclass(frozen=True)
class ControlSettings:
    """`gain` is one value or one an output; without it the map's suggestion is taken."""

    mode: Mode
    motor_map: MotorMap | None = None
    gain: tuple[float, ...] | None = None
    brownian: bool = False
    n_trials: int | None = None
    seed: int | None = None
    contact_current: float = CONTACT_CURRENT
    max_speed: float = MAX_SPEED


class Control:
    """Trials run on `clock`. Speed is bounded on `hand_clock`, which for hardware is the wall's."""

    def __init__(
        self,
        hand: Hand,
        settings: ControlSettings,
        clock: ReadTime,
        hand_clock: ReadTime,
        on_trial: Callable[[GraspTrial], None],
    ) -> None:
        order, noise = np.random.default_rng(settings.seed).spawn(2)
        self.hand = BoundedHand(hand, hand_clock, settings.max_speed)
        self.protocol = TrialProtocol(settings.mode, clock, order, on_trial, settings.contact_current)
        self._map = settings.motor_map
        self._brownian = BrownianControl(clock, noise) if settings.brownian else None
        self.gain = np.empty(0)
        if self._map is not None:
            suggested = self._map.suggested_gain
            self.gain = suggested if settings.gain is None else np.ones_like(suggested) * settings.gain
        self.next_gain = self.gain
        self._currents = hand.currents()

    def step(self, outputs: NDArray[np.float64], switch: bool) -> None:
        protocol, before = self.protocol, self.protocol.phase
        if before != "control" or protocol.mode == "continuous":
            self.gain = self.next_gain
        if self._brownian is not None:
            steered = self._brownian.posture()
        else:
            steered = REST if self._map is None else self._map.posture(outputs, self.gain)
        self.hand.move_towards(protocol.step(switch, steered, self.hand.command, self._currents))
        if protocol.phase != before and protocol.mode != "continuous":
            if protocol.phase in ("move", "control"):
                self.hand.hand.reach_for(protocol.grasp)
            elif protocol.phase != "hold":
                self.hand.hand.reach_for(None)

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
