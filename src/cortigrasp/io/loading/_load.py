"""From files and settings to a dataset."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cortigrasp.data import Dataset, Recording
from cortigrasp.errors import CortigraspError
from cortigrasp.io._channels import plain_name
from cortigrasp.io._contents import Contents, Hints, Request
from cortigrasp.io.alignment._clocks import ChoosePrepare
from cortigrasp.io.loading._load_file import (
    LoadSettings,
    load_file,
)
from cortigrasp.io.loading._merge import merge
from cortigrasp.io.loading._open import Paths, find_files, open_file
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
    opened = [open_file(file, hints) for file in files]
    for contents in opened:
        if contents.shortfall:
            raise CortigraspError(
                f"{contents.path.name} is truncated: {contents.shortfall}. Copy the file again, or if it "
                "was shortened on purpose, correct what still promises more."
            )
        rename_channels(contents, hints, neural)
        _spell_like(contents, opened[0])
    parts = [load_file(*each, choice) for each in zip(opened, behaviours, event_tables, strict=True)]
    return _merge(parts, opened)


def build_dataset(
    recordings: Sequence[Recording],
    *,
    neural: Request = None,
    targets: Request = None,
    prepare_targets: ChoosePrepare | None = None,
) -> Dataset:
    """Choose the inputs and targets of recordings that are in memory."""
    from cortigrasp.io._raw import contents_of

    if not recordings:
        raise CortigraspError("There is no recording. Give a list of at least one.")
    opened = [contents_of(one, Path(f"recording {k + 1}"), "") for k, one in enumerate(recordings)]
    choice = LoadSettings(neural, targets, prepare_targets)
    parts = [
        load_file(contents, None, None, choice, one) for contents, one in zip(opened, recordings, strict=True)
    ]
    return _merge(parts, opened)


def _merge(parts: list[Dataset], opened: list[Contents]) -> Dataset:
    bad = [{pick.name for pick in contents.picks() if pick.channel.bad} for contents in opened]
    return merge(parts, [contents.path.name for contents in opened], bad)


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


def _spell_like(contents: Contents, first: Contents) -> None:
    """Give channels the first file's names, where they differ only in case or padding or are mere numbers."""
    names = [pick.name for pick in first.picks()]
    counts = Counter(map(plain_name, names))
    spelling = {plain_name(name): name for name in names if counts[plain_name(name)] == 1}
    taken = {pick.name for pick in contents.picks()}
    for pick in contents.picks():
        new = spelling.get(plain_name(pick.name), pick.name)
        if new not in taken:
            pick.channel.name = new
            taken.add(new)
    if len(contents.streams) == len(first.streams) == 1 and contents.variables:
        # A file's only matrix is often named after its run.
        own, model = contents.streams[0], first.streams[0]
        for channel in own.channels:
            if channel.name.startswith(own.name):
                channel.name = model.name + channel.name.removeprefix(own.name)
        own.name = model.name
