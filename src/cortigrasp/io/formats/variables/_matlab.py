"""MATLAB files of version 5 to 7.3: plain variables, FieldTrip's structs and EEGLAB's."""

import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.errors import notice
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._isolation import read_in_isolation
from cortigrasp.io._limits import check_fits, damaged, library_errors
from cortigrasp.io.formats.variables._arrays import contents_of_variables
from cortigrasp.io.formats.variables._competitions import apply_layout, with_known_axes
from cortigrasp.io.formats.variables._toolboxes import (
    add_fieldtrip_events,
    eeglab_contents,
    fieldtrip_stream,
    is_eeglab,
    is_fieldtrip,
)

_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {*range(1, 19)} - {8, 10, 11}
# Version 7.3 stores each element of these on its own, which is slow to read.
_UNUSED_IN_EEGLAB = (
    *("urevent", "urchanlocs", "chaninfo", "epoch", "etc", "reject", "stats", "history", "urchan", "ref"),
    *("theta", "radius", "sph_theta", "sph_phi", "sph_radius", "sph_theta_besa", "sph_phi_besa"),
)


def read_matlab(path: Path, hints: Hints) -> Contents:
    import pymatreader  # noqa: F401  (once here, and not in each child process)

    stored = read_in_isolation(partial(_variables, path), path, "a MATLAB file")
    with library_errors(path, "a MATLAB file"):
        # EEGLAB saves one struct, or that struct's fields as variables.
        sets = [value for value in (stored, *stored.values()) if is_eeglab(value)]
        if sets:
            if len(sets) > 1:
                notice(f"{path.name} holds {len(sets)} EEGLAB sets, and the first is read.")
            return eeglab_contents(path, sets[0])
        structs = {name: value for name, value in stored.items() if is_fieldtrip(value)}
        streams = [fieldtrip_stream(path, name, value) for name, value in structs.items()]
        format_name = "MATLAB (FieldTrip)" if streams else "MATLAB"
        contents = contents_of_variables(path, format_name, stored, with_known_axes(stored, hints), streams)
        if streams:
            add_fieldtrip_events(contents, structs[streams[0].name])
        else:
            apply_layout(contents)
        return contents


def _variables(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    with library_errors(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_fits(2 * _unpacked_bytes(path), f"Reading {path.name}")
        return read_mat(path, ignore_fields=_UNUSED_IN_EEGLAB if path.suffix.lower() == ".set" else None)


def _check_tags(path: Path) -> None:
    """Walk the elements of a version 5 file, since SciPy crashes the process on one of an unknown type."""
    with path.open("rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order:
            tag = file.read(8)
            if len(tag) < 8:
                break
            kind, size = struct.unpack(order, tag)
            kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # a small element holds its data
            if kind not in _ELEMENT_TYPES:
                raise damaged(path, f"the element at byte {file.tell() - 8} has the unknown type {kind}")
            if kind != _MATRIX:  # whose own elements follow
                file.seek(size if kind == _COMPRESSED else size + -size % 8, 1)


def _unpacked_bytes(path: Path) -> float:
    """Return the size of the variables from their headers, since compression hides it."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        _check_tags(path)
        return max(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)), path.stat().st_size)
    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        # Through the low-level interface, since a struct array can have many thousand datasets.
        def add(name: bytes) -> None:
            item = h5py.h5o.open(file.id, name)
            if isinstance(item, h5py.h5d.DatasetID):
                sizes.append(item.get_space().get_simple_extent_npoints() * item.get_type().get_size())

        h5py.h5o.visit(file.id, add)
    return sum(sizes)
