"""Find the files that a path means, tell their format by content, and hand each to its reader."""

import glob
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io._auxiliary import set_aside_auxiliary
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._readers import header_of, read_with, reader_of
from cortigrasp.io.formats import _bids

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


def find_files(paths: Paths, key: str, entities: Mapping[str, Any] | None = None) -> list[Path]:
    """Expand a file, a pattern, a BIDS root or a list of these. A path that exists is never a pattern."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | PathLike | int | float) else paths:
        path = Path(str(given)).expanduser()
        if not str(given):
            continue
        if path.is_dir():
            files += _bids.find_recordings(path, entities or {})
        elif path.exists():
            files.append(path)
        else:
            files += _expand(path, key)
    if not files:
        raise CortigraspError(f"{key} is empty. Name a file, a list of files, a pattern or a BIDS root.")
    repeated = [file for file, count in Counter(header_of(f).resolve() for f in files).items() if count > 1]
    if repeated:
        raise CortigraspError(
            f"{key} names {repeated[0].name} twice, so it would be tested on its own training data. Name it "
            "once."
        )
    return files


def open_file(path: Path, hints: Hints) -> Contents:
    """Read a file's header and events, and its sidecars if it has a BIDS name."""
    path = header_of(path)
    if _bids.is_bids_table(path):
        contents = _bids.read_bids_table(path, hints)
    else:
        contents = read_with(reader_of(path), path, hints)
    _make_names_unique(contents)
    if _bids.is_bids(path, ("eeg", "ieeg", "emg")):
        _bids.apply_sidecars(contents, hints)
    for stream in contents.streams:
        set_aside_auxiliary(stream)
    contents.events.sort(key=lambda event: event.onset)
    return contents


def _expand(pattern: Path, key: str) -> list[Path]:
    matches = [header_of(match) for match in _matches(pattern) if match.is_file()]
    if not matches:
        beside = [file.name for file in pattern.parent.iterdir()] if pattern.parent.is_dir() else []
        raise CortigraspError(
            f"There is no file {pattern}.{suggest(pattern.name, beside)} Check {key}; a relative path starts "
            f"from {Path.cwd()}."
        )
    return list(dict.fromkeys(sorted(matches, key=_in_counting_order)))


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern, taking the folders at its start that exist literally."""
    base = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    return [base / name for name in glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)]  # noqa: PTH207


def _in_counting_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def _make_names_unique(contents: Contents) -> None:
    channels = [pick.channel for pick in contents.picks()]
    counts = Counter(channel.name for channel in channels)
    taken, seen = set(counts), Counter[str]()
    for channel in channels:
        name = channel.name
        seen[name] += 1
        if counts[name] > 1:
            channel.repeats = name
        if seen[name] > 1:
            while f"{name}-{seen[name]}" in taken:
                seen[name] += 1
            channel.name = f"{name}-{seen[name]}"
            taken.add(channel.name)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        notice(
            f"{contents.path.name} repeats the name {listing(repeated, 4)}. Later ones get -2, -3 and so on."
        )
