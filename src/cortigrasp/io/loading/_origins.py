"""Say of each recording of a data set which file, session and subject it is."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cortigrasp.data._origin import Origin
from cortigrasp.data._recording import Recording
from cortigrasp.errors import CortigraspError, listing

# One label for each recording, or one for all.
GroupLabels = str | int | Sequence[str | int | None] | None


def origins_of(paths: Sequence[Path | None], sessions: GroupLabels, subjects: GroupLabels) -> list[Origin]:
    """Return an origin for each recording. The path of one that exists only in memory is None."""
    names = unique_names(paths)
    given_sessions = _label_each(sessions, "data.sessions", names)
    given_subjects = _label_each(subjects, "data.subjects", names)
    origins = []
    for path, name, session, subject in zip(paths, names, given_sessions, given_subjects, strict=True):
        origins.append(Origin(name, session or entity_in(path, "ses"), subject or entity_in(path, "sub")))
    return origins


def file_of(recording: Recording) -> Path | None:
    """Return the file that we or MNE read a recording from, if any."""
    for file in (*recording.sources, *recording.raw.filenames):
        if file is not None:
            return Path(file)
    return None


def unique_names(paths: Sequence[Path | None]) -> list[str]:
    """Return each file's name, with as many of its folders as it takes to tell it from the others."""
    parts = [() if path is None else _absolute(path).parts for path in paths]
    depths = [1] * len(parts)
    while True:
        names = ["/".join(own[-depth:]) for own, depth in zip(parts, depths, strict=True)]
        counts = Counter(names)
        clashing = [k for k, name in enumerate(names) if counts[name] > 1 and depths[k] < len(parts[k]) - 1]
        if not clashing:
            break
        for k in clashing:
            depths[k] += 1
    # Recordings in memory have no file, or several were cut from the same one.
    return [name if name and counts[name] == 1 else f"recording {k + 1}" for k, name in enumerate(names)]


def entity_in(path: Path | None, entity: str) -> str | None:
    """Return the label of a BIDS entity such as `ses`, from the file's name or else the nearest folder."""
    if path is None:
        return None
    for part in reversed(_absolute(path).parts):
        found = re.search(rf"(?<![^\W_]){entity}-([^_.\s]+)", part)
        if found:
            return re.split(r"-(?:sub|ses|task|run)-", found[1])[0]
    return None


def _absolute(path: Path) -> Path:
    # Links are not followed: those of DataLad lead to names that are hashes.
    return Path(os.path.normpath(path.absolute()))


def _label_each(labels: GroupLabels, key: str, names: list[str]) -> list[str | None]:
    if labels is None:
        return [None] * len(names)
    if isinstance(labels, str | int | float):
        return [str(labels)] * len(names)
    if len(labels) != len(names):
        raise CortigraspError(
            f"{key} has {len(labels)} label(s) for {len(names)} recording(s). Give one for each, in this "
            f"order: {listing(names)}."
        )
    return [None if label is None else str(label) for label in labels]
