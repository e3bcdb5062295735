"""Dividing a study's recordings among its subjects or sessions, for one run each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.loading.load import file_of, origins_of
from cortigrasp.io.loading.pairing import companions
from cortigrasp.io.readers import find_files
from cortigrasp.settings.data import DataSettings
from cortigrasp.settings.run import Settings

_LISTED_BY_FILE = ("sessions", "subjects", "classes", "file_labels")


def divided(
    settings: Settings,
    level: str,
    recordings: Sequence[Recording | Path] = (),
    test_recordings: Sequence[Recording | Path] = (),
) -> dict[str, dict[str, Any]]:
    """Return each one's label, with the `data` and `test` settings that hold its own recordings alone.

    `data.path` and `test.path` there are lists of paths, or of what was given in memory.
    """
    has_test = settings.test_data.path is not None or bool(test_recordings)
    if settings.data.path is None and not recordings:
        if settings.start and has_test:
            return _named(_by_group(settings.test_data, "test", level, test_recordings), level)
        raise CortigraspError(f"each={level} divides the files of data.path, and there are none. Give them.")
    training = _by_group(settings.data, "data", level, recordings)
    if has_test:
        test = _by_group(settings.test_data, "test", level, test_recordings)
        for side, lacking in (
            ("test", training.keys() - test.keys()),
            ("data", test.keys() - training.keys()),
        ):
            if lacking and training.keys() & test.keys():
                notice(
                    f"Left out, as {side}.path has no file of theirs: {listing(sorted(map(_name, lacking)))}."
                )
        training = {group: own | test[group] for group, own in training.items() if group in test}
        if not training:
            raise CortigraspError(f"each={level} finds no {level} that is in both data.path and test.path.")
    return _named(training, level)


def _named(
    groups: Mapping[tuple[str | None, str | None], dict[str, Any]], level: str
) -> dict[str, dict[str, Any]]:
    # The sessions of one person need not say whose they are.
    is_one_person = level == "session" and len({subject for subject, _ in groups}) == 1
    return {_name(group[is_one_person:]): own for group, own in groups.items()}


def _name(group: Sequence[str | None]) -> str:
    return "_".join(filter(None, group))


def _by_group(
    data: DataSettings, side: str, level: str, given: Sequence[Recording | Path]
) -> Mapping[tuple[str | None, str | None], dict[str, Any]]:
    entities = {name: getattr(data, name) for name in ("subject", "session", "task", "run")}
    entities = {"subject": "all", "session": "all"} | {
        name: own for name, own in entities.items() if own is not None
    }
    items: list[Recording | Path] = []
    for item in given or [data.path]:
        items += [item] if isinstance(item, Recording) else find_files(item, f"{side}.path", entities)
    files = [file_of(item) if isinstance(item, Recording) else item for item in items]
    columns: dict[str, Sequence[Any]] = {
        "path": [str(item) if isinstance(item, Path) else item for item in items]
    }
    for key in ("target_path", "events_path"):
        if getattr(data, key) is not None:
            columns[key] = list(map(str, companions(getattr(data, key), f"{side}.{key}", files)))
    for key in _LISTED_BY_FILE:
        if isinstance(getattr(data, key), list) and len(getattr(data, key)) == len(items):
            columns[key] = getattr(data, key)
    groups: dict[tuple[str | None, str | None], dict[str, Any]] = {}
    for place, origin in enumerate(origins_of(files, data)):
        if getattr(origin, level) is None:
            raise CortigraspError(
                f"each={level} needs the {level} of every recording, and that of {origin.file} is not known. "
                f"Set data.{level}_pattern, or {side}.{level}s."
            )
        own = groups.setdefault((origin.subject, origin.session if level == "session" else None), {})
        for key, values in columns.items():
            own.setdefault(f"{side}.{key}", []).append(values[place])
    return groups
