"""A run's data: the user's files, or the study's simulation."""

import hashlib
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.data import Dataset, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io import build_dataset, load_dataset
from cortigrasp.runs._cache import Cache, digest
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs._settings import Config
from cortigrasp.simulation import is_marked, simulate, write_simulation

# These choose files and targets. What they do to the neural samples shows in the data set itself.
_CHOICES = ("path", "target_path", "events_path", "targets", "labels")


@dataclass(frozen=True)
class Source(Dataset):
    """A data set, with each input file's SHA-256 and the cache of what is computed from it."""

    hashes: dict[str, str] = field(default_factory=dict)
    cache: Cache = field(default_factory=Cache)


class Reader:
    """Reads runs' data, and keeps the last for the next run that asks for the same."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Source, list[str]]] = {}
        self.store: dict[Any, Any] = {}  # for what runs compute from those data

    def read(self, config: Config) -> Source:
        key = digest(request(config))
        if key in self._kept:
            for message in self._kept[key][1]:
                notice(message)
        else:
            self._kept.clear()
            self.store.clear()
            with collecting_notices() as notices:
                self._kept[key] = _identified(_read(config), config), notices
        source = self._kept[key][0]
        return replace(source, cache=replace(source.cache, most_bytes=config.cache.gigabytes * 1e9))


def request(config: Config) -> list[Any]:
    """Return all the settings that reading depends on."""
    return [
        config.data,
        config.targets.synergies == "hand",
        config.targets.envelope,
        config.trials.channel,
        config.task.kind,
        scenario(config),
    ]


def scenario(config: Config) -> dict[str, Any] | None:
    """Return what the data are simulated from, or None where they come from files."""
    return {**config.simulation, "seed": config.seed} if config.data.path is None else None


def is_simulated(dataset: Dataset) -> bool:
    return any(map(is_marked, {id(s.recording): s.recording for s in dataset.segments}.values()))


def file_hashes(dataset: Dataset) -> dict[str, str]:
    """Return each input file's SHA-256."""
    hashes = {}
    for path in dataset.sources:
        with path.open("rb") as file:
            hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def _read(config: Config) -> Dataset:
    from cortigrasp.runs._targets import default_targets, envelopes  # loads torch

    data = {key: value for key, value in config.data.items() if key != "labels"}
    if (options := scenario(config)) is None:
        return _without_leaks(
            config,
            load_dataset(
                **{**data, "targets": data["targets"] or default_targets(config.targets)},
                prepare_targets=envelopes(config.targets),
            ),
        )
    if ignored := [
        f"data.{key}" for key, value in data.items() if value is not None and key not in ("neural", "targets")
    ]:
        raise CortigraspError(f"{listing(ignored)} describes a file, but there is no data.path. Give it.")
    notice(f"No data.path was given, so this run uses the simulated scenario {config.simulation.scenario}.")
    simulation = simulate(**options)
    needs_targets = config.task.kind != "classification"
    choice = {
        "neural": data["neural"],
        "targets": data["targets"] or (simulation.targets if needs_targets else None),
        "prepare_targets": envelopes(config.targets),
    }
    if simulation.behaviour is None:
        return build_dataset([simulation.recording], **choice)
    # Two clocks are aligned by the code that aligns users' files.
    with tempfile.TemporaryDirectory() as folder:
        path, behaviour = write_simulation(simulation, Path(folder))
        dataset = load_dataset(path, target_path=behaviour, **choice)
        for segment in dataset.segments:
            segment.recording.raw.load_data(verbose="error")
    return replace(dataset, sources=())


def _without_leaks(config: Config, dataset: Dataset) -> Dataset:
    """Keep the trials' switch out of the inputs, and refuse data that would be in training and test alike."""
    neural = [name for name in dataset.neural if name != config.trials.channel] or dataset.neural
    if neural != dataset.neural:
        notice(f"Left out of the inputs, as the trials' switch: {config.trials.channel}.")
    seen: dict[bytes, Segment] = {}
    for segment in dataset.segments:
        middle = segment.read(neural, segment.n_samples // 2, segment.n_samples // 2 + 100)
        if len(middle) < 10 or not (np.ptp(middle, axis=0) > 0).any():
            continue
        if (twin := seen.setdefault(middle.tobytes(), segment)) is not segment:
            files = dict.fromkeys(each.recording.sources[0].name for each in (twin, segment))
            raise CortigraspError(
                f"The same samples come twice, in {' and '.join(files)}, so a test fold would have been "
                "trained on. Give each recording and each trial once."
            )
    return replace(dataset, neural=neural)


def _identified(dataset: Dataset, config: Config) -> Source:
    hashes = file_hashes(dataset)
    identity = [
        [(Path(name).suffix, content) for name, content in hashes.items()],
        scenario(config),
        {key: value for key, value in config.data.items() if key not in _CHOICES},
        [dataset.neural, dataset.types, dataset.units, float(dataset.sfreq), str(dataset.line_freq)],
        [(int(s.start), int(s.stop), hashlib.sha256(s.bad.tobytes()).hexdigest()) for s in dataset.segments],
    ]
    # Every job filters the targets one column at a time, which is several times faster in this layout.
    segments = [replace(segment, targets=np.asfortranarray(segment.targets)) for segment in dataset.segments]
    return Source(**vars(replace(dataset, segments=segments)), hashes=hashes, cache=Cache(digest(identity)))
