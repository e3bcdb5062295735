"""EDF, BDF and GDF, which share their layout of data records.

MNE's reader upsamples slow signals with ringing, takes any unit for volts, and joins the parts of EDF+D.

GDF 1 and 2. MNE's reader fails where there is no event table, and misreads mixed sample types.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.contents import Contents, LoadSettings
from cortigrasp.io.events.codes import coded_events, mark_cues
from cortigrasp.io.formats.records import (
    INT24,
    Records,
    Signal,
    calibrate,
    header_text,
    lay_out,
    streams_by_rate,
)
from cortigrasp.io.limits import check_channel_count, damaged, whole_frames

_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples in a record": 8,
}
# Above its 16 trigger bits, BioSemi's Status has one that rises where saving starts, and the speed mode.
_AMPLIFIER_BITS, _NEW_EPOCH, _MODE_BITS = 0xFF0000, 1 << 16, 0xAE0000
_RECORDS_A_READ = 256
_NOTE = re.compile(rb"([+-]\d{1,15}(?:\.\d*)?)(?:\x15(\d{1,15}(?:\.\d*)?))?\x14([^\x00]*)")
_DTYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8", 16: "<f4", 17: "<f8"}
_DTYPES[279] = INT24
# ISO 11073 codes: a base unit, plus a prefix in the lowest five bits.
_BASE_UNITS = {4256: "V", 1280: "m", 736: "deg", 768: "rad", 2496: "Hz", 544: "%", 3776: "N"}
_PREFIXES = {0: "", 3: "k", 17: "c", 18: "m", 19: "u", 20: "n"}


def read_edf(path: Path, hints: LoadSettings) -> Contents:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(256)
        count = int(_number(path, head[252:256], "number of signals"))
        check_channel_count(path, count)
        header_bytes = 256 * (count + 1)
        if size < header_bytes:
            raise damaged(path, f"it is truncated inside the header of its {count} signals")
        if _number(path, head[184:192], "header length") != header_bytes:
            raise damaged(path, f"its header length does not fit its {count} signals")
        fields = {name: [file.read(width) for _ in range(count)] for name, width in _FIELD_BYTES.items()}
    is_bdf = head[0] == 255
    signals = _signals(path, fields, is_bdf)
    record_bytes = signals[-1].stop_byte
    promised = int(_number(path, head[236:244], "number of records"))
    n_records = whole_frames(
        path, size - header_bytes, record_bytes, promised if promised > 0 else None, "record"
    )
    seconds = _number(path, head[244:252], "record duration")
    notes = [signal for signal in signals if re.fullmatch("[EB]DF Annotations", signal.channel.name)]
    waves = [signal for signal in signals if not any(signal is note for note in notes)]
    streams = streams_by_rate(path, waves, header_bytes, record_bytes, n_records, seconds)
    contents = Contents(path, "BDF" if is_bdf else "EDF", streams)
    starts = _add_annotations(contents, _note_bytes(path, notes, header_bytes, record_bytes, n_records))
    is_discontinuous = head[192:197] in (b"EDF+D", b"BDF+D")
    if is_discontinuous and streams and len(starts) != n_records:
        raise damaged(path, f"it may have gaps (EDF+D), and only {len(starts)} of its records say their time")
    if len(starts) == n_records and (is_discontinuous or _skips_records(starts, seconds)):
        _mark_gaps(contents, np.array(starts) - starts[0], seconds)
    for signal in waves:
        if signal.mask is not None and signal.per_record:
            status = Records(path, header_bytes, record_bytes, [replace(signal, mask=_AMPLIFIER_BITS)])
            _mark_pauses(contents, status, n_records)
    with suppress(ValueError):
        date = datetime.strptime(header_text(head[168:184]), "%d.%m.%y%H.%M.%S").replace(tzinfo=UTC)
        contents.began = date.timestamp() + (starts[0] if starts else 0.0)
    return contents


def _number(path: Path, stored: bytes, what: str) -> float:
    with suppress(ValueError):
        value = float(header_text(stored.split(b"\0")[0]).replace(",", "."))
        if abs(value) < 1e30:
            return value
    raise damaged(path, f"the {what} in its EDF header is {header_text(stored)!r}, not a number")


def _signals(path: Path, fields: dict[str, list[bytes]], is_bdf: bool) -> list[Signal]:
    counts = [int(_number(path, cell, "samples in a record")) for cell in fields["samples in a record"]]
    if min(counts) < 0 or not any(counts):
        raise damaged(path, f"a signal has {min(counts)} samples in a record")
    names, units = ([header_text(cell) for cell in fields[name]] for name in ("label", "unit"))
    signals = lay_out(names, units, [INT24 if is_bdf else "<i2"] * len(names), counts)
    for k, signal in enumerate(signals):
        if is_bdf and signal.channel.name.lower() == "status":
            # BioSemi keeps the amplifier's own state above the 16 trigger bits.
            signal.mask, signal.channel.unit, signal.channel.scale = 0xFFFF, "", 1.0
        elif not signal.channel.name.endswith("DF Annotations"):
            physical, digital = (
                [_number(path, fields[f"{kind} {end}"][k], f"{kind} {end}") for end in ("minimum", "maximum")]
                for kind in ("physical", "digital")
            )
            calibrate(signal, physical, digital)
    return signals


def _note_bytes(
    path: Path, notes: list[Signal], header_bytes: int, record_bytes: int, n_records: int
) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        for record in range(n_records if notes else 0):
            parts = []
            for note in notes:
                file.seek(header_bytes + record * record_bytes + note.first_byte)
                parts.append(file.read(note.stop_byte - note.first_byte))
            yield b"\0".join(parts)


def _add_annotations(contents: Contents, records: Iterator[bytes]) -> list[float]:
    """Add the events, and return when each record starts, which its first annotation tells."""
    starts: list[float] = []
    found = []
    for record in records:
        for k, (onset, duration, texts) in enumerate(_NOTE.findall(record)):
            if k == 0 and texts.startswith(b"\x14"):
                starts.append(float(onset))
            found += [
                (float(onset), float(duration or 0), header_text(text))
                for text in texts.split(b"\x14")
                if text
            ]
    zero = starts[0] if starts else 0.0
    contents.events = [Event(onset - zero, duration, label) for onset, duration, label in found]
    return starts


def _mark_gaps(contents: Contents, starts: np.ndarray, seconds: float) -> None:
    for stream in contents.streams:
        count = stream.n_samples // len(starts)
        pauses = np.diff(starts) - seconds
        if (pauses < -seconds / count).any():
            raise damaged(contents.path, "its records overlap in time")
        after_gap = np.flatnonzero(pauses > 0.5 * seconds / count) + 1
        if len(after_gap):
            stream.joins = tuple((after_gap * count).tolist())
            stream.times = (starts[:, None] + np.arange(count) * seconds / count).ravel()


def _skips_records(starts: list[float], seconds: float) -> bool:
    """Say whether the records' own times show a gap, though the header calls the file continuous."""
    steps = np.diff(starts)
    if not len(steps) or steps.min() < 0.999 * seconds:
        return False
    return bool(steps.min() < 1.001 * seconds and steps.max() > 1.5 * seconds)


def _mark_pauses(contents: Contents, status: Records, n_records: int) -> None:
    """Split a BioSemi file where saving started again. It does not say how long a pause lasted."""
    per_record = status.signals[0].per_record
    n_samples, step = n_records * per_record, _RECORDS_A_READ * per_record
    resumed: list[int] = []
    for start in range(0, n_samples - 1, step):
        bits = status([0], start, min(start + step + 1, n_samples))[:, 0].astype(int)
        # In other makers' files these bits are part of a code, so that the mode would change with them.
        rises = (np.diff(bits & _NEW_EPOCH) > 0) & (np.diff(bits & _MODE_BITS) == 0)
        resumed += (start + 1 + np.flatnonzero(rises)).tolist()
    if not resumed or len(resumed) > n_records:
        return
    for stream in contents.streams:
        own = {sample * stream.n_samples // n_samples for sample in resumed}
        stream.joins = tuple(sorted({*stream.joins, *own} - {0}))
    main = contents.streams[0]
    first = resumed[0] * main.n_samples / n_samples / (main.sfreq or 1.0)
    main.remark += (
        f"Saving was paused in {len(resumed)} place(s) in {contents.path.name}, first at {first:g} s. "
        "Nothing is filtered across a pause, and its length is not known. "
    )


def read_gdf(path: Path, hints: LoadSettings) -> Contents:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(256)
        if len(head) < 256 or head[:5] not in (b"GDF 0", b"GDF 1", b"GDF 2"):
            raise damaged(path, "it does not start with the header of GDF 1 or 2")
        old = head[4:7] < b"1.9"
        header_bytes = (
            int.from_bytes(head[184:192], "little") if old else 256 * int.from_bytes(head[184:186], "little")
        )
        count = int.from_bytes(head[252 : 256 if old else 254], "little")
        check_channel_count(path, count)
        if not 256 * (count + 1) <= header_bytes <= size:
            raise damaged(
                path, f"it claims a header of {header_bytes:,} bytes for {count} signals, and holds {size:,}"
            )
        signals = _gdf_signals(path, file.read(256 * count), count, old)
        promised, numerator, denominator = struct.unpack("<qII", head[236:252])
        # From version 2.21 on, the duration is one float and not a fraction.
        seconds = (
            struct.unpack("<d", head[244:252])[0]
            if head[4:8] >= b"2.21"
            else numerator / (denominator or np.inf)
        )
        record_bytes, held = signals[-1].stop_byte, size - header_bytes
        if promised > 0:  # the event table follows the records
            held = min(held, promised * record_bytes)
        n_records = whole_frames(path, held, record_bytes, promised if promised > 0 else None, "record")
        streams = streams_by_rate(path, signals, header_bytes, record_bytes, n_records, seconds)
        file.seek(header_bytes + n_records * record_bytes)
        table = file.read() if n_records == promised else b""
    fastest = max(stream.sfreq or 0 for stream in streams)
    contents = Contents(path, "GDF", streams, _events(path, table, head[4:8] < b"1.94", fastest))
    mark_cues(contents)
    return contents


def _gdf_signals(path: Path, block: bytes, count: int, old: bool) -> list[Signal]:
    def column(offset: int, dtype: str) -> list:
        return np.frombuffer(block, dtype, count, offset * count).tolist()

    if old:
        units = [header_text(cell) for cell in column(96, "S8")]
    else:
        units = [_unit(code) for code in column(102, "<u2")]
    counts, kinds = column(216, "<u4"), column(220, "<u4")
    unknown = set(kinds) - set(_DTYPES)
    if unknown:
        raise CortigraspError(
            f"{path.name} stores samples as GDF type {min(unknown)}, which is not read. Export it as EDF."
        )
    if not any(counts):
        raise damaged(path, "its records hold no samples")
    names = [header_text(cell) for cell in column(0, "S16")]
    signals = lay_out(names, units, [_DTYPES[kind] for kind in kinds], counts)
    digital = "<i8" if old else "<f8"
    limits = zip(
        column(104, "<f8"), column(112, "<f8"), column(120, digital), column(128, digital), strict=True
    )
    for signal, four in zip(signals, limits, strict=True):
        calibrate(signal, four[:2], four[2:])
    return signals


def _unit(code: int) -> str:
    base, prefix = code & ~31, code & 31
    return _PREFIXES[prefix] + _BASE_UNITS[base] if base in _BASE_UNITS and prefix in _PREFIXES else ""


def _events(path: Path, table: bytes, old: bool, sfreq: float) -> list[Event]:
    """Read positions and codes, and in mode 3 also channels and durations."""
    if len(table) < 8:
        return []
    mode, short = table[0], int.from_bytes(table[1:4], "little")
    count, rate = (
        (int.from_bytes(table[4:8], "little"), short) if old else (short, struct.unpack("<f", table[4:8])[0])
    )
    if mode not in (1, 3, 5, 7) or len(table) < 8 + count * (12 if mode & 2 else 6):
        notice(f"The event table of {path.name} is cut off or damaged, so there are no events.")
        return []
    rate = rate if 0 < rate < np.inf else sfreq
    onsets = (np.frombuffer(table, "<u4", count, 8) - 1.0) / rate
    codes = np.frombuffer(table, "<u2", count, 8 + 4 * count)
    durations = (np.frombuffer(table, "<u4", count, 8 + 8 * count) / rate).tolist() if mode & 2 else None
    return coded_events(onsets.tolist(), codes.tolist(), durations)
