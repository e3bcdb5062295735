"""The text exports of OpenViBE, OpenBCI, Muse, LabChart, Vicon and Delsys."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import set_unit, split_unit, volts_per
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings
from cortigrasp.io.events.codes import code_events, mark_cues
from cortigrasp.io.events.table import EventTable
from cortigrasp.io.limits import check_rate, damaged
from cortigrasp.io.stamps import epoch_unit, seconds_per, use_stamps
from cortigrasp.io.tables.columns import Column, TableHeader, check_row_lengths, find_header, parse_table
from cortigrasp.io.tables.samples import (
    numbers_of,
    read_plain_table,
    split_by_rate,
    stream_of,
    table_stream,
    with_samples_in_rows,
)
from cortigrasp.io.tables.text import SAMPLE_LINES, looks_numeric, read_lines, split

# A signal states its rate here. A feature vector or a spectrum states its shape.
_CLOCK = re.compile(r"time:(?:(?P<rate>\d+(?:\.\d+)?) ?hz|[\dx:]+)", re.IGNORECASE)
_NO_CHANNELS = ("epoch", "end time", "sampling rate")
_EVENT_COLUMNS = ("event id", "event date", "event duration")
_MUSE = re.compile(r"(RAW_)?(TP9|AF7|AF8|TP10)|Right AUX|AUX_(RIGHT|LEFT|\d)")
# BrainFlow's boards: the columns, the rate, the first of the EEG, and its names or its count.
_BOARDS: dict[str, tuple[int, float, int, str | int]] = {
    "cyton": (24, 250, 1, 8),
    "cyton_daisy": (32, 125, 1, 16),
    "ganglion": (15, 200, 1, 4),
    "synthetic": (32, 250, 1, 16),
    "unicorn": (19, 250, 0, "Fz C3 Cz C4 Pz PO7 Oz PO8"),
    "muse_2": (8, 256, 1, "TP9 AF7 AF8 TP10"),
    "muse_2016": (7, 256, 1, "TP9 AF7 AF8 TP10"),
    "explore_4_chan": (8, 250, 1, 4),
    "crown": (12, 256, 1, "CP3 C3 F5 PO3 PO4 F6 C4 CP4"),
    "brainbit": (12, 250, 1, "T3 T4 O1 O2"),
    "explore_8_chan": (12, 250, 1, 8),
    "enophone": (7, 250, 1, "A2 A1 C4 C3"),
    "freeeeg32": (35, 512, 1, 32),
}
_BOARD_TOLERANCE = 0.2  # of the rate, since the stamps are those of arrival
_VICON = ("Devices", "Trajectories", "Model Outputs", "Joints", "Segments", "Objects", "Events")
_HERTZ = re.compile(r"(-?[\d.,]+) ?Hz")


def openvibe_header(lines: list[str], separator: str) -> int | None:
    """Return the index of OpenViBE's row of names, or None if the table is not one of its files."""
    for k, line in enumerate(lines[:SAMPLE_LINES]):
        if "time" not in line.lower():
            continue
        names = [name.lower() for name in split(line, separator) if name]
        is_legacy = names[0] == "time (s)" and names[-1] == "sampling rate"
        if is_legacy or any(map(_CLOCK.fullmatch, names)):
            return k
    return None


def read_openvibe(path: Path, lines: list[str], separator: str, header: int, hints: LoadSettings) -> Contents:
    names = split(lines[header], separator)
    keys = [name.lower() for name in names]
    place = next((k for k, name in enumerate(names) if _CLOCK.fullmatch(name)), 0)
    clock = _CLOCK.fullmatch(names[place])
    sfreq = check_rate(path, float(clock["rate"])) if clock and clock["rate"] else None
    names[place] = "Time (s)"
    table = parse_table(path, lines, separator, hints, TableHeader(names, [], header + 1, []), ragged=True)
    check_row_lengths(path, table, lines, separator)
    events = []
    if "event id" in keys:
        # Where a column has been deleted, an event lies at its row's time and does not last.
        stand_ins = (0, place, len(keys))
        places = [
            keys.index(key) if key in keys else other
            for key, other in zip(_EVENT_COLUMNS, stand_ins, strict=True)
        ]
        for number in table.lines.tolist():
            cells = split(lines[number - 1], separator) + [""] * len(keys)
            events += _stimulations(path, number, *(cells[k] for k in places))
    others = _NO_CHANNELS + _EVENT_COLUMNS
    table.columns = [column for column in table.columns if column.name.lower() not in others]
    signals = table_stream(path, table, hints, sfreq)
    if signals.restarts and events:
        notice(
            f"The times in {path.name} run back, as with overlapping epochs, so its events may be misplaced."
        )
    contents = Contents(path, "OpenViBE", [signals], events)
    if events:  # named as a column, its codes are labelled like those of any other
        coded = [event._replace(label=f"Event Id/{event.label}") for event in events]
        contents.event_tables = [EventTable("Event Id", coded)]
    mark_cues(contents)
    return contents


def _stimulations(path: Path, line: int, codes: str, dates: str, durations: str) -> list[Event]:
    """Read one row's stimulations. Several that fall on one sample are joined by colons."""
    if not codes:
        return []
    labels = [code.strip().removesuffix(".0") for code in codes.split(":")]
    try:
        onsets = _seconds(dates)
        lengths = _seconds(durations) if durations else [0.0] * len(labels)
        return [Event(*fields) for fields in zip(onsets, lengths, labels, strict=True)]
    except ValueError:
        raise CortigraspError(
            f"Line {line} of {path.name} has the Event Id {codes[:40]!r}, but not one Event Date and Event "
            "Duration for each. Correct the row, or empty these three cells."
        ) from None


def _seconds(cell: str) -> list[float]:
    values = [float(part.replace(",", ".")) for part in cell.split(":")]
    if not all(abs(value) < 1e12 for value in values):
        raise ValueError(cell)
    return values


def read_exports(path: Path, hints: LoadSettings) -> Contents:
    """Read a table as the program that wrote it lays it out, or else as a plain one."""
    lines, separator = read_lines(path, hints)
    top = next((line for line in lines[:20] if line.strip()), "")
    cells = split(top, separator)
    if top.startswith("%OpenBCI"):
        return _openbci(path, lines, separator, hints)
    if top.startswith("Interval="):
        return _labchart(path, lines, hints)
    if top.startswith("Application:") and "Trigno" in top:
        return _delsys_discover(path, lines, separator, hints)
    if cells and cells[0] in _VICON and not any(cells[1:]) and any("Sub Frame" in line for line in lines):
        return _vicon(path, lines, separator, hints)
    if (
        "".join(cells[:1]).lower() in ("timestamps", "timestamp")
        and sum(bool(_MUSE.fullmatch(c)) for c in cells) >= 4
    ):
        return _muse(path, lines, separator, hints)
    if any(line.count("X[s]") + line.count("X [s]") > 1 for line in lines[:SAMPLE_LINES]):
        return _emgworks(path, lines, separator, hints)
    if board := _board_of(path, lines, separator, hints):
        return _brainflow(path, lines, separator, hints, board)
    header = openvibe_header(lines, separator)
    if header is not None:
        return read_openvibe(path, lines, separator, header, hints)
    contents = read_plain_table(path, *with_samples_in_rows(path, lines, separator, hints), hints)
    contents.streams = split_by_rate(contents.streams[0], hints.sfreq, path.name)
    return contents


def _number(path: Path, text: str | None, what: str) -> float:
    try:
        return float((text or "").replace(",", "."))
    except ValueError:
        raise damaged(path, f"its {what} is missing or no number") from None


def _stated(path: Path, lines: list[str], what: str) -> float:
    found = re.search(rf"{what} = ([\d.]{{1,12}})", "\n".join(lines[:10]), re.IGNORECASE)
    return _number(path, found[1] if found else None, what)


def _openbci(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
    """The stamps say when packets arrived, so the clock is the stated rate and the board's sample count."""
    sfreq = check_rate(path, _stated(path, lines, "sample rate"))
    table = parse_table(path, lines, separator, hints)
    index, *columns = table.columns
    has_count = any("Number of channels" in line for line in lines[:10])
    # The oldest files do not say: they have the board's channels, three accelerometers and up to two times.
    count = (
        int(_stated(path, lines, "number of channels"))
        if has_count
        else max((n for n in (4, 8, 16) if n + 3 <= len(columns)), default=len(columns))
    )
    began, kept = None, []
    for k, column in enumerate(columns):
        if column.values is None or column.is_date:
            continue
        unit = epoch_unit(column.values[0])
        if k >= count and unit:
            began = column.values[0] * (seconds_per(unit) or 1)
        elif column.name != "Not Used":
            column.name = column.name or (f"EXG Channel {k}" if k < count else f"Aux Channel {k - count}")
            column.unit = "µV" if k < count else ""
            kept.append(column)
    stream = stream_of(path, kept, sfreq, typed=True)
    for k, channel in enumerate(stream.channels):
        channel.type = "eeg" if k < count else "stim" if channel.type == "stim" else "misc"
    _count_lost(path, stream, numbers_of(path, index))
    return Contents(path, "OpenBCI", [stream], _marker_events(stream), began=began)


def _count_lost(path: Path, stream: ChannelGroup, counter: np.ndarray) -> None:
    steps, sfreq = np.nan_to_num(np.diff(counter), posinf=0, neginf=0), stream.sfreq or 1.0
    if (steps > 0).any():
        steps = np.maximum(steps / np.median(steps[steps > 0]), 1)
        lost = tuple((np.flatnonzero(steps > 1.5) + 1).tolist())
        if lost:
            stream.joins, stream.times = lost, np.concatenate([[0], np.cumsum(steps)]) / sfreq
            stream.remark = (
                f"Samples were lost in {len(lost)} place(s) in {path.name}. It is spliced where they were "
                "few, and else split."
            )


def _board_of(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> str | None:
    """Tell a BrainFlow board by its table's width and rate. Each row ends in a Unix time and a marker."""
    rows = [split(line, separator) for line in (*lines[:2], *lines[-3:]) if line.strip()]
    if hints.board is not None:
        board = str(hints.board).lower().removesuffix("_board")
        if board not in _BOARDS or len(rows[0]) != _BOARDS[board][0]:
            raise CortigraspError(
                f"data.board is {hints.board!r}, and {path.name} has {len(rows[0])} columns. The boards are "
                f"{listing((f'{name} ({own[0]})' for name, own in _BOARDS.items()), 20)}."
            )
        return board
    fitting = [name for name, own in _BOARDS.items() if all(len(row) == own[0] for row in rows[:3])]
    if not fitting or not all(re.fullmatch(r"[12]\d{9}\.\d+", row[-2].strip()) for row in rows[:3]):
        return None
    rate = (len(lines) - 3) / max(float(rows[2][-2]) - float(rows[0][-2]), 1e-9)
    fitting = [name for name in fitting if abs(rate / _BOARDS[name][1] - 1) < _BOARD_TOLERANCE]
    if len(fitting) != 1:
        raise CortigraspError(
            f"{path.name} seems to be BrainFlow's. Name its board in data.board: {listing(_BOARDS, 20)}."
        )
    return fitting[0]


def _brainflow(path: Path, lines: list[str], separator: str, hints: LoadSettings, board: str) -> Contents:
    width, sfreq, first, electrodes = _BOARDS[board]
    names = (
        electrodes.split() if isinstance(electrodes, str) else [f"EXG Channel {k}" for k in range(electrodes)]
    )
    header = [f"Aux Channel {k}" for k in range(width - 2)] + ["Timestamp", "Marker"]
    header[first : first + len(names)] = names
    columns = parse_table(path, lines, separator, hints, TableHeader(header, [], 0, [])).columns
    for column in columns[first : first + len(names)]:
        column.unit = "µV"
    stream = stream_of(path, [*columns[:-2], columns[-1]], sfreq, typed=True)
    for channel in stream.channels[:-1]:
        channel.type = "eeg" if channel.name in names else "misc"
    if board.startswith("cyton"):
        _count_lost(path, stream, numbers_of(path, columns[0]))
    return Contents(path, f"BrainFlow, {board}", [stream], _marker_events(stream))


def _marker_events(stream: ChannelGroup) -> list[Event]:
    markers = [k for k, channel in enumerate(stream.channels) if channel.name.startswith("Marker")]
    return [event for k in markers for event in code_events(stream, k)]


def _muse(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
    """muse-lsl and Mind Monitor write microvolts. Mind Monitor gives each event a row with no samples."""
    first = next(k for k, line in enumerate(lines) if line.strip())
    layout = TableHeader(split(lines[first], separator), [], first + 1, [])
    table = parse_table(path, lines, separator, hints, layout, ragged=True)
    signal = next(column for column in table.columns if _MUSE.fullmatch(column.name))
    sampled, stamps = np.isfinite(numbers_of(path, signal)), numbers_of(path, table.columns[0])
    notes = next((column.cells for column in table.columns if column.name == "Elements"), [])
    events = [
        Event(float(stamps[k]), 0.0, note) for k, note in enumerate(notes) if note and np.isfinite(stamps[k])
    ]
    if not sampled.any():
        raise damaged(path, "it holds no samples")
    for column in table.columns:
        column.values = None if column.values is None or column.name == "Elements" else column.values[sampled]
        column.unit = "µV" if _MUSE.fullmatch(column.name) else column.unit
    stream = table_stream(path, table, hints)
    stream.typed = True
    for channel in stream.channels:
        if channel.type != "stim":
            channel.type = "eeg" if channel.unit == "V" and "AUX" not in channel.name else "misc"
    return Contents(path, "Muse", [stream], events + _marker_events(stream))


def _labchart(path: Path, lines: list[str], hints: LoadSettings) -> Contents:
    """Each block has its own header and its own time zero. Comments follow a row's values."""
    starts = [k for k, line in enumerate(lines) if line.startswith("Interval=")]
    blocks = [_labchart_block(path, lines[a:b], hints) for a, b in pairwise([*starts, len(lines)])]
    first, sfreq, _ = blocks[0]
    events, joins = [], [0]
    for columns, rate, comments in blocks:
        if rate != sfreq or [(c.name, c.unit) for c in columns] != [(c.name, c.unit) for c in first]:
            raise CortigraspError(
                f"The blocks of {path.name} differ in rate, channels or units. Export each as its own file."
            )
        events += [Event((joins[-1] + row) / sfreq, 0.0, text) for row, text in comments]
        joins.append(joins[-1] + len(numbers_of(path, columns[0])))
    for k, column in enumerate(first):
        column.values = np.concatenate([numbers_of(path, block[0][k]) for block in blocks])
        column.fault = next((block[0][k].fault for block in blocks if block[0][k].fault), "")
    stream = stream_of(path, first, sfreq)
    stream.joins = tuple(joins[1:-1])
    return Contents(path, "LabChart", [stream], events)


def _labchart_block(
    path: Path, lines: list[str], hints: LoadSettings
) -> tuple[list[Column], float, list[tuple[int, str]]]:
    n_head = next((k for k, line in enumerate(lines) if not re.match(r"\w+=", line)), len(lines))
    head = {
        key: [cell.strip() for cell in cells] for key, *cells in (line.split("\t") for line in lines[:n_head])
    }
    value, _, unit = (head["Interval="] or [""])[0].partition(" ") if "Interval=" in head else ("", "", "")
    interval = _number(path, value, "Interval") * (seconds_per(unit) or 1)
    rows = [line.partition("\t#") for line in lines]
    table = parse_table(
        path, [row[0].rstrip("\t") for row in rows], "\t", hints, TableHeader([], [], n_head, [])
    )
    titles = head.get("ChannelTitle=", [])
    if not 0 < len(titles) <= len(table.columns):
        raise damaged(path, "its ChannelTitle line is missing or names more channels than it has")
    columns = table.columns[-len(titles) :]
    for k, (column, title) in enumerate(zip(columns, titles, strict=True)):
        converted, scale = (head.get(key, [])[k : k + 1] for key in ("UnitName=", "Range="))
        # A star means that the values are in the unit of the range.
        unit = converted[0] if converted not in ([], ["*"]) else "".join(scale).partition(" ")[2]
        volts = volts_per(unit)
        column.name, column.unit = title, "V" if volts else unit
        column.values = numbers_of(path, column) * (volts or 1)
    comments = [
        (row, re.sub(r"(^| #)(\*|\d+) ", " ", rows[line - 1][2]).strip())
        for row, line in enumerate(table.lines)
        if rows[line - 1][2]
    ]
    return columns, check_rate(path, float(f"{1 / interval:.10g}") if interval else 0.0), comments


def _vicon(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
    """Each section has a title, a rate, a row of devices or markers, a row of components and one of units."""
    starts = [k for k, line in enumerate(lines) if line.rstrip(separator + " ") in _VICON]
    contents = Contents(path, "Vicon", [])
    for start, stop in pairwise([*starts, len(lines)]):
        title, *rows = (split(line, separator) for line in lines[start : min(start + 5, stop)])
        if title[0] == "Events":
            events = (split(line, separator) for line in lines[start + 3 : stop])
            contents.events += [
                Event(_number(path, row[3], "event time"), 0.0, f"{row[1]}/{row[2]}")
                for row in events
                if len(row) > 3 and row[3]
            ]
        elif len(rows) == 4 and any(line.strip(separator + " ") for line in lines[start + 5 : stop]):
            sfreq = check_rate(path, _number(path, "".join(rows[0][:1]), "rate"))
            layout = TableHeader(_vicon_names(title[0], rows[1], rows[2]), [], start + 5, [])
            frames, *columns = parse_table(path, lines[:stop], separator, hints, layout).columns
            named = [
                (c, unit)
                for c, unit in zip(columns, rows[3][1:] + [""] * len(columns), strict=False)
                if c.name
            ]
            stream = stream_of(path, [column for column, _ in named[1:]], sfreq)
            for channel, (_, unit) in zip(stream.channels, named[1:], strict=True):
                channel.unit, channel.scale, channel.order = "", 1.0, start
                set_unit(channel, unit, metres=True)
            per_frame = np.nan_to_num(numbers_of(path, columns[0])).max() + 1
            stream.name, stream.start = (
                title[0],
                float(np.nan_to_num((numbers_of(path, frames)[0] - 1) * per_frame / sfreq)),
            )
            contents.streams.append(stream)
    return contents


def _vicon_names(section: str, groups: list[str], parts: list[str]) -> list[str]:
    """A marker's name stands once, above the first of its components."""
    names, group = [], ""
    for k, part in enumerate(parts):
        group = groups[k] if k < len(groups) and groups[k] else group
        alone = not part or (section == "Devices" and parts.count(part) == 1)
        names.append(part if alone else f"{group} {part}".strip())
    return names


def _delsys_discover(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
    """Each column has its own rate, so a row is no moment in time, and slow columns end early."""
    at = next(
        (k for k, line in enumerate(lines[:20]) if any(map(_HERTZ.fullmatch, split(line, separator)))), 0
    )
    if not at:
        raise damaged(path, "it has no row of sampling rates")
    # Some versions add a row of sampling intervals.
    first = at + 1 + (at + 1 < len(lines) and not any(map(looks_numeric, split(lines[at + 1], separator))))
    layout = TableHeader(split(lines[at - 1], separator), [], first, [])
    columns = parse_table(path, lines, separator, hints, layout, ragged=True).columns
    groups: dict[float, list[tuple[int, Column]]] = {}
    for k, (column, rate) in enumerate(zip(columns, split(lines[at], separator), strict=False)):
        found = _HERTZ.fullmatch(rate)
        if found and "Time Series" not in column.name:
            column.unit = split_unit(column.name)[1]
            groups.setdefault(_number(path, found[1], "rate"), []).append((k, column))
    streams = []
    for sfreq, group in groups.items():
        for _, column in group if sfreq <= 0 else []:
            column.fault = f"The columns of {path.name} at {sfreq:g} Hz have no fixed rate. Choose others."
        streams.append(_trimmed_stream(path, group, check_rate(path, sfreq) if sfreq > 0 else None))
    return Contents(path, "Delsys Trigno Discover", streams)


def _emgworks(path: Path, lines: list[str], separator: str, hints: LoadSettings) -> Contents:
    """Each signal follows a time column of its own."""
    columns = parse_table(path, lines, separator, hints, find_header(lines, separator), ragged=True).columns
    groups: dict[bytes, list[tuple[int, Column]]] = {}
    stamps = np.zeros(0)
    for k, column in enumerate(columns):
        if re.fullmatch(r"X ?\[s\]", column.name):
            stamps = numbers_of(path, column)
            # A slow signal's rows are padded with blanks or zeros.
            stamps = stamps[: np.argmax(np.nan_to_num(stamps)) + 1]
        elif column.name and len(stamps) > 1:
            column.values = numbers_of(path, column)[: len(stamps)]
            groups.setdefault(stamps.tobytes(), []).append((k, column))
    streams = []
    for stored, group in groups.items():
        streams.append(_trimmed_stream(path, group, None))
        use_stamps(streams[-1], np.frombuffer(stored)[: streams[-1].n_samples], path.name)
    return Contents(path, "Delsys EMGworks", streams)


def _trimmed_stream(path: Path, group: list[tuple[int, Column]], sfreq: float | None) -> ChannelGroup:
    stream = stream_of(path, [column for _, column in group], sfreq)
    for channel, (order, _) in zip(stream.channels, group, strict=True):
        channel.order = order
    filled = np.flatnonzero(np.isfinite(stream.read(range(len(group)))).any(axis=1))
    stream.n_samples = int(filled[-1]) + 1 if len(filled) else stream.n_samples
    return stream
