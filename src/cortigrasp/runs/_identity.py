"""Hashes that tell one run's data from another's."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.data._dataset import Dataset
from cortigrasp.data._recording import Recording
from cortigrasp.runs._cache import digest
from cortigrasp.study.settings._data import DataSettings

# These choose files and targets. What they do to the neural samples shows in the data set itself.
_CHOICES = ("path", "target_path", "events_path", "targets", "labels", "sessions", "subjects")
_VALUES_AT_ONCE = 2**22


def input_hashes(dataset: Dataset, in_memory: Sequence[Recording] = ()) -> dict[str, str]:
    """Return each input's SHA-256.

    A recording in memory is hashed by its samples, since it may have changed since it was read from its file.
    """
    hashes = {f"recording {number}": _recording_hash(each) for number, each in enumerate(in_memory, 1)}
    read_before = {path for each in in_memory for path in each.sources}
    for path in dataset.sources:
        if path not in read_before:
            with path.open("rb") as file:
                hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def samples_digest(
    dataset: Dataset, data: DataSettings, hashes: dict[str, str], simulation: dict[str, Any] | None
) -> str:
    """Return a key that changes whenever the neural samples that a front end reads could."""
    segments = [
        (int(segment.start), int(segment.stop), hashlib.sha256(segment.bad.tobytes()).hexdigest())
        for segment in dataset.segments
    ]
    return digest(
        [
            [(Path(name).suffix, content) for name, content in hashes.items()],
            simulation,
            {key: value for key, value in data.as_dict().items() if key not in _CHOICES},
            [dataset.neural, dataset.types, dataset.units, float(dataset.sfreq), str(dataset.line_freq)],
            segments,
        ]
    )


def _recording_hash(recording: Recording) -> str:
    names = recording.channel_names
    described = [names, recording.sfreq, recording.units, recording.events, recording.trials]
    total = hashlib.sha256(repr(described).encode())
    step = max(_VALUES_AT_ONCE // len(names), 1)
    for start in range(0, recording.n_samples, step):
        total.update(np.ascontiguousarray(recording.get(names, start, start + step).T).data)
    return total.hexdigest()
