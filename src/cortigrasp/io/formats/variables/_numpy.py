"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import check_fits, damaged, library_errors
from cortigrasp.io.formats.variables._arrays import contents_of_variables


def read_numpy(path: Path, hints: Hints) -> Contents:
    with library_errors(path, "a NumPy file"), path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
                check_fits(2 * sum(member.file_size for member in members), f"Reading {path.name}")
                arrays = {m.filename[:-4]: _array(path, archive.open(m), m.file_size) for m in members}
        else:
            arrays = {"data": _array(path, file, path.stat().st_size)}
    pickled = [name for name, array in arrays.items() if array is None]
    if len(pickled) == len(arrays):
        raise CortigraspError(
            f"{path.name} holds no plain array. Pickled objects are never loaded, since they can run code. "
            "Save numeric arrays with numpy.savez."
        )
    if pickled:
        notice(f"Not loaded from {path.name}, since pickled objects can run code: {listing(pickled)}.")
    stored = {name: _unpack(array) for name, array in arrays.items() if array is not None}
    if list(stored) == ["data"] and isinstance(stored["data"], dict):  # a table, as a structured array
        stored = stored["data"]
    return contents_of_variables(path, "NumPy", stored, hints)


def _array(path: Path, file: IO[bytes], size: int) -> np.ndarray | None:
    """Read one array, after holding its header against its size. Return None for a pickle."""
    file.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise damaged(path, f"it is truncated, with less data than its shape {shape} needs")
    check_fits(size, f"Reading {path.name}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _unpack(array: np.ndarray) -> Any:
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
