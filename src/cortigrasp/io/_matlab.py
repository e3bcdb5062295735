"""MATLAB files of version 5 to 7.3: plain variables, FieldTrip's structs and EEGLAB's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.io._arrays import contents_of_variables
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import check_fits, library_errors


def read_matlab(path: Path, hints: Hints) -> Contents:
    stored = load_variables(path)
    return contents_of_variables(path, "MATLAB", stored, hints)


def load_variables(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    with library_errors(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_fits(2 * _unpacked_bytes(path), f"Reading {path.name}")
        return read_mat(path)


def _unpacked_bytes(path: Path) -> float:
    """Return the size of the variables from their headers, since compression hides it."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return max(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)), path.stat().st_size)
    sizes: list[float] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)
