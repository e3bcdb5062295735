"""The samples of a BrainVision recording. Each header key that lays them out is honoured or refused."""

import io
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._contents import InMemory, ReadSamples
from cortigrasp.io._limits import check_fits, damaged, library_errors, whole_frames
from cortigrasp.io.formats._records import map_rows

# The header's values by section and key, both in lower case.
Sections = dict[str, dict[str, str]]

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


@dataclass(frozen=True)
class _BinarySamples:
    """Reads a data file in chunks. It holds `n_samples` of each of `width` channels after `offset` bytes."""

    path: Path
    dtype: np.dtype
    offset: int
    width: int
    n_samples: int
    is_vectorised: bool

    def __call__(self, columns: Sequence[int], start: int, stop: int) -> NDArray:
        size = self.dtype.itemsize
        if not self.is_vectorised:
            frames = map_rows(self.path, self.offset, size * self.width, start, stop)
            return frames.view(self.dtype)[:, list(columns)]
        values = np.empty((len(columns), stop - start))
        for row, column in zip(values, columns, strict=True):
            first_byte = self.offset + column * self.n_samples * size
            row[:] = map_rows(self.path, first_byte, size, start, stop).view(self.dtype)[:, 0]
        return values.T


def open_samples(
    path: Path, data: Path, header: Sections, n_channels: int, promised: int | None
) -> tuple[ReadSamples, int]:
    """Return what reads the stored values of the header `path`, and how many samples there are."""
    common = header["common infos"]
    likely_format = "ASCII" if header["ascii infos"] and not header["binary infos"] else "BINARY"
    data_format = _choice(path, common, "DataFormat", ("BINARY", "ASCII"), likely_format)
    orientation = _choice(path, common, "DataOrientation", ("MULTIPLEXED", "VECTORIZED"), "MULTIPLEXED")
    is_vectorised = orientation == "VECTORIZED"
    if data_format == "BINARY":
        return _open_binary(path, data, header["binary infos"], n_channels, promised, is_vectorised)
    values = _text_samples(data, header["ascii infos"], n_channels, is_vectorised)
    return InMemory(values), whole_frames(data, len(values), 1, promised)


def header_number(path: Path, section: dict[str, str], key: str, default: float | None = None) -> float:
    if default is not None and not section.get(key.lower()):
        return default
    with suppress(KeyError, ValueError):
        value = float(section[key.lower()])
        if 0 <= value < 1e18:
            return value
    raise damaged(path, f"{key} is {section.get(key.lower(), 'missing')!r}")


def _choice(path: Path, section: dict[str, str], key: str, allowed: Collection[str], default: str) -> str:
    value = section.get(key.lower(), "").upper() or default
    if value not in allowed:
        raise CortigraspError(
            f"{path.name} has {key}={value[:40]}, which is not read. Export it as one of {listing(allowed)}."
        )
    return value


def _open_binary(
    path: Path, data: Path, binary: dict[str, str], n_channels: int, promised: int | None, is_vectorised: bool
) -> tuple[ReadSamples, int]:
    for key in ("ChannelOffset", "SegmentHeaderSize"):
        if header_number(path, binary, key, default=0):
            raise CortigraspError(
                f"{path.name} has {key}={binary[key.lower()]}, which puts other bytes among the samples and "
                "is not read. Export it again without them."
            )
    kind = _choice(path, binary, "BinaryFormat", _DTYPES, "missing")
    is_big_endian = _choice(path, binary, "UseBigEndianOrder", ("NO", "YES"), "NO") == "YES"
    if is_big_endian and kind == "IEEE_FLOAT_32":
        raise CortigraspError(
            f"{path.name} has UseBigEndianOrder=YES with floating-point samples, and programs disagree on "
            "what that means. Export it again in little-endian order."
        )
    dtype = np.dtype((">" if is_big_endian else "<") + _DTYPES[kind])
    offset = int(header_number(path, binary, "DataOffset", default=0))
    size = data.stat().st_size - offset - int(header_number(path, binary, "TrailerSize", default=0))
    width = n_channels
    if path.suffix.lower() == ".ahdr":  # a V-Amp stores one channel more than its header lists
        width += 1
    frame_bytes = dtype.itemsize * width
    if promised and n_channels > 1 and size == promised * dtype.itemsize:
        notice(f"DataPoints in {path.name} seems to count the values of all channels together.")
        promised = None
    if is_vectorised and (size % frame_bytes or promised not in (None, size // frame_bytes)):
        raise damaged(data, "it is truncated, and its channels are stored one after another")
    n_samples = whole_frames(data, size, frame_bytes, promised)
    return _BinarySamples(data.absolute(), dtype, offset, width, n_samples, is_vectorised), n_samples


def _text_samples(data: Path, layout: dict[str, str], n_channels: int, is_vectorised: bool) -> NDArray:
    check_fits(6 * data.stat().st_size, f"Reading {data.name}")
    with library_errors(data, "BrainVision text"):
        lines = data.read_text("latin-1").splitlines()[int(layout.get("skiplines", 0)) :]
        skip = int(layout.get("skipcolumns", 0))
        text = "\n".join(line.split(None, skip)[-1] for line in lines if line.strip())
        if not text:
            raise damaged(data, "it holds no samples")
        point = layout.get("decimalsymbol", ".")
        values = np.loadtxt(io.StringIO(text.replace(",", "." if point == "," else " ")), ndmin=2)
    if is_vectorised:
        values = values.T
    if values.shape[1] != n_channels:
        raise damaged(data, f"it holds {values.shape[1]} channels, and its header says {n_channels}")
    return values
