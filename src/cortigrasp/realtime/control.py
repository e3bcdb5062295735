"""The hand's side of the loop: outputs and triggers in, bounded commands out.

From a decoder's outputs to a posture: gain, the five motors and saturation. And noise in their place.

    paused -> return -> rest -a grasp-> move (a fixed grasp) or control (steered) -> hold -> release -> rest

Control that finds no contact in time goes straight to release. `pause` ends any phase. The actions "open"
and "close" are no trials: they change the posture in which the hand rests.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.grasps import (
    CLOSED,
    GRASP_SECONDS,
    GRASPS,
    HOLD_SECONDS,
    MOTORS,
    POSTURES,
    REST,
    grasp_posture,
    shuffled_grasps,
)
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES, SYNERGIES_TO_MOTORS, SYNERGY_NAMES
from cortigrasp.realtime.hand import MAX_SPEED, BoundedHand, Hand, HandError, Posture, ReadTime
from cortigrasp.realtime.intent import ChoiceSettings, CueSettings, Decision, Intent, Prompt

_HIGHEST_SUGGESTED_GAIN = 3.0
_BROWNIAN_SPREAD = CLOSED / 2  # motor steps after one second
Mode = Literal["calibration", "cued", "testing", "continuous"]
Phase = Literal["paused", "return", "rest", "move", "control", "hold", "release"]
TrialEnd = Literal["played", "intended", "success", "failure", "aborted"]
CONTACT_CURRENT = 300.0
_TIMEOUT_SECONDS = 5.0
_RETURN_SECONDS = 1.0
_CONTACT_SECONDS = 0.06  # longer than a motor's inrush
_GAIN_STEP = 1.1
_BALANCED_BLOCK = 10
_ROUNDING = 1e-9
_ROTATION = MOTORS.index("thumb_rotation")
_ROTATION_OF = {grasp: grasp_posture(grasp, GRASP_SECONDS)[_ROTATION] for grasp in GRASPS}


@dataclass(frozen=True)
class MotorMap:
    """posture = anchor + (gain * (outputs - centre)) @ matrix, saturated."""

    centre: Array
    matrix: Array
    anchor: Posture
    suggested_gain: Array

    def posture(self, outputs: Array, gain: Array) -> Posture:
        unbounded = self.anchor + (gain * (outputs - self.centre)).dot(self.matrix)
        return np.minimum(np.maximum(unbounded, 0.0), CLOSED)  # `clip` takes twice as long


def synergy_map(output_names: Sequence[str], output_scale: Sequence[float]) -> MotorMap | None:
    """Return the map for a decoder of the two synergies, or None for any other.

    Regression shrinks its output towards the mean, so gain stretches it about the mean posture of the
    fixed grasps. The suggested gain takes the outputs' 95th percentile in calibration to the grasps' own.
    """
    if sorted(output_names) != sorted(SYNERGY_NAMES):
        return None
    order = [SYNERGY_NAMES.index(name) for name in output_names]
    time = np.linspace(0.0, GRASP_SECONDS, 201)
    played = np.concatenate([grasp_posture(grasp, time) for grasp in GRASPS]) @ MOTORS_TO_SYNERGIES[:, order]
    centre, matrix = played.mean(axis=0), SYNERGIES_TO_MOTORS[order]
    wanted = np.percentile(played, 95, axis=0) - centre
    reached = np.clip(np.asarray(output_scale) - centre, wanted / _HIGHEST_SUGGESTED_GAIN, wanted)
    return MotorMap(centre, matrix, centre @ matrix, wanted / reached)


def explicit_map(rules: Sequence[str], output_names: Sequence[str]) -> MotorMap:
    """Return the map of rules OUTPUT:MOTOR+MOTOR:OPEN:CLOSED. Motors that no rule names stay at rest."""
    centre = np.zeros(len(output_names))
    matrix = np.zeros((len(output_names), len(MOTORS)))
    anchor = REST.copy()
    for rule in rules:
        output, motors, at_open, at_closed = _parse_rule(rule)
        row = _find(output, output_names, "output")
        columns = [_find(motor, MOTORS, "motor") for motor in motors]
        if matrix[row].any() or matrix[:, columns].any():
            raise CortigraspError(f"--map {rule} repeats an output or a motor. Name each once.")
        centre[row] = at_open
        matrix[row, columns] = CLOSED / (at_closed - at_open)
        anchor[columns] = 0.0
    return MotorMap(centre, matrix, anchor, np.ones(len(output_names)))


def _parse_rule(rule: str) -> tuple[str, list[str], float, float]:
    try:
        output, motors, *ends = rule.rsplit(":", 3)
        at_open, at_closed = map(float, ends)
        if 0 < abs(at_closed - at_open) < np.inf:
            return output, motors.split("+"), at_open, at_closed
    except ValueError:
        pass
    raise CortigraspError(
        f"--map {rule} is not OUTPUT:MOTORS:OPEN:CLOSED, where OPEN and CLOSED are two different values "
        "of the output. For example: --map Force:thumb+index:0:20"
    )


def _find(name: str, known: Sequence[str], kind: str) -> int:
    if name not in known:
        raise CortigraspError(
            f"--map names the {kind} {name!r}.{suggest(name, known)} The {kind}s are {listing(known)}."
        )
    return known.index(name)


class BrownianControl:
    """The chance control: each synergy is a random walk, reflected at the ends of the motors' range."""

    def __init__(self, clock: ReadTime, rng: np.random.Generator) -> None:
        self._clock = clock
        self._rng = rng
        self._time = clock()
        self._walk = REST @ MOTORS_TO_SYNERGIES

    def posture(self) -> Posture:
        now = self._clock()
        self._walk += self._rng.normal(0.0, _BROWNIAN_SPREAD * np.sqrt(now - self._time), len(self._walk))
        self._time = now
        return (CLOSED - np.abs(self._walk % (2 * CLOSED) - CLOSED)) @ SYNERGIES_TO_MOTORS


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
        self._asked_next: str | None = None
        self.asked: str | None = None  # of the participant in the latest trial, whatever a classifier chose
        self._chosen_rotation: float | None = None

    def show_object(self, grasp: str) -> None:
        """Put the object of this grasp before the hand, for the next trial."""
        self._shown_object = grasp
        self.ask_for(grasp)

    def change_gain(self, is_up: bool) -> None:
        """Raise or lower the gain by a step, from the next trial on."""
        self.next_gain = self.next_gain * (_GAIN_STEP if is_up else 1 / _GAIN_STEP)

    def ask_for(self, grasp: str) -> None:
        """Note that the participant has been told to make this grasp next."""
        self.protocol.set_next_grasp(grasp)
        self._asked_next = grasp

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
            self.asked = self._asked_next if was_chosen else self.protocol.grasp
            self._shown_object = self._asked_next = None
        elif phase != "hold":
            self.hand.hand.reach_for(None)
