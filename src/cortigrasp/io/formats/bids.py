"""BIDS: find the recordings of a root, and what the sidecars say of one.

The rules are applied here, since mne-bids reads neither motion nor physio tables and refuses renamed sets.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import METRES, set_unit
from cortigrasp.io.contents import Channel, Contents, LoadSettings
from cortigrasp.io.events.codes import counted, is_mark, without_twin
from cortigrasp.io.limits import check_rate, damaged, library_errors
from cortigrasp.io.stamps import use_stamps
from cortigrasp.io.tables.columns import TableHeader, parse_table
from cortigrasp.io.tables.events import read_event_table
from cortigrasp.io.tables.samples import stream_of
from cortigrasp.io.tables.text import is_missing, read_lines, split

_NAME = re.compile(r"((?:[a-z]+-[^_]+_)*)([a-zA-Z]+)(\..+)")
_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".nwb", ".fif")
_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
_TYPES = {
    **{kind: kind for kind in ("eeg", "ecog", "seeg", "dbs", "emg", "eog", "ecg", "resp", "gsr")},
    **{"heog": "eog", "veog": "eog", "trig": "stim", "temp": "temperature"},
}


def parse_name(path: Path) -> tuple[dict[str, str], str, str]:
    """Return a file name's entities, suffix and extension; all empty if it is no BIDS name."""
    found = _NAME.fullmatch(path.name)
    if not found:
        return {}, "", ""
    return dict(part.split("-", 1) for part in found[1].split("_") if part), found[2], found[3]


def is_bids(path: Path, suffixes: tuple[str, ...]) -> bool:
    entities, suffix, _ = parse_name(path)
    return "sub" in entities and suffix in suffixes


def is_bids_table(path: Path) -> bool:
    _, suffix, extension = parse_name(path)
    tabular = is_bids(path, ("motion", "physio", "stim")) and extension in (".tsv", ".tsv.gz")
    return tabular and bool(sidecars(path, suffix, ".json"))


def find_recordings(root: Path, wanted: Mapping[str, Any]) -> list[Path]:
    """Return the runs of one subject and task. `wanted` has subject, session, task and run, or None."""
    files = sorted(file for depth in range(1, 5) for file in root.glob("*/" * (depth - 1) + "sub-*"))
    files = [f for f in files if f.suffix.lower() in _EXTENSIONS and _is_raw(f.relative_to(root))]
    files = [f for f in files if is_bids(f, ("ieeg", "eeg"))] or [f for f in files if is_bids(f, ("emg",))]
    if not files:
        raise CortigraspError(
            f"{root} is a folder, and holds no BIDS recording of EEG, iEEG or EMG. Name a file in it, "
            f"or several with a pattern such as {root / ('*' + _likeliest_suffix(root))}"
        )
    for key, entity in _ENTITIES.items():
        present = sorted({parse_name(file)[0].get(entity, "") for file in files} - {""})
        given = wanted.get(key)
        if given in ("all", "*") and "all" not in present:
            continue
        if given is not None:
            labels = {
                _label(str(one), entity) for one in (given if isinstance(given, list | tuple) else [given])
            }
            missing = labels - {_label(one, entity) for one in present}
            if missing:
                raise CortigraspError(
                    f"{root} has no {key} {min(missing)!r}. Set data.{key} to one of {listing(present)}."
                )
            files = [f for f in files if _label(parse_name(f)[0].get(entity, ""), entity) in labels]
        elif len(present) > 1 and key != "run":
            raise CortigraspError(
                f"{root} has several {key}s: {listing(present)}. Set data.{key}={present[0]}, "
                f"or data.{key}=all to take every one."
            )
    return files


def _likeliest_suffix(folder: Path) -> str:
    """Return the extension that most of a folder's bytes have."""
    sizes = Counter[str]()
    for file in folder.iterdir():
        if file.is_file():
            sizes[file.suffix] += file.stat().st_size
    return sizes.most_common(1)[0][0] if sizes else ".edf"


def _is_raw(relative: Path) -> bool:
    return relative.parts[0] not in ("derivatives", "sourcedata", "code")


def _label(text: str, entity: str) -> str:
    """Compare 1 and 01 as equal, since the command line turns one into the other."""
    text = text.removeprefix(f"{entity}-")
    return str(int(text)) if text.isdecimal() else text


def sidecars(path: Path, suffix: str, extension: str, *, free: tuple[str, ...] = ()) -> list[Path]:
    """Return the files that apply to a recording by inheritance, nearest first."""
    own = parse_name(path)[0]
    found = []
    for folder in path.absolute().parents[:4]:
        here = []
        for file in sorted(folder.glob(f"*{suffix}{extension}")):
            entities, its_suffix, _ = parse_name(file)
            if its_suffix == suffix and all(own.get(k) == v for k, v in entities.items() if k not in free):
                here.append((-len(entities), file))
        found += [file for _, file in sorted(here)]
        is_inner = folder.name.startswith(("sub-", "ses-")) or folder.parent.name.startswith(("sub-", "ses-"))
        if not is_inner or (folder / "dataset_description.json").exists():
            break
    return found


def apply_sidecars(contents: Contents, hints: LoadSettings) -> None:
    """Add types, bad channels, positions, line frequency and events."""
    path = contents.path
    settings = _settings(contents, parse_name(path)[1])
    line = settings.get("PowerLineFrequency")
    if isinstance(line, int | float) and line > 0:
        contents.line_freq = float(line)
    channels = {pick.name: pick.channel for pick in contents.picks()}
    rows = _rows(contents, sidecars(path, "channels", ".tsv"), hints)
    strangers = [row["name"] for row in rows if row["name"] not in channels]
    if strangers:
        if len(rows) != len(channels) or any(row["name"] in channels for row in rows):
            notice(f"The channels.tsv of {path.name} lists {listing(strangers)}, which the recording lacks.")
        else:
            notice(
                f"{path.name} and its channels.tsv name the channels differently; those of the table are "
                "used."
            )
            for row, channel in zip(rows, channels.values(), strict=True):
                channel.name = row["name"]
            channels = {channel.name: channel for channel in channels.values()}
    for row in rows:
        if row["name"] in channels:
            _describe(channels[row["name"]], row)
    _place_electrodes(contents, channels, hints)
    _add_acquisition_time(contents, hints)
    for file in sidecars(path, "events", ".tsv")[:1]:
        contents.sources.append(file)
        table = read_event_table(file, LoadSettings(encoding=hints.encoding), unit="s")
        if table.events:
            marks = [event for event in contents.events if is_mark(event.label)]
            lost = without_twin(
                contents.events, table.events, contents.streams[0].sfreq if contents.streams else None
            )
            if lost:
                contents.event_remark = f"{file.name} replaces the events of {path.name}: {counted(lost)}."
            contents.events = table.events + marks
            contents.event_tables.insert(0, table)
    duration = settings.get("RecordingDuration")
    if contents.streams and isinstance(duration, int | float) and not contents.streams[0].trials:
        length = contents.streams[0].n_samples / (contents.streams[0].sfreq or 1)
        if duration > 1.01 * length + 1 and settings.get("RecordingType", "continuous") == "continuous":
            contents.shortfall = f"its sidecar states {duration:.6g} s, and its data end at {length:.6g} s"


def read_bids_table(path: Path, hints: LoadSettings) -> Contents:
    """Read a motion, physio or stim table, which keeps its names and rate in sidecars."""
    suffix = parse_name(path)[1]
    contents = Contents(path, f"BIDS {suffix}", [])
    settings = _settings(contents, suffix)
    if suffix == "motion":
        rows = _rows(contents, sidecars(path, "channels", ".tsv"), hints)
    else:
        with library_errors(path, "a BIDS table"):
            rows = [
                {"name": str(name), "units": str(settings.get(name, {}).get("Units", ""))}
                for name in settings.get("Columns", [])
            ]
    rate = settings.get("SamplingFrequencyEffective", settings.get("SamplingFrequency"))
    if not rows or not isinstance(rate, int | float):
        raise CortigraspError(
            f"The sidecars that give {path.name} its column names and SamplingFrequency are missing or "
            "incomplete. Keep the file in its BIDS folder."
        )
    lines, _ = read_lines(path, hints)
    names = [row["name"] for row in rows]
    table = parse_table(
        path, lines, "\t", hints, TableHeader(names, [], int(split(lines[0], "\t") == names), [])
    )
    if len(table.columns) != len(rows):
        raise damaged(path, f"it has {len(table.columns)} columns, and its sidecar names {len(rows)}")
    stream = stream_of(path, table.columns, check_rate(path, rate))
    for channel, row in zip(stream.channels, rows, strict=True):
        channel.unit, channel.scale = "", 1.0
        _describe(channel, row)
    start = settings.get("StartTime")
    if isinstance(start, int | float):
        stream.times = start + np.arange(stream.n_samples) / rate
    for column, row in enumerate(rows):
        if row.get("type", "").upper() == "LATENCY" and len(rows) > 1:
            use_stamps(stream, stream.read([column])[:, 0], path.name)
            stream.channels[column].type = "stim"  # so that it is no target
    _add_acquisition_time(contents, hints)
    contents.streams = [stream]
    return contents


def _add_acquisition_time(contents: Contents, hints: LoadSettings) -> None:
    for row in _rows(contents, sidecars(contents.path, "scans", ".tsv"), hints, key="filename"):
        if row["filename"].rpartition("/")[2] == contents.path.name:
            with suppress(ValueError):
                date = datetime.fromisoformat(row.get("acq_time", ""))
                contents.acquired = date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def _settings(contents: Contents, suffix: str) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for file in reversed(sidecars(contents.path, suffix, ".json")):
        merged |= _json(contents, file)
    return merged


def _json(contents: Contents, file: Path) -> dict[str, Any]:
    contents.sources.append(file)
    with library_errors(file, "JSON"):
        return dict(json.loads(file.read_bytes()))


def _rows(
    contents: Contents, files: list[Path], hints: LoadSettings, key: str = "name"
) -> list[dict[str, str]]:
    """Read the nearest of some tables that have a row for each channel or file."""
    if not files:
        return []
    contents.sources.append(files[0])
    lines, separator = read_lines(files[0], LoadSettings(encoding=hints.encoding))
    cells = [split(line, "\t" if "\t" in lines[0] else separator) for line in lines if line.strip()]
    keys = [cell.lower() for cell in cells[0]] if cells else []
    if key not in keys:
        raise damaged(files[0], f"it has no column {key!r}")
    return [dict(zip(keys, row + [""] * len(keys), strict=False)) for row in cells[1:]]


def _describe(channel: Channel, row: dict[str, str]) -> None:
    kind = row.get("type", "")
    if not is_missing(kind):
        channel.type, channel.guessed = _TYPES.get(kind.lower(), "misc"), False
    channel.bad |= row.get("status", "").lower() == "bad"
    # A recording's own header knows the unit of its numbers best.
    if not channel.unit and channel.type != "stim":
        set_unit(channel, row.get("units", ""), metres=True)


def _place_electrodes(contents: Contents, channels: dict[str, Channel], hints: LoadSettings) -> None:
    files = sidecars(contents.path, "electrodes", ".tsv", free=("space",))
    if not files:
        return
    system = files[0].with_name(files[0].name.replace("electrodes.tsv", "coordsystem.json"))
    stated = _json(contents, system) if system.is_file() else {}
    unit = next((str(v) for k, v in stated.items() if re.fullmatch("(i?EEG|EMG)CoordinateUnits", k)), "")
    places = {}
    for row in _rows(contents, files, hints):
        height = "0" if is_missing(row.get("z", "")) else row["z"]
        try:
            place = np.array([float(row["x"]), float(row["y"]), float(height)])
        except (KeyError, ValueError):
            continue
        if row["name"] in channels and np.isfinite(place).all():
            places[row["name"]] = place
    # With no unit stated, the size of a head tells millimetres from metres.
    largest = max((abs(place).max() for place in places.values()), default=0)
    for name, place in places.items():
        channels[name].position = place * METRES.get(unit, 1.0 if largest < 1 else 1e-3)
