"""GDF 1 and 2. MNE's reader fails where there is no event table, and misreads mixed sample types."""

import struct
from pathlib import Path

import numpy as np

from cortigrasp.data._recording import Event
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import check_channel_count, damaged, whole_frames
from cortigrasp.io.events._biosig import coded_events, mark_cues
from cortigrasp.io.formats._records import INT24, Signal, calibrate, header_text, lay_out, streams_by_rate

_DTYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8", 16: "<f4", 17: "<f8"}
_DTYPES[279] = INT24
# ISO 11073 codes: a base unit, plus a prefix in the lowest five bits.
_BASE_UNITS = {4256: "V", 1280: "m", 736: "deg", 768: "rad", 2496: "Hz", 544: "%", 3776: "N"}
_PREFIXES = {0: "", 3: "k", 17: "c", 18: "m", 19: "u", 20: "n"}


def read_gdf(path: Path, hints: Hints) -> Contents:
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
