"""From files or recordings in memory, and settings, to a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from cortigrasp.data._dataset import Dataset
from cortigrasp.data._recording import Recording
from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import Contents
from cortigrasp.io.loading._across_files import check_numbered_columns, requests_by_file, spell_like
from cortigrasp.io.loading._load_file import load_file
from cortigrasp.io.loading._merge import merge
from cortigrasp.io.loading._notices import told_once
from cortigrasp.io.loading._open import Paths, find_files, open_file
from cortigrasp.io.loading._origins import file_of, origins_of
from cortigrasp.io.loading._read import rename_channels
from cortigrasp.io.loading._settings import LoadSettings

# What each setting does that means nothing for a recording in memory.
_FOR_FILES = {
    **dict.fromkeys(["time", "time_unit"], "describes a file's time stamps"),
    **dict.fromkeys(["subject", "session", "task", "run"], "chooses files of a BIDS root"),
    "sheet": "chooses a workbook's sheet",
    "axes": "describes a file's arrays",
}


def load_dataset(path: Paths, **settings: Any) -> Dataset:
    """Read recordings, choose their inputs and targets, and put the targets on the neural clock.

    The keywords are the fields of `LoadSettings`.
    """
    chosen = LoadSettings.from_keywords(settings)
    return _load(find_files(path, "data.path", chosen.entities), chosen)


def build_dataset(recordings: Sequence[Any], **settings: Any) -> Dataset:
    """Do as `load_dataset` does for each `Recording`, `mne.io.Raw` or `mne.Epochs`, and change none of them.

    Paths may stand among them.
    """
    if not len(recordings):
        raise CortigraspError("There is no recording. Give a list of at least one.")
    chosen = LoadSettings.from_keywords(settings)
    items: list[Path | Recording] = []
    for given in recordings:
        if isinstance(given, str | PathLike):
            items += find_files(given, "data.path", chosen.entities)
        else:
            items.append(given if isinstance(given, Recording) else Recording.from_mne(given))
    if not any(isinstance(item, Path) for item in items):
        for key, purpose in _FOR_FILES.items():
            if getattr(chosen, key) is not None:
                raise CortigraspError(f"data.{key} {purpose}, and these data are in memory. Leave it out.")
    return _load(items, chosen)


def _load(items: Sequence[Path | Recording], settings: LoadSettings) -> Dataset:
    if len(items) == 1:
        return _load_each(items, settings)
    files = [item if isinstance(item, Path) else file_of(item) for item in items]
    for key in ("target_path", "events_path"):
        if getattr(settings, key) is not None:
            files += find_files(getattr(settings, key), f"data.{key}")
    with told_once([file.name if file else f"recording {k + 1}" for k, file in enumerate(files)]):
        return _load_each(items, settings)


def _load_each(items: Sequence[Path | Recording], settings: LoadSettings) -> Dataset:
    behaviours = _one_each(settings.target_path, "data.target_path", len(items))
    event_files = _one_each(settings.events_path, "data.events_path", len(items))
    files = [item if isinstance(item, Path) else file_of(item) for item in items]
    origins = origins_of(files, settings.sessions, settings.subjects)
    opened = [_open(item, origin.file, settings) for item, origin in zip(items, origins, strict=True)]
    for contents in opened:
        spell_like(contents, opened[0])
    parts = []
    for k, request in enumerate(requests_by_file(opened, settings.neural, settings.may_lack_inputs)):
        item = items[k]
        in_memory = item if isinstance(item, Recording) else None
        own = replace(settings, neural=request)
        parts.append(load_file(opened[k], behaviours[k], event_files[k], own, in_memory))
    check_numbered_columns(opened, [part.neural for part in parts])
    dataset = merge(parts, origins)
    doubted = {name for part in parts for name in part.unvouched}
    unvouched = tuple(name for name in dataset.neural if name in doubted)
    return replace(dataset, unvouched=unvouched, classes=_classes_of_all(parts))


def _open(item: Path | Recording, name: str, settings: LoadSettings) -> Contents:
    if isinstance(item, Path):
        contents = open_file(item, settings.hints)
    else:
        from cortigrasp.io._raw import contents_of  # loads MNE

        contents = contents_of(item, Path(name), "")
    if settings.spike_bin is not None and not contents.n_units:
        raise CortigraspError(
            f"data.spike_bin bins the units of an NWB file, and {name} is none. Leave it out."
        )
    if contents.shortfall:
        raise CortigraspError(
            f"{contents.path.name} is truncated: {contents.shortfall}. Copy the file again, or if it "
            "was shortened on purpose, correct what still promises more."
        )
    rename_channels(contents, settings.hints, settings.neural)
    return contents


def _classes_of_all(parts: list[Dataset]) -> tuple[str, ...] | None:
    """Where only some recordings name their classes, every event of the others may be one."""
    if all(part.classes is None for part in parts):
        return None
    labels: set[str] = set()
    for part in parts:
        if part.classes is None:
            labels.update(event.label for segment in part.segments for event in segment.events)
        else:
            labels.update(part.classes)
    return tuple(sorted(labels))


def _one_each(paths: Paths | None, key: str, count: int) -> Sequence[Path | None]:
    if paths is None:
        return [None] * count
    found = find_files(paths, key)
    if len(found) != count:
        raise CortigraspError(
            f"There are {count} recording(s), and {key} means {len(found)} file(s). Give one for each, in "
            "the same order."
        )
    return found
