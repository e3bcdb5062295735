"""From files or recordings in memory, and settings, to a dataset."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from cortigrasp.data.dataset import Dataset, Origin
from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspError, MissingEventsError, collecting_notices, listing, notice
from cortigrasp.io.contents import Contents, LoadSettings
from cortigrasp.io.loading.classes import with_classes
from cortigrasp.io.loading.merge import merge
from cortigrasp.io.loading.one_file import load_file
from cortigrasp.io.loading.pairing import companions
from cortigrasp.io.loading.read import rename_channels
from cortigrasp.io.loading.select import check_numbered_columns, requests_by_file, spell_like
from cortigrasp.io.readers import Paths, find_files, in_counting_order, open_file
from cortigrasp.settings.data import DataSettings

# Up to this many notices that differ only in their numbers are each told in full.
_MOST_ALIKE = 3
# One label for each recording, or one for all.
GroupLabels = str | int | Sequence[str | int | None] | None
# What each setting does that means nothing for a recording in memory.
_FOR_FILES = {
    **dict.fromkeys(["time", "time_unit"], "describes a file's time stamps"),
    **dict.fromkeys(["subject", "session", "task", "run"], "chooses files of a BIDS root"),
    "sheet": "chooses a workbook's sheet",
    "board": "describes a BrainFlow file",
    "axes": "describes a file's arrays",
}


@contextmanager
def told_once(file_names: Sequence[str]) -> Iterator[None]:
    """Hold back the notices of a block, and then tell those that differ only in a file's name as one."""
    try:
        with collecting_notices(pass_on=False) as held:
            yield
    finally:
        for message in without_repeats(held, file_names):
            notice(message)


def without_repeats(messages: Sequence[str], file_names: Sequence[str]) -> list[str]:
    longest_first = sorted(set(file_names), key=len, reverse=True)
    any_name = re.compile(r"(?<![\w.-])(?:" + "|".join(map(re.escape, longest_first)) + r")(?![\w-])")
    # By the wording without numbers, then by the wording with them: the messages and the files they name.
    kinds: dict[str, dict[str, list[str]]] = {}
    for message in dict.fromkeys(messages):
        wording = any_name.sub("FILE", message)
        outline = re.sub(r"(?<![\w.])\d[\d.,]*", "0", wording) if wording != message else message
        kinds.setdefault(outline, {}).setdefault(wording, []).append(message)
    told = []
    for wordings in kinds.values():
        if len(wordings) > _MOST_ALIKE:
            alike = [message for same in wordings.values() for message in same]
            told.append(_with_others(alike, any_name, "With other numbers, the same holds for"))
        else:
            told += [_with_others(same, any_name, "The same holds for") for same in wordings.values()]
    return told


def _with_others(messages: list[str], any_name: re.Pattern[str], opening: str) -> str:
    others = dict.fromkeys(any_name.findall(message)[0] for message in messages[1:])
    return f"{messages[0]} {opening} {listing(others, 4)}." if others else messages[0]


def origins_of(paths: Sequence[Path | None], settings: DataSettings) -> list[Origin]:
    """Return an origin for each recording. The path of one that exists only in memory is None."""
    names = unique_names(paths)
    labels = []
    for level in ("session", "subject"):
        listed, pattern = getattr(settings, f"{level}s"), getattr(settings, f"{level}_pattern")
        given = _label_each(listed, f"data.{level}s", names)
        labels.append(
            [
                label or (_matched(pattern, path, name, level) if pattern else entity_in(path, level[:3]))
                for label, path, name in zip(given, paths, names, strict=True)
            ]
        )
    return list(map(Origin, names, *labels))


def _matched(pattern: str, path: Path | None, name: str, level: str) -> str:
    """Return the first match in the file's name, or else in its path. A group in brackets is the label."""
    try:
        found = path and (re.search(str(pattern), path.name) or re.search(str(pattern), path.as_posix()))
    except re.error as error:
        raise CortigraspError(f"data.{level}_pattern={pattern} is no regular expression: {error}.") from error
    label = found and (found[1] if found.re.groups else found[0])
    if not label:
        raise CortigraspError(
            f"data.{level}_pattern={pattern} finds nothing in the name or path of {name}. Correct it, or "
            f"give each recording's label in data.{level}s."
        )
    return label


def file_of(recording: Recording) -> Path | None:
    """Return the file that we or MNE read a recording from, if any."""
    for file in (*recording.sources, *recording.raw.filenames):
        if file is not None:
            return Path(file)
    return None


def unique_names(paths: Sequence[Path | None]) -> list[str]:
    """Return each file's name without its folders, which may name a patient. Namesakes are numbered."""
    whole = [path and _absolute(path) for path in paths]
    names = []
    for place, path in enumerate(whole):
        if path is None or whole.count(path) > 1:  # it is in memory, or one of several cuts from a file
            names.append(f"recording {place + 1}")
            continue
        namesakes = sorted(
            {other for other in whole if other and other.name == path.name}, key=in_counting_order
        )
        names.append(f"{path.name} ({namesakes.index(path) + 1})" if len(namesakes) > 1 else path.name)
    return names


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
    files = [item if isinstance(item, Path) else file_of(item) for item in items]
    behaviours = companions(settings.target_path, "data.target_path", files)
    event_files = companions(settings.events_path, "data.events_path", files)
    origins = origins_of(files, settings)
    opened = [_open(item, origin.file, settings) for item, origin in zip(items, origins, strict=True)]
    for contents in opened:
        spell_like(contents, opened[0])
    loaded, eventless = {}, {}
    for k, request in enumerate(requests_by_file(opened, settings.neural, settings.may_lack_inputs)):
        item = items[k]
        in_memory = item if isinstance(item, Recording) else None
        try:
            loaded[k] = load_file(
                opened[k], behaviours[k], event_files[k], replace(settings, neural=request), in_memory
            )
        except MissingEventsError as error:
            eventless[origins[k].file] = error
    if len(eventless) >= len(loaded):  # then the setting is at fault, and not an aborted run
        raise next(iter(eventless.values()))
    if eventless:
        notice(f"Left out, as they have none of the events that were named: {listing(eventless)}.")
    parts = with_classes(
        loaded, [file or Path(origin.file) for file, origin in zip(files, origins, strict=True)], settings
    )
    check_numbered_columns([opened[k] for k in loaded], [part.neural for part in parts])
    dataset = merge(parts, [origins[k] for k in loaded])
    doubted = {name for part in parts for name in part.unvouched}
    unvouched = tuple(name for name in dataset.neural if name in doubted)
    return replace(dataset, unvouched=unvouched, classes=_classes_of_all(parts))


def _open(item: Path | Recording, name: str, settings: LoadSettings) -> Contents:
    if isinstance(item, Path):
        contents = open_file(item, settings)
    else:
        from cortigrasp.io.mne_objects import contents_of  # loads MNE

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
    rename_channels(contents, settings, settings.neural)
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
