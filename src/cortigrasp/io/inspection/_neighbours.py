"""Files beside a recording that hold its other half: the behaviour, the labels or the brain signal."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from pathlib import Path

from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import ChannelGroup, Hints
from cortigrasp.io.inspection._roles import Judged, judge
from cortigrasp.io.loading._open import open_file

_SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".edf", ".bdf", ".vhdr", ".fif")
_MOST_OPENED, _LARGEST_OPENED = 3, 200 * 2**20


def namesakes(path: Path) -> list[Path]:
    """Return the few files with the most similar names. Other numbers mean another subject or run."""
    own = path.name.partition(".")[0].lower()
    likeness = {}
    for folder in (path.parent, path.parent / "true_labels"):
        for other in sorted(folder.iterdir()) if folder.is_dir() else []:
            stem = other.name.partition(".")[0].lower()
            if other == path or other.suffix.lower() not in _SUFFIXES or _numbers(stem) != _numbers(own):
                continue
            if other.is_file() and other.stat().st_size <= _LARGEST_OPENED:
                likeness[other] = SequenceMatcher(None, own, stem).ratio()
    return sorted(likeness, key=lambda other: -likeness[other])[:_MOST_OPENED]


def _numbers(stem: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", stem)]


def judged_namesakes(path: Path, *, larger: bool) -> Iterator[Judged]:
    for other in namesakes(path):
        if (other.stat().st_size > path.stat().st_size) == larger:
            try:
                yield judge(open_file(other, Hints()))
            except (CortigraspError, OSError):
                continue


def last_as_long(one: ChannelGroup, other: ChannelGroup) -> bool:
    if len(one.trials) != len(other.trials):
        return False
    if one.sfreq is None or other.sfreq is None or one.sfreq == other.sfreq:
        return one.n_samples == other.n_samples
    return abs(one.n_samples / one.sfreq - other.n_samples / other.sfreq) <= 1 / min(one.sfreq, other.sfreq)
