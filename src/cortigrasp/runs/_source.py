"""A run's data: the user's files, or the study's simulation."""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._dataset import Dataset
from cortigrasp.io._load import build_dataset, load_dataset
from cortigrasp.runs._settings import Config
from cortigrasp.simulation._scenarios import simulate
from cortigrasp.simulation._simulation import MARK
from cortigrasp.simulation._write import write_simulation


@contextmanager
def opened(config: Config, default_targets: list[str] | None, needs_targets: bool) -> Iterator[Dataset]:
    """Yield the data, which may be read lazily until the block ends."""
    data = {key: value for key, value in config.data.items() if key != "labels"}
    if data["path"] is not None:
        yield load_dataset(**{**data, "targets": data["targets"] or default_targets})
        return
    if ignored := [
        f"data.{key}" for key, value in data.items() if value is not None and key not in ("neural", "targets")
    ]:
        raise CortigraspError(f"{listing(ignored)} describes a file, but there is no data.path. Give it.")
    notice(f"No data.path was given, so this run uses the simulated scenario {config.simulation.scenario}.")
    simulation = simulate(**config.simulation, seed=config.seed)
    choice = {
        "neural": data["neural"],
        "targets": data["targets"] or (simulation.targets if needs_targets else None),
    }
    if simulation.behaviour is None:
        yield build_dataset([simulation.recording], **choice)
        return
    # Two clocks are aligned by the code that aligns users' files.
    with tempfile.TemporaryDirectory() as folder:
        path, behaviour = write_simulation(simulation, Path(folder))
        yield replace(load_dataset(path, target_path=behaviour, **choice), sources=())


def is_simulated(dataset: Dataset) -> bool:
    return any(MARK in (segment.recording.raw.info["description"] or "") for segment in dataset.segments)


def input_hashes(dataset: Dataset) -> dict[str, str]:
    """Return each input file's SHA-256."""
    hashes = {}
    for path in dataset.sources:
        with path.open("rb") as file:
            hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes
