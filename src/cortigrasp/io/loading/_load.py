"""From files and settings to a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cortigrasp.data import Dataset, Recording
from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import Hints, Request
from cortigrasp.io.alignment._clocks import ChoosePrepare
from cortigrasp.io.loading._across_files import check_numbered_columns, requests_by_file, spell_like
from cortigrasp.io.loading._load_file import (
    LoadSettings,
    load_file,
)
from cortigrasp.io.loading._merge import merge
from cortigrasp.io.loading._open import Paths, find_files, open_file
from cortigrasp.io.loading._origins import GroupLabels, file_of, origins_of
from cortigrasp.io.loading._read import rename_channels


def load_dataset(
    path: Paths,
    *,
    neural: Request = None,
    targets: Request = None,
    target_path: Paths | None = None,
    sfreq: float | None = None,
    channel_names: Sequence[str] | None = None,
    events_path: Paths | None = None,
    target_sfreq: float | None = None,
    unit: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    target_time: str | None = None,
    target_time_unit: str | None = None,
    target_offset: float | None = None,
    sync: str | None = None,
    target_sync: str | None = None,
    event_channels: Request = None,
    events_unit: str | None = None,
    trial_labels: str | None = None,
    axes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    target_sheet: str | None = None,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
    run: str | int | None = None,
    sessions: GroupLabels = None,
    subjects: GroupLabels = None,
    prepare_targets: ChoosePrepare | None = None,
) -> Dataset:
    """Read recordings, choose their inputs and targets, and put the targets on the neural clock.

    Each keyword but the last is the setting `data.<keyword>` of docs/formats.md.
    `prepare_targets(name, type)` may give a function for that target, which gets each stretch without NaN
    at the behaviour's own rate.
    """
    hints = Hints(sfreq, channel_names, time, time_unit, encoding, decimal, sheet, axes, trial_labels)
    target_hints = Hints(
        target_sfreq, None, target_time, target_time_unit, encoding, decimal, target_sheet, role="target_"
    )
    choice = LoadSettings(
        neural,
        targets,
        prepare_targets,
        hints,
        target_hints,
        unit,
        target_offset,
        sync,
        target_sync,
        event_channels,
        None if events_unit is None else str(events_unit),
    )
    files = find_files(path, "data.path", {"subject": subject, "session": session, "task": task, "run": run})
    behaviours = _one_each(target_path, "data.target_path", files)
    event_tables = _one_each(events_path, "data.events_path", files)
    origins = origins_of(files, sessions, subjects)
    opened = [open_file(file, hints) for file in files]
    for contents in opened:
        if contents.shortfall:
            raise CortigraspError(
                f"{contents.path.name} is truncated: {contents.shortfall}. Copy the file again, or if it "
                "was shortened on purpose, correct what still promises more."
            )
        rename_channels(contents, hints, neural)
        spell_like(contents, opened[0])
    parts = []
    for k, request in enumerate(requests_by_file(opened, neural)):
        parts.append(load_file(opened[k], behaviours[k], event_tables[k], replace(choice, neural=request)))
    check_numbered_columns(opened, [part.neural for part in parts])
    return merge(parts, origins)


def build_dataset(
    recordings: Sequence[Recording],
    *,
    neural: Request = None,
    targets: Request = None,
    sessions: GroupLabels = None,
    subjects: GroupLabels = None,
    prepare_targets: ChoosePrepare | None = None,
) -> Dataset:
    """Choose the inputs and targets of recordings that are in memory.

    `sessions` and `subjects` have one label for each recording, or one for all.
    """
    from cortigrasp.io._raw import contents_of

    if not recordings:
        raise CortigraspError("There is no recording. Give a list of at least one.")
    origins = origins_of([file_of(recording) for recording in recordings], sessions, subjects)
    opened = [
        contents_of(one, Path(origin.file), "") for one, origin in zip(recordings, origins, strict=True)
    ]
    choice = LoadSettings(neural, targets, prepare_targets)
    parts = []
    for k, request in enumerate(requests_by_file(opened, neural)):
        parts.append(load_file(opened[k], None, None, replace(choice, neural=request), recordings[k]))
    return merge(parts, origins)


def _one_each(paths: Paths | None, key: str, files: list[Path]) -> Sequence[Path | None]:
    if paths is None:
        return [None] * len(files)
    found = find_files(paths, key)
    if len(found) != len(files):
        raise CortigraspError(
            f"data.path means {len(files)} file(s), and {key} means {len(found)}. Give one for each, in the "
            "same order."
        )
    return found
