"""From a decoder's outputs to a posture: gain, the five motors and saturation. And noise in their place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._grasps import CLOSED, GRASP_SECONDS, GRASPS, MOTORS, REST, grasp_posture
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.realtime.hands._hand import Posture, ReadTime
from cortigrasp.targets._motor_synergies import MOTORS_TO_SYNERGIES, SYNERGIES_TO_MOTORS, SYNERGY_NAMES

_HIGHEST_SUGGESTED_GAIN = 3.0
_BROWNIAN_SPREAD = CLOSED / 2  # motor steps after one second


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
