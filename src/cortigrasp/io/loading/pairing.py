"""Which file of behaviour or events belongs to which recording."""

import re
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io.readers import Paths, find_files

_Reading = Callable[[Path], list[str]]


def companions(given: Paths | None, key: str, recordings: Sequence[Path | None]) -> Sequence[Path | None]:
    """Return one file for each recording: the one that is named like it, or else the one at its place."""
    if given is None:
        return [None] * len(recordings)
    found = find_files(given, key)
    if len(found) != len(recordings):
        raise CortigraspError(
            f"There are {len(recordings)} recording(s), and {key} means {len(found)} file(s). Give one for "
            "each, in the same order."
        )
    named = [path for path in recordings if path]
    if len(set(named)) < max(len(recordings), 2):
        return found
    is_listed = isinstance(given, list | tuple) and len(given) == len(found)
    for reading in (_labelled_numbers, _numbers, _words):
        own, theirs = _distinctive(named, reading), _distinctive(found, reading)
        if len(set(own)) < len(own) or len(set(theirs)) < len(theirs) or not set(own) & set(theirs):
            continue
        paired = [found[theirs.index(mark)] if mark in theirs else None for mark in own]
        if paired == found or (None not in paired and not is_listed):
            return paired
        if not is_listed or None not in paired:
            odd = [path.name for path, mine, its in zip(named, paired, found, strict=True) if mine != its]
            remedy = (
                "List them in the recordings' order" if is_listed else "List one for each, in their order"
            )
            raise CortigraspError(
                f"By their names, the files of {key} do not go with {listing(odd, 4)}. {remedy}."
            )
    return found


def _distinctive(paths: Sequence[Path], reading: _Reading) -> list[Hashable]:
    """Return what each path says that not all of them do."""
    parts = [reading(path.absolute()) for path in paths]
    if reading is _numbers:  # these are told apart by their places, counted from the end
        columns = [own for own in zip(*(each[::-1] for each in parts), strict=False) if len(set(own)) > 1]
        return list(zip(*dict.fromkeys(columns), strict=True)) or [()] * len(paths)
    common = set.intersection(*map(set, parts))
    return [frozenset(own) - common for own in parts]


def _labelled_numbers(path: Path) -> list[str]:
    """Read `sub-01_run-2` and `S1R02` alike, as s1 and r2."""
    pairs = re.findall(r"([a-z]+)[ _-]?0*(\d+)", str(path.with_suffix("")).casefold())
    return [("ses" if word.startswith("ses") else word[0]) + number for word, number in pairs]


def _numbers(path: Path) -> list[str]:
    return re.findall(r"0*(\d+)", str(path.with_suffix("")))


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W_]+", str(path.with_suffix("")).casefold())
