"""The scenarios by name."""

import inspect
from collections.abc import Callable
from typing import Any

from cortigrasp.data.grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.simulation.ecog import ecog_force, feature_table
from cortigrasp.simulation.grasping import closed_loop_calibration, grasp_types, rapid_grasp, reach_to_grasp
from cortigrasp.simulation.imagery import motor_imagery, self_paced_imagery
from cortigrasp.simulation.signals import Simulation


def _calibration(seed: int = 0, coupling: float = 1.0, n_trials: int = 100) -> Simulation:
    return Simulation(closed_loop_calibration(seed, coupling, n_trials), list(HAND_CHANNELS), {})


# A scenario has the name of the study that it serves.
SCENARIOS: dict[str, Callable[..., Simulation]] = {
    "ecog_force": ecog_force,
    "eeg_kinematics": reach_to_grasp,
    "grasp_type": grasp_types,
    "motor_imagery": motor_imagery,
    "onset": self_paced_imagery,
    "synergy_weights": rapid_grasp,
    "closed_loop": _calibration,
    "features": feature_table,
}
_LEAST = {"seed": 0, "coupling": 0, "duration": 5, "sfreq": 100, "n_channels": 1, "n_trials": 1}


def simulate(scenario: str, **options: Any) -> Simulation:
    """Make a scenario; an option that is None keeps its default."""
    if scenario not in SCENARIOS:
        raise CortigraspError(
            f"There is no scenario {scenario!r}.{suggest(scenario, SCENARIOS)} Choose from "
            f"{listing(SCENARIOS)}."
        )
    known = inspect.signature(SCENARIOS[scenario]).parameters
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in known:
            raise CortigraspError(f"Scenario {scenario} has no {name}. Its settings are {listing(known)}.")
        if value < _LEAST.get(name, 0):
            raise CortigraspError(f"The simulation's {name} must be at least {_LEAST[name]}, not {value}.")
    return SCENARIOS[scenario](**given)
