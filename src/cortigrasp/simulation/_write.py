"""A simulation as ordinary files."""

import json
from pathlib import Path

from cortigrasp.errors import CortigraspError
from cortigrasp.simulation._simulation import Simulation

RECORDING, BEHAVIOUR, TRUTH = "simulated_raw.fif", "simulated_behaviour_raw.fif", "truth.json"


def write_simulation(simulation: Simulation, folder: Path) -> tuple[Path, Path | None]:
    """Write the recording, any behaviour of its own rate, and the truth; return the first two paths."""
    taken = [name for name in (RECORDING, BEHAVIOUR, TRUTH) if (folder / name).exists()]
    if taken:
        raise CortigraspError(f"{folder / taken[0]} exists already. Choose another folder, or delete it.")
    folder.mkdir(parents=True, exist_ok=True)
    simulation.recording.raw.save(folder / RECORDING, verbose="error")
    if simulation.behaviour:
        simulation.behaviour.raw.save(folder / BEHAVIOUR, verbose="error")
    truth = {"simulated": True, "targets": simulation.targets, **simulation.truth}
    (folder / TRUTH).write_text(json.dumps(truth, default=lambda values: values.tolist()), encoding="utf-8")
    return folder / RECORDING, folder / BEHAVIOUR if simulation.behaviour else None
