"""Results kept on disk between runs, by hashes of what they were computed from."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from cortigrasp._version import __version__
from cortigrasp.data.dataset import Dataset
from cortigrasp.data.recording import Recording
from cortigrasp.errors import collecting_notices, notice
from cortigrasp.registry import added_versions
from cortigrasp.settings.data import DataSettings
from cortigrasp.tasks.job import CacheEntry

_OURS = re.compile(r"[0-9a-f]{64}\.(npz|part)")
_RECORD = "record.json"
_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("torch", "numpy", "scipy", "mne", "python-picard")
# These choose files and targets. What they do to the neural samples shows in the data set itself.
_CHOICES = (
    "path",
    "target_path",
    "events_path",
    "targets",
    "labels",
    "classes",
    "sessions",
    "subjects",
    "session_pattern",
    "subject_pattern",
)
_VALUES_AT_ONCE = 2**22


def digest(value: Any) -> str:
    """Return the SHA-256 of plain values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def cache_folder() -> Path:
    given = os.environ.get("CORTIGRASP_CACHE")
    if given:
        return Path(given).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "cortigrasp"


@dataclass(frozen=True)
class DiskCache:
    """What has been computed from one input. All inputs together keep to `most_bytes`; 0 keeps nothing."""

    input_digest: str = ""
    most_bytes: float = 0

    def fetch(self, recipe: Any, compute: Callable[[], CacheEntry]) -> CacheEntry:
        """Return `compute()` and give its notices. Jobs that want the same entry wait for the first."""
        if not self.most_bytes:
            return compute()
        path = cache_folder() / f"{digest([self.input_digest, recipe, _software()])}.npz"
        with ExitStack() as held:
            with _optional():
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                # Entries share 256 locks, so that lock files do not pile up.
                held.enter_context(FileLock(path.with_name(f"{path.name[:2]}.lock")))
            found = _read(path)
            if found:
                for message in found[1]:
                    notice(message)
                return found[0]
            with collecting_notices() as notices:
                entry = compute()
            with _optional():
                _write(path, entry, notices, self.most_bytes)
            return entry


@cache
def _software() -> list[str]:
    """Name all that computes an entry. The code counts too: in a checkout it changes under one version."""
    code = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    added = [f"{name} {number}" for name, number in added_versions().items()]
    return [__version__, hashlib.sha256(code).hexdigest(), *map(version, _LIBRARIES), *added]


@contextmanager
def _optional() -> Iterator[None]:
    try:
        yield
    except (OSError, NotImplementedError):  # the second is a file system without locks
        notice(
            "The cache's folder cannot be written, so work is not shared. Point CORTIGRASP_CACHE at "
            "another folder, or set cache.gigabytes=0."
        )


def _read(path: Path) -> tuple[CacheEntry, list[str]] | None:
    """Return an entry and its notices, or None if it is missing or fails the archive's checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        values, notices = json.loads(arrays.pop(_RECORD).tobytes())
    except Exception:  # damage surfaces from zipfile, NumPy's header parser and JSON under many names
        return None
    with suppress(OSError):
        os.utime(path)
    return values | arrays, notices


def _write(path: Path, entry: CacheEntry, notices: list[str], most_bytes: float) -> None:
    arrays: CacheEntry = {name: value for name, value in entry.items() if isinstance(value, np.ndarray)}
    values = {name: value for name, value in entry.items() if name not in arrays}
    arrays[_RECORD] = np.frombuffer(json.dumps([values, notices]).encode(), np.uint8)
    size = sum(array.nbytes for array in arrays.values())
    if size > most_bytes:
        return
    _shrink(path.parent, most_bytes - size)
    part = path.with_suffix(".part")
    try:
        with part.open("wb") as file:
            np.savez(file, **arrays)
        with suppress(FileNotFoundError):  # another job needed the room
            part.replace(path)
    finally:
        part.unlink(missing_ok=True)
    _shrink(path.parent, most_bytes)  # others may have written meanwhile


def _shrink(folder: Path, most_bytes: float) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    found = []
    for path in folder.iterdir():
        if _OURS.fullmatch(path.name):
            with suppress(FileNotFoundError):
                found.append((path.stat(), path))
    for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime_ns):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)


def input_hashes(dataset: Dataset, in_memory: Sequence[Recording] = ()) -> dict[str, str]:
    """Return each input's SHA-256.

    A recording in memory is hashed by its samples, since it may have changed since it was read from its file.
    """
    hashes = {f"recording {number}": _recording_hash(each) for number, each in enumerate(in_memory, 1)}
    read_before = {path for each in in_memory for path in each.sources}
    for path in dataset.sources:
        if path not in read_before and not path.is_dir():  # a folder's files are listed too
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
